//! The trait that each HTTP dialect implements, to write requests and read replies.

use std::time::Duration;

use super::client::{Post, Reply};
use crate::backend::DialogueEnd;
use crate::ussd::{FromApplication, FromSubscriber};

/// The application's turns in one HTTP reply.
#[derive(Default)]
pub struct ApplicationTurns {
    /// The turns in order. Every turn except the last is a notification.
    pub turns: Vec<FromApplication>,
    /// How long the subscriber has to reply, if the application overrides `timers.user`.
    pub user_timeout: Option<Duration>,
}

impl From<FromApplication> for ApplicationTurns {
    fn from(turn: FromApplication) -> Self {
        Self { turns: vec![turn], user_timeout: None }
    }
}

/// How a dialogue ended, from which a dialect writes its end request.
pub struct EndReport {
    /// The end as the bridge reported it. It is `None` if the application ended the dialogue itself.
    pub end: Option<DialogueEnd>,
    /// Why the last request failed or its reply could not be used, if either happened.
    pub error: Option<String>,
}

/// The state of one dialogue in one dialect. It does no I/O.
pub trait DialectSession: Send {
    /// Writes the request for the subscriber's `turn`, or for the dial string if `turn` is `None`.
    ///
    /// If no request can be written, the error is the turn that ends the dialogue.
    fn write_request(&mut self, turn: Option<&FromSubscriber>) -> Result<Post, FromApplication>;

    /// Reads the application's reply. The error is for the operator, so it must not quote the reply.
    fn read_reply(&mut self, reply: &Reply) -> Result<ApplicationTurns, String>;

    /// Writes the request that tells the application how the dialogue ended. Returns `None` if the dialect
    /// sends no such request for this end.
    fn write_end_request(&mut self, report: &EndReport) -> Option<Post>;
}
