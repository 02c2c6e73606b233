//! Measures whether datagrams arrive fast enough to make parsing and sending on other threads worthwhile.

use std::time::{Duration, Instant};

/// The shortest period over which the rate is measured.
const WINDOW: Duration = Duration::from_millis(100);
/// The rate, in datagrams a second, from which the load counts as heavy. One thread handles this rate in
/// about a third of its time.
const HEAVY_RATE: f64 = 25_000.0;

/// Counts received datagrams in consecutive windows of time.
#[derive(Default)]
pub struct LoadMeter {
    /// Whether the rate in the last complete window reached [`HEAVY_RATE`].
    pub is_heavy: bool,
    /// The number of datagrams in the current window.
    count: usize,
    window_start: Option<Instant>,
}

impl LoadMeter {
    /// Counts received datagrams, and updates `is_heavy` if the current window has ended.
    pub fn add(&mut self, now: Instant, datagrams: usize) {
        let elapsed = now - *self.window_start.get_or_insert(now);
        self.count += datagrams;
        if elapsed >= WINDOW {
            self.is_heavy = self.count as f64 >= HEAVY_RATE * elapsed.as_secs_f64();
            self.count = 0;
            self.window_start = Some(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_the_rate_up_and_down() {
        let mut meter = LoadMeter::default();
        let mut now = Instant::now();
        for (per_ms, is_heavy) in [(24, false), (26, true), (24, false), (26, true)] {
            for _ in 0..200 {
                now += Duration::from_millis(1);
                meter.add(now, per_ms);
            }
            assert_eq!(meter.is_heavy, is_heavy);
        }
        meter.add(now + Duration::from_secs(1), 1);
        assert!(!meter.is_heavy);
    }
}
