//! The state behind `late_final = "notify"`: final texts that are still awaited after their dialogues have
//! ended, and those that have come and are being pushed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use uuid::Uuid;

use super::api_leg::PendingReply;
use super::notices::Notices;
use crate::backend::{DialogueEnd, Leg};
use crate::ussd::typed::Typed;
use crate::ussd::{DialogueId, Subscriber, Text};
use crate::util::index::Index;

/// The dialogue that a late final text belongs to.
#[derive(Clone)]
pub struct Predecessor {
    /// The identifier of its record.
    pub id: Uuid,
    pub subscriber: Subscriber,
    pub backend: Arc<str>,
    pub service_code: Option<String>,
    /// Recognises what was typed in it, which the text may repeat.
    pub typed: Typed,
}

/// A dialogue that ended in the application's turn.
pub struct Awaited {
    pub predecessor: Box<Predecessor>,
    /// The notifications that have come since the end. They are shown above the final text.
    pub notices: Notices,
    /// The application's leg and its end, if releasing that leg would have prevented the reply.
    pub unreleased: Option<(Leg, DialogueEnd)>,
}

/// A late final text that the subscriber has not yet seen.
pub struct Receipt {
    pub predecessor: Box<Predecessor>,
    pub text: Text,
    /// The result of the push that is in progress, if there is one.
    pub push: Option<PendingReply>,
    /// When it is next looked at.
    pub due_at: Instant,
    /// The earliest time for its next push.
    pub not_before: Instant,
    /// When it stops waiting for a subscriber who is busy.
    pub expires_at: Instant,
}

#[derive(Default)]
pub struct LateFinals {
    pub awaited: Index<DialogueId, Awaited>,
    /// When each wait runs out, earliest first. An entry stays until then, so `limits.rate` bounds the queue.
    pub deadlines: VecDeque<(Instant, DialogueId)>,
    /// The receipts, in the order in which they are due.
    pub receipts: VecDeque<Receipt>,
}
