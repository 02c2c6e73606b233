//! The application's leg of a push whose application is a client of the HTTP API.

use std::sync::Arc;

use tokio::sync::oneshot;
use uuid::Uuid;

use super::cause::Cause;
use super::record::Record;
use crate::ussd::{Access, FromSubscriber, Screen, Text};

/// A screen that an API client wants shown.
pub struct Message {
    pub screen: Screen,
    /// If true, the dialogue waits for another message after the handset's reply. If false, it ends.
    pub keep_open: bool,
}

/// The handset's reply to a [`Message`].
#[derive(Debug, PartialEq, Eq)]
pub struct Reply {
    /// The identifier of the dialogue's record.
    pub id: Uuid,
    /// What the subscriber typed, or `None` if the handset acknowledged a notification.
    pub answer: Option<Text>,
    pub is_open: bool,
    /// The network that carried the push. It is `None` if the server pushes only over IMS.
    pub access: Option<Access>,
}

/// Why a [`Message`] got no reply.
#[derive(Debug, PartialEq, Eq)]
pub enum Failed {
    /// The dialogue with this identifier was refused, or ended before the reply. The network is as in [`Reply`].
    Ended(Uuid, Option<Access>, Cause),
    /// No open dialogue that the API began has that identifier.
    Unknown,
    /// The previous message has not had its reply yet.
    OutOfTurn,
}

/// Resolves when the handset has replied or the dialogue has ended.
pub type PendingReply = oneshot::Receiver<Result<Reply, Failed>>;

/// The bridge's end of an API client's request.
pub struct ApiLeg {
    /// The `name` of the token that began the dialogue, which becomes the `client` of its record.
    pub owner: Option<Arc<str>>,
    /// Where the reply goes. It is `None` while the client has no message outstanding.
    client: Option<oneshot::Sender<Result<Reply, Failed>>>,
    keep_open: bool,
    /// Whether the client is told which network was used.
    names_access: bool,
}

impl ApiLeg {
    pub fn new(owner: Option<Arc<str>>, keep_open: bool, names_access: bool) -> (Self, PendingReply) {
        let (client, reply) = oneshot::channel();
        (Self { owner, client: Some(client), keep_open, names_access }, reply)
    }

    /// Passes the handset's reply to the client. Returns a cause if the dialogue must now end.
    pub fn reply(&mut self, record: &Record, turn: FromSubscriber) -> Option<Cause> {
        let answer = if let FromSubscriber::Answer(text) = turn { Some(text) } else { None };
        match self.client.take()?.send(Ok(Reply {
            id: record.id,
            answer,
            is_open: self.keep_open,
            access: self.names_access.then_some(record.access),
        })) {
            Err(_) => Some(Cause::Cancelled),
            Ok(()) => (!self.keep_open).then(|| Cause::Completed(Text::default())),
        }
    }

    /// Tells the client that the dialogue has ended, if the client still waits for a reply.
    pub fn release(self, record: &Record, cause: &Cause) {
        if let Some(client) = self.client {
            let _ = client.send(Err(Failed::Ended(
                record.id,
                self.names_access.then_some(record.access),
                cause.clone(),
            )));
        }
    }
}
