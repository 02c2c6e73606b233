//! What is left of a dialogue. It holds nothing that the subscriber typed, and no screen.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rand::Rng;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Set once, by the command line.
pub static LOGS_NUMBERS: AtomicBool = AtomicBool::new(false);

/// Who began the dialogue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

/// The spool stores it under these field names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// UUID version 7, so that the order of identifiers is the order of starting.
    pub id: Uuid,
    pub direction: Direction,
    pub subscriber: Arc<str>,
    pub service_code: Option<String>,
    pub backend: Option<Arc<str>>,
    /// Microseconds since 1970.
    pub started_at: i64,
    pub duration_ms: i64,
    /// Screens sent to the subscriber.
    pub steps: u32,
    pub outcome: Cow<'static, str>,
    pub detail: Option<String>,
    pub call_id: String,
    pub icid: String,
}

impl Record {
    /// The identifier of a dialogue that starts at `micros`, with the fraction of a millisecond in
    /// its first random bits (RFC 9562 6.2, method 3).
    pub fn id_at(micros: i64, random: u64) -> Uuid {
        let (micros, mut rest) = (micros.max(0) as u64, [0; 10]);
        rest[..2].copy_from_slice(&((micros % 1000 * 4096 / 1000) as u16).to_be_bytes());
        rest[2..].copy_from_slice(&random.to_be_bytes());
        uuid::Builder::from_unix_timestamp_millis(micros / 1000, &rest).into_uuid()
    }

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
        }
    }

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
                    "dialogue ended"
                )
            };
        }
        if is_fault { log_at!(warn) } else { log_at!(debug) }
    }
}

/// Enough to tell subscribers apart in a log, but not to ring them.
fn masked(name: &str) -> String {
    let (user, domain) = name.split_at(name.find('@').unwrap_or(name.len()));
    let length = user.chars().count();
    let shown = |place: usize| place < 4 || (length >= 10 && place >= length - 2);
    user.chars()
        .enumerate()
        .map(|(place, c)| if shown(place) { c } else { '*' })
        .chain(domain.chars())
        .collect()
}
