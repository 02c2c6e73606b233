//! A second runtime on its own thread, for HTTP and the database, so that neither delays signalling.

use std::io;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

/// Its tasks end when it is dropped.
pub struct Office {
    pub runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl Office {
    pub fn start() -> io::Result<Self> {
        let (runtime, (stop, stopped)) =
            (Builder::new_current_thread().enable_all().build()?, oneshot::channel());
        let office = Self { runtime: runtime.handle().clone(), _stop: stop };
        std::thread::Builder::new().name("office".to_owned()).spawn(move || runtime.block_on(stopped))?;
        Ok(office)
    }
}
