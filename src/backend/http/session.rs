//! The trait that each HTTP dialect implements, to write requests and read replies.

use std::borrow::Cow;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::client::{Reply, Request};
use crate::backend::DialogueEnd;
use crate::ussd::{FromApplication, FromSubscriber};

/// The most bytes that a dialogue's inputs may have, when they are joined.
pub const MAX_INPUT_LEN: usize = 8 * 1024;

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

/// How much of a dialogue an end request may repeat.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    /// All that the dialect has, for a request that stays in memory.
    Full,
    /// Nothing that could hold typed input, for a request that is stored.
    Storable,
}

/// The parts of an end request that depend on the dialogue. Checkpoints store it under these field names. The
/// URL and the credentials are added from the configuration for each attempt.
#[derive(Clone, Serialize, Deserialize)]
pub struct EndRequest {
    /// The name of the dialect that wrote it.
    pub dialect: Cow<'static, str>,
    /// The request's body or, for a dialect file, its variables as JSON.
    pub body: String,
    /// The value of the Cookie header, or an empty string.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub cookies: String,
}

/// The state of one dialogue in one dialect. It does no I/O.
pub trait DialectSession: Send {
    /// Writes the request for the subscriber's `turn`, or for the dial string if `turn` is `None`.
    ///
    /// If no request can be written, the error is the turn that ends the dialogue.
    fn write_request(&mut self, turn: Option<&FromSubscriber>) -> Result<Request, FromApplication>;

    /// Reads the application's reply. The error is for the operator, so it must not quote the reply.
    fn read_reply(&mut self, reply: &Reply) -> Result<ApplicationTurns, String>;

    /// Writes the request that tells the application how the dialogue ended. Returns `None` if the dialect
    /// sends no such request for this end.
    fn write_end_request(&self, report: &EndReport, detail: Detail) -> Option<EndRequest>;

    /// Makes this session one that writes requests for a trace. It then uses no settings, and its clock stands at the
    /// start of 1970, so that a replay writes the same requests.
    fn become_twin(&mut self) {}
}
