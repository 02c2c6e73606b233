//! Releases a pushed dialogue if the HTTP client disconnects before the handset replies.

use tokio::runtime::Handle;
use uuid::Uuid;

use super::bridge_handle::BridgeHandle;
use crate::bridge::{Failed, PendingReply, Reply};

/// Waits for the handset's reply to a push, and releases the dialogue if it is dropped before the reply.
///
/// When a client disconnects, its handler's future is dropped, and the guard is dropped with the future.
pub struct ReplyGuard {
    id: Uuid,
    pending: PendingReply,
    /// What `drop` needs in order to release the dialogue. It is `None` once the wait has ended.
    releaser: Option<Releaser>,
}

/// The handles with which a guard can release its dialogue from any thread.
struct Releaser {
    bridge: BridgeHandle,
    runtime: Handle,
}

impl ReplyGuard {
    /// Returns a closure that makes a guard from a dialogue's identifier and its pending reply.
    ///
    /// Call the closure on the signalling thread, in the same command that sends the push. The dialogue is
    /// then guarded even if the client disconnects before the command's result reaches the handler.
    pub fn prepare(bridge: &BridgeHandle) -> impl FnOnce(Uuid, PendingReply) -> Self + Send + use<> {
        let releaser = Some(Releaser { bridge: bridge.clone(), runtime: Handle::current() });
        |id, pending| Self { id, pending, releaser }
    }

    /// Waits until the handset replies or the dialogue ends.
    pub async fn reply(mut self) -> Result<Reply, Failed> {
        let result = (&mut self.pending).await;
        self.releaser = None;
        result.unwrap_or(Err(Failed::Unknown))
    }
}

impl Drop for ReplyGuard {
    fn drop(&mut self) {
        if let Some(Releaser { bridge, runtime }) = self.releaser.take() {
            let id = self.id;
            runtime.spawn(async move { bridge.ask(move |bridge, now| bridge.release(now, id)).await });
        }
    }
}
