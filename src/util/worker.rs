//! A tokio runtime on a thread of its own, for work that must not delay signalling.

use std::io;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

/// Owns a thread that runs a single-threaded runtime. Dropping the worker ends the thread and its tasks.
pub struct Worker {
    pub runtime: Handle,
    /// The thread runs until this sender is dropped.
    _stop: oneshot::Sender<()>,
}

impl Worker {
    /// Starts the runtime on a new thread called `name`.
    pub fn start(name: &str) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (stop, stopped) = oneshot::channel();
        let worker = Self { runtime: runtime.handle().clone(), _stop: stop };
        std::thread::Builder::new().name(name.to_owned()).spawn(move || runtime.block_on(stopped))?;
        Ok(worker)
    }
}
