//! Whether datagrams come fast enough to be worth sharing with other threads.

use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_millis(100);
/// Datagrams a second. One thread handles this many in about a third of its time.
const HEAVY: f64 = 25_000.0;

#[derive(Default)]
pub struct Meter {
    pub is_heavy: bool,
    count: usize,
    since: Option<Instant>,
}

impl Meter {
    pub fn add(&mut self, now: Instant, datagrams: usize) {
        let elapsed = now - *self.since.get_or_insert(now);
        self.count += datagrams;
        if elapsed >= WINDOW {
            self.is_heavy = self.count as f64 >= HEAVY * elapsed.as_secs_f64();
            (self.count, self.since) = (0, Some(now));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_the_rate_up_and_down() {
        let (mut meter, mut now) = (Meter::default(), Instant::now());
        for (each_ms, is_heavy) in [(24, false), (26, true), (24, false), (26, true)] {
            for _ in 0..200 {
                now += Duration::from_millis(1);
                meter.add(now, each_ms);
            }
            assert_eq!(meter.is_heavy, is_heavy);
        }
        meter.add(now + Duration::from_secs(1), 1);
        assert!(!meter.is_heavy);
    }
}
