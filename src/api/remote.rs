use std::time::Instant;

use tokio::sync::{mpsc, oneshot};

use super::Problem;
use crate::bridge::Bridge;
use crate::ussi::Ims;

/// Runs on the signalling thread, so it must be quick.
pub type Command = Box<dyn FnOnce(&mut Bridge<Ims>, Instant) + Send>;

const QUEUE: usize = 1024;

/// The bridge, from another thread.
#[derive(Clone)]
pub struct Remote(mpsc::Sender<Command>);

impl Remote {
    pub fn new() -> (Self, mpsc::Receiver<Command>) {
        let (sender, commands) = mpsc::channel(QUEUE);
        (Self(sender), commands)
    }

    pub async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Bridge<Ims>, Instant) -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let (sender, result) = oneshot::channel();
        let _ = self.0.send(Box::new(|bridge, now| drop(sender.send(work(bridge, now))))).await;
        result.await.map_err(|_| Problem::new(503, "unavailable", "the server is stopping"))
    }
}
