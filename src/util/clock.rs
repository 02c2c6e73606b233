//! Converts monotonic time to the time of day, for protocol machines, which may not read a clock
//! themselves.

use std::time::{Duration, Instant, SystemTime};

/// A simultaneous reading of the monotonic clock and the system clock. The I/O driver takes a new reading
/// from time to time, so that timestamps follow corrections to the system time.
#[derive(Clone, Copy)]
pub struct Clock {
    pub instant: Instant,
    pub wall: SystemTime,
}

impl Clock {
    pub fn now() -> Self {
        Self { instant: Instant::now(), wall: SystemTime::now() }
    }

    /// Converts `now` to microseconds since the Unix epoch. An instant before this reading counts as the
    /// time of the reading.
    pub fn micros_at(self, now: Instant) -> i64 {
        let wall = self.wall + now.saturating_duration_since(self.instant);
        wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or(Duration::ZERO).as_micros() as i64
    }

    /// Returns the time of this reading in microseconds since the Unix epoch.
    pub fn micros(self) -> i64 {
        self.micros_at(self.instant)
    }
}

/// Formats microseconds since the Unix epoch as an RFC 3339 timestamp in UTC, to the millisecond.
pub fn rfc3339(micros: i64) -> String {
    format!("{:.3}", jiff::Timestamp::from_microsecond(micros).unwrap_or_default())
}
