//! Converts monotonic time to the time of day, for protocol machines, which may not read a clock
//! themselves.

use std::time::{Duration, Instant, SystemTime};

/// The largest difference between two clocks that counts as drift, in microseconds. A larger one is a step.
pub const MAX_DRIFT: i64 = 2_000_000;

/// A simultaneous reading of the monotonic clock and the time of day. The I/O driver supplies a new reading
/// from time to time, so that timestamps follow corrections to the time.
#[derive(Clone, Copy)]
pub struct Clock {
    pub instant: Instant,
    pub wall: SystemTime,
}

impl Clock {
    pub fn now() -> Self {
        Self { instant: Instant::now(), wall: SystemTime::now() }
    }

    /// Returns a clock that shows `micros` since the Unix epoch at `instant`.
    pub fn at(instant: Instant, micros: i64) -> Self {
        Self { instant, wall: SystemTime::UNIX_EPOCH + Duration::from_micros(micros.max(0) as u64) }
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

/// The time by which the servers of one store date their records and registrations.
#[derive(Clone, Copy)]
pub struct StoreTime {
    pub time_of_day: Clock,
    /// How many microseconds registration time is ahead of the time of day. Registration time does not follow
    /// a step of the clock, so this changes by the opposite of each step that the time of day follows.
    pub skew: i64,
}

impl StoreTime {
    /// Returns the clock by which bindings expire and are ordered.
    pub fn registration_clock(self) -> Clock {
        Clock::at(self.time_of_day.instant, self.time_of_day.micros() + self.skew)
    }
}

/// Formats microseconds since the Unix epoch as an RFC 3339 timestamp in UTC, to the millisecond.
pub fn rfc3339(micros: i64) -> String {
    format!("{:.3}", jiff::Timestamp::from_microsecond(micros).unwrap_or_default())
}
