//! The time of day, for machines that read no clock.

use std::time::{Duration, Instant, SystemTime};

/// One reading of both clocks. The driver renews it, so that a corrected system time is followed.
#[derive(Clone, Copy)]
pub struct Clock {
    pub instant: Instant,
    pub wall: SystemTime,
}

impl Clock {
    pub fn now() -> Self {
        Self { instant: Instant::now(), wall: SystemTime::now() }
    }

    /// Microseconds since 1970.
    pub fn micros_at(self, now: Instant) -> i64 {
        let wall = self.wall + now.saturating_duration_since(self.instant);
        wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or(Duration::ZERO).as_micros() as i64
    }

    pub fn micros(self) -> i64 {
        self.micros_at(self.instant)
    }
}

/// RFC 3339 in UTC, to the millisecond.
pub fn rfc3339(micros: i64) -> String {
    format!("{:.3}", jiff::Timestamp::from_microsecond(micros).unwrap_or_default())
}
