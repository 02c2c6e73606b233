use std::time::{Duration, Instant};

/// A token bucket that holds one second's worth, kept as the time at which it is full again.
#[derive(Default)]
pub struct RateLimit {
    full_at: Option<Instant>,
}

impl RateLimit {
    pub fn admit(&mut self, now: Instant, per_second: u32) -> bool {
        let second = Duration::from_secs(1);
        let full_at = self.full_at.map_or(now, |at| at.max(now)) + second / per_second.max(1);
        let admitted = full_at <= now + second;
        if admitted {
            self.full_at = Some(full_at);
        }
        admitted
    }
}
