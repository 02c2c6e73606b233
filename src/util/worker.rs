//! A runtime on a thread of its own, for work that must not delay signalling.

use std::io;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

/// Its tasks end when it is dropped.
pub struct Worker {
    pub runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl Worker {
    pub fn start(name: &str) -> io::Result<Self> {
        let (runtime, (stop, stopped)) =
            (Builder::new_current_thread().enable_all().build()?, oneshot::channel());
        let worker = Self { runtime: runtime.handle().clone(), _stop: stop };
        std::thread::Builder::new().name(name.to_owned()).spawn(move || runtime.block_on(stopped))?;
        Ok(worker)
    }
}
