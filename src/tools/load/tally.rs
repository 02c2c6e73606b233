//! What a run has come to so far.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

/// Significant digits of a percentile.
const PRECISION: u8 = 3;

pub(super) enum Ending {
    Completed,
    /// At a prompt for which no input was left.
    HungUp,
    /// The cause is one of few, and quotes no screen.
    Failed(String),
}

impl Ending {
    pub fn failed(cause: impl Into<String>) -> Self {
        Self::Failed(cause.into())
    }
}

#[derive(Clone, Default, Serialize)]
pub struct Counts {
    pub dialled: u64,
    pub completed: u64,
    pub hung_up: u64,
    pub failed: u64,
    pub not_dialled: u64,
    pub most_open: u64,
    /// Of those that failed or were not dialled.
    pub causes: BTreeMap<String, u64>,
}

impl Counts {
    pub fn open(&self) -> u64 {
        self.dialled - self.completed - self.hung_up - self.failed
    }
}

/// In milliseconds.
#[derive(Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// From a subscriber's turn to the next screen, in microseconds.
#[derive(Clone)]
pub struct Waits(Histogram<u64>);

impl Default for Waits {
    #[expect(clippy::unwrap_used, reason = "it fails only for more than 5 digits")]
    fn default() -> Self {
        Self(Histogram::new(PRECISION).unwrap())
    }
}

impl Waits {
    /// `None` before the first screen.
    pub fn percentiles(&self) -> Option<Percentiles> {
        let at = |quantile| self.0.value_at_quantile(quantile) as f64 / 1000.0;
        (!self.0.is_empty()).then(|| Percentiles {
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        })
    }
}

#[derive(Default)]
pub struct Tally {
    pub counts: Counts,
    pub waits: Waits,
    /// Since whoever shows progress last took them.
    pub latest_waits: Waits,
}

impl Tally {
    pub(super) fn dial(&mut self) {
        self.counts.dialled += 1;
        self.counts.most_open = self.counts.most_open.max(self.counts.open());
    }

    pub(super) fn leave_out(&mut self, cause: &str) {
        self.counts.not_dialled += 1;
        *self.counts.causes.entry(format!("not dialled: {cause}")).or_default() += 1;
    }

    pub(super) fn time_screen(&mut self, wait: Duration) {
        for Waits(histogram) in [&mut self.waits, &mut self.latest_waits] {
            // It grows to fit.
            let _ = histogram.record(wait.as_micros() as u64);
        }
    }

    pub(super) fn end(&mut self, ending: Ending) {
        match ending {
            Ending::Completed => self.counts.completed += 1,
            Ending::HungUp => self.counts.hung_up += 1,
            Ending::Failed(cause) => {
                self.counts.failed += 1;
                *self.counts.causes.entry(cause).or_default() += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_those_of_the_waits() {
        let mut tally = Tally::default();
        assert!(tally.waits.percentiles().is_none());
        (1..=1000).for_each(|micros| tally.time_screen(Duration::from_micros(micros)));
        let Percentiles { p50, p90, p99, p999, max } = tally.waits.percentiles().unwrap();
        assert_eq!([p50, p90, p99, p999, max], [0.5, 0.9, 0.99, 0.999, 1.0]);
    }
}
