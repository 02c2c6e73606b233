//! What is left of a dialogue. It holds nothing that the subscriber typed.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use rand::Rng;
use uuid::Uuid;

/// Tells the time of day from an instant, for machines that read no clock.
#[derive(Clone, Copy)]
pub struct Clock {
    pub instant: Instant,
    pub wall: SystemTime,
}

impl Clock {
    pub fn now() -> Self {
        Self { instant: Instant::now(), wall: SystemTime::now() }
    }

    /// Milliseconds since 1970.
    pub fn millis_at(self, now: Instant) -> i64 {
        let wall = self.wall + now.saturating_duration_since(self.instant);
        wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or(Duration::ZERO).as_millis() as i64
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// UUID version 7, so that the order of identifiers is the order of starting.
    pub id: Uuid,
    pub subscriber: Arc<str>,
    pub service_code: Option<String>,
    pub backend: Option<Arc<str>>,
    /// Screens sent to the subscriber.
    pub steps: u32,
    pub outcome: &'static str,
    pub detail: Option<String>,
    pub call_id: String,
    pub icid: String,
    pub duration_ms: i64,
}

impl Record {
    pub fn open(started_at: i64, subscriber: Arc<str>, rng: &mut impl Rng) -> Self {
        let mut random = [0; 10];
        rng.fill_bytes(&mut random);
        Self {
            id: uuid::Builder::from_unix_timestamp_millis(started_at as u64, &random).into_uuid(),
            subscriber,
            service_code: None,
            backend: None,
            steps: 0,
            outcome: "",
            detail: None,
            call_id: String::new(),
            icid: String::new(),
            duration_ms: 0,
        }
    }

    pub fn log(&self, is_fault: bool) {
        macro_rules! log_at {
            ($level:ident) => {
                tracing::$level!(
                    dialogue = %self.id,
                    subscriber = masked(&self.subscriber),
                    code = self.service_code,
                    backend = self.backend.as_deref(),
                    outcome = self.outcome,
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
