//! The tasks that establish or accept each link's association, and replace the association when it fails.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, mpsc};
use tokio::time::timeout;

use super::acceptor::Incoming;
use super::association::{Association, Listener};
use super::event::{AssociationHandle, EventSender, LinkEvent};
use crate::net::limiter::{ConnectionLimiter, Permit};
use crate::ss7::LinkSettings;
use crate::util::retry::Retry;

/// The capacity of each association's send queue, in messages.
pub const SEND_QUEUE_LEN: usize = 16 * 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long an attempt must last for its association to count as having worked. The reconnection backoff then
/// starts again from its shortest pause.
const STABLE_AFTER: Duration = Duration::from_secs(9);

/// Runs one configured link. The link serves the associations that arrive on `incoming`, one at a time, or
/// connects to the far end itself if `incoming` is `None`.
pub async fn run_link(link: LinkSettings, incoming: Option<Incoming>, events: EventSender) {
    let Some(mut incoming) = incoming else { return connect_loop(link, events).await };
    let mut retry = Retry::default();
    while let Some((association, _permit)) = incoming.recv().await {
        let serving = async {
            association.mark(link.dscp)?;
            serve(association, &events).await
        };
        let cause = serving.await.map_or_else(|error| error.to_string(), |()| "closed".to_owned());
        if retry.is_new_error(&cause) {
            tracing::warn!(link = %link.address, cause, "M3UA link is down, and waits for its peer to connect");
        }
    }
}

/// Connects to the link's far end and serves the association, and reconnects with backoff after every
/// failure.
async fn connect_loop(link: LinkSettings, events: EventSender) {
    let mut retry = Retry::default();
    loop {
        let started = Instant::now();
        let connecting =
            timeout(CONNECT_TIMEOUT, Association::connect(&link.local_addresses, &link.address, link.dscp));
        let serving = async { serve(connecting.await??, &events).await };
        let cause = serving.await.map_or_else(|error| error.to_string(), |()| "closed".to_owned());
        if started.elapsed() > STABLE_AFTER {
            retry = Retry::default();
        }
        if retry.is_new_error(&cause) {
            tracing::warn!(link = %link.address, cause, "M3UA link is down, and will be tried again");
        }
        retry.pause().await;
    }
}

/// An accepted association, and its permit from the connection limiter.
type Accepted = (Association, Arc<Permit>);

/// Accepts associations from any source, obtains a permit for each, and passes them to the tasks that run
/// [`serve_loop`].
pub async fn accept_loop(
    listener: Listener,
    mut limiter: ConnectionLimiter,
    accepted_sender: mpsc::Sender<Accepted>,
) {
    loop {
        match listener.accept().await {
            Ok(association) => drop(accepted_sender.send((association, limiter.acquire().await)).await),
            Err(_) => Retry::default().pause().await,
        }
    }
}

/// Runs one link of a pool that shares a listener. The link takes the next association from [`accept_loop`],
/// and serves it until it closes or the connection limiter evicts it.
pub async fn serve_loop(accepted: Arc<Mutex<mpsc::Receiver<Accepted>>>, mut events: EventSender) {
    loop {
        let Some((association, permit)) = accepted.lock().await.recv().await else { return };
        events.permit = Some(permit.clone());
        tokio::select! {
            _ = serve(association, &events) => {}
            () = permit.evicted() => events.send(LinkEvent::Disconnected).await,
        }
        events.permit = None;
    }
}

/// Reports an association as connected, carries its messages until it closes, and then reports it as
/// disconnected.
async fn serve(association: Association, events: &EventSender) -> io::Result<()> {
    let (local, remote) = association.addresses()?;
    let (queue, to_send) = mpsc::channel(SEND_QUEUE_LEN);
    events.send(LinkEvent::Connected(AssociationHandle { queue, local, remote })).await;
    let result = association.run(to_send, events).await;
    events.send(LinkEvent::Disconnected).await;
    result
}
