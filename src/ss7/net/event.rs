//! The values that pass between a link's task and [`Links`](super::Links).

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::mpsc;

use crate::net::limiter::Permit;

/// The message class and message type of an ASPAC (RFC 4666 3.1.3).
const ASPAC: [u8; 2] = [4, 1];

/// An event that a link's task reports about its association.
pub enum LinkEvent {
    Connected(AssociationHandle),
    /// One encoded M3UA message has been received.
    Message(Vec<u8>),
    Disconnected,
}

/// The sending side of an established association. Dropping the handle closes the association.
pub struct AssociationHandle {
    pub queue: mpsc::Sender<Outgoing>,
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

/// An encoded M3UA message in an association's send queue.
pub struct Outgoing {
    /// The signalling link selection of a DATA message, or `None` for a management message.
    pub sls: Option<u8>,
    pub data: Vec<u8>,
}

/// Sends one link's events to the shared event queue.
pub struct EventSender {
    pub link: usize,
    pub sender: mpsc::Sender<(usize, LinkEvent)>,
    /// The current association's permit from the connection limiter. Only links started by
    /// [`Links::listen`](super::Links::listen) have permits.
    pub permit: Option<Arc<Permit>>,
}

impl EventSender {
    /// Queues an event, waiting if the queue is full. A received ASPAC also protects the permit, so that a
    /// new connection cannot evict an active ASP.
    pub async fn send(&self, event: LinkEvent) {
        if let (LinkEvent::Message(message), Some(permit)) = (&event, &self.permit)
            && message.get(2..4) == Some(&ASPAC)
        {
            permit.protect();
        }
        let _ = self.sender.send((self.link, event)).await;
    }
}
