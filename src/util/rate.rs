use std::time::{Duration, Instant};

/// A token bucket that holds one period's worth, kept as the time at which it is full again.
#[derive(Clone, Copy, Debug, Default)]
pub struct RateLimit {
    full_at: Option<Instant>,
}

impl RateLimit {
    pub fn admit(&mut self, now: Instant, count: u32, period: Duration) -> bool {
        let full_at = self.full_at.map_or(now, |at| at.max(now)) + period / count.max(1);
        let admitted = full_at <= now + period;
        if admitted {
            self.full_at = Some(full_at);
        }
        admitted
    }
}
