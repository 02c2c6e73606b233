//! The channel by which the API's handlers reach the bridge on the signalling thread.

use std::time::Instant;

use tokio::sync::{mpsc, oneshot};

use super::problem::Problem;
use crate::bridge::Bridge;

/// A closure that the signalling thread runs with the bridge and the current time. It must be quick, because
/// no signalling is handled while it runs.
pub type Command = Box<dyn FnOnce(&mut Bridge, Instant) + Send>;

/// How many commands may wait for the signalling thread. Further senders wait for room.
const QUEUE_CAPACITY: usize = 1024;

/// A handle through which another thread can use the bridge.
#[derive(Clone)]
pub struct BridgeHandle(mpsc::Sender<Command>);

impl BridgeHandle {
    /// Returns a handle, and the receiver from which the signalling thread takes the commands.
    pub fn new() -> (Self, mpsc::Receiver<Command>) {
        let (sender, commands) = mpsc::channel(QUEUE_CAPACITY);
        (Self(sender), commands)
    }

    /// Runs `work` on the signalling thread and returns its result. Fails with 503 if the server is stopping
    /// and no longer takes commands.
    pub async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Bridge, Instant) -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let (sender, result) = oneshot::channel();
        let _ = self.0.send(Box::new(|bridge, now| drop(sender.send(work(bridge, now))))).await;
        result.await.map_err(|_| Problem::new(503, "unavailable", "the server is stopping"))
    }
}
