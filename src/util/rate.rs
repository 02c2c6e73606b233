//! A rate limiter that needs no timer.

use std::time::{Duration, Instant};

/// A token bucket that holds one period's worth of tokens, and starts full.
#[derive(Clone, Copy, Debug, Default)]
pub struct RateLimit {
    /// The time at which the bucket will be full again. The number of tokens left follows from this time.
    full_at: Option<Instant>,
}

impl RateLimit {
    /// Takes a token from a bucket that refills at `count` tokens per `period`. Returns false if the bucket
    /// is empty, which means that the event is over the limit.
    pub fn admit(&mut self, now: Instant, count: u32, period: Duration) -> bool {
        let full_at = self.full_at.map_or(now, |at| at.max(now)) + period / count.max(1);
        let admitted = full_at <= now + period;
        if admitted {
            self.full_at = Some(full_at);
        }
        admitted
    }
}
