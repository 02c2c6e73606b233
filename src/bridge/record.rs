//! The record that each dialogue leaves. It holds nothing that the subscriber typed, and no screen.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rand::Rng;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::ussd::{Access, Outcome};

/// Whether the log shows subscribers' numbers in full. `--log-numbers` sets it once, at start-up.
pub static LOGS_NUMBERS: AtomicBool = AtomicBool::new(false);

/// Who began the dialogue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Direction {
    #[serde(rename = "user-initiated")]
    User,
    #[serde(rename = "network-initiated")]
    Network,
}

impl Direction {
    pub fn name(self) -> &'static str {
        match self {
            Self::User => "user-initiated",
            Self::Network => "network-initiated",
        }
    }
}

/// The record of one dialogue. The spool stores it under these field names, so they must not change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// A version 7 UUID, so that identifiers sort in the order in which dialogues started.
    pub id: Uuid,
    pub direction: Direction,
    pub subscriber: Arc<str>,
    pub service_code: Option<String>,
    pub backend: Option<Arc<str>>,
    /// Microseconds since 1970.
    pub started_at: i64,
    pub duration_ms: i64,
    /// How many screens the subscriber was sent.
    pub steps: u32,
    /// The name of an [`Outcome`]. It is stored as text, so that a server can read the
    /// records of a newer peer.
    pub outcome: Cow<'static, str>,
    pub detail: Option<String>,
    pub call_id: String,
    /// The IMS charging identifier.
    pub icid: String,
    /// True if the application may have acted on an input whose result the subscriber may not have seen.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_doubt: bool,
    /// The `name` of the API token that began the dialogue.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client: Option<Arc<str>>,
    /// The network that carried the subscriber's leg, or that refused it.
    #[serde(default, skip_serializing_if = "Access::is_ims")]
    pub access: Access,
}

impl Record {
    /// Makes the identifier of a dialogue that starts at `micros`. The fraction of the millisecond replaces
    /// the first random bits, so that identifiers sort within a millisecond too (RFC 9562 6.2, method 3).
    pub fn id_at(micros: i64, random: u64) -> Uuid {
        let micros = micros.max(0) as u64;
        let mut rest = [0; 10];
        rest[..2].copy_from_slice(&((micros % 1000 * 4096 / 1000) as u16).to_be_bytes());
        rest[2..].copy_from_slice(&random.to_be_bytes());
        uuid::Builder::from_unix_timestamp_millis(micros / 1000, &rest).into_uuid()
    }

    /// Begins the record of a dialogue that has no outcome yet.
    pub fn open(started_at: i64, direction: Direction, subscriber: Arc<str>, rng: &mut impl Rng) -> Self {
        Self {
            id: Self::id_at(started_at, rng.next_u64()),
            direction,
            subscriber,
            service_code: None,
            backend: None,
            started_at,
            duration_ms: 0,
            steps: 0,
            outcome: Cow::Borrowed(""),
            detail: None,
            call_id: String::new(),
            icid: String::new(),
            in_doubt: false,
            client: None,
            access: Access::Ims,
        }
    }

    /// Sets the outcome. `detail` follows any detail that the record has had from its start.
    pub fn conclude(&mut self, outcome: Outcome, detail: Option<String>) {
        self.outcome = outcome.name().into();
        self.add_detail(detail);
    }

    pub fn add_detail(&mut self, detail: Option<String>) {
        self.detail = match (self.detail.take(), detail) {
            (Some(first), Some(second)) => Some(format!("{first}: {second}")),
            (first, second) => first.or(second),
        };
    }

    /// Logs the record, as a warning if `is_fault` is true and otherwise at the debug level.
    pub fn log(&self, is_fault: bool) {
        macro_rules! log_at {
            ($level:ident) => {
                tracing::$level!(
                    dialogue = %self.id,
                    direction = self.direction.name(),
                    subscriber = if LOGS_NUMBERS.load(Ordering::Relaxed) { self.subscriber.to_string() } else { masked(&self.subscriber) },
                    code = self.service_code,
                    backend = self.backend.as_deref(),
                    outcome = &*self.outcome,
                    detail = self.detail,
                    steps = self.steps,
                    duration_ms = self.duration_ms,
                    call_id = self.call_id,
                    icid = self.icid,
                    in_doubt = self.in_doubt.then_some(true),
                    client = self.client.as_deref(),
                    access = (!self.access.is_ims()).then_some(self.access.name()),
                    "dialogue ended"
                )
            };
        }
        if is_fault { log_at!(warn) } else { log_at!(debug) }
    }
}

/// Masks the middle of a subscriber's name. What is left tells subscribers apart in a log, but cannot be
/// dialled.
fn masked(name: &str) -> String {
    let (user, domain) = name.split_at(name.find('@').unwrap_or(name.len()));
    let length = user.chars().count();
    let shown = |index: usize| index < 4 || (length >= 10 && index >= length - 2);
    user.chars()
        .enumerate()
        .map(|(index, c)| if shown(index) { c } else { '*' })
        .chain(domain.chars())
        .collect()
}
