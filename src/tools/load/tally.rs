//! The results of a load run so far: how its dialogues ended, and how long the screens took to arrive.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

/// The number of significant digits to which latencies are kept.
const PRECISION: u8 = 3;

/// Says how a dialogue ended.
pub(super) enum Outcome {
    /// The server ended the dialogue with a final screen, as the plan expected.
    Completed,
    /// The subscriber hung up at a prompt, because the plan had no input left. This counts as a success.
    HungUp,
    /// The dialogue failed for this cause. Failures are counted by cause, so a cause never quotes a screen,
    /// and there are only a few different causes.
    Failed(String),
}

impl Outcome {
    pub fn failed(cause: impl Into<String>) -> Self {
        Self::Failed(cause.into())
    }
}

/// The numbers of dialogues, by what became of them. `ussid load --json` prints these fields.
#[derive(Clone, Default, Serialize)]
pub struct Counts {
    pub dialled: u64,
    pub completed: u64,
    /// The number of dialogues that the subscriber ended at a prompt for which the plan had no input.
    pub hung_up: u64,
    pub failed: u64,
    /// The number of planned dialogues that were skipped, because the generator was late or no subscriber
    /// was idle.
    pub not_dialled: u64,
    /// The highest number of dialogues that were open at the same time.
    pub most_open: u64,
    /// The number of dialogues that failed or were not dialled, for each cause.
    pub causes: BTreeMap<String, u64>,
}

impl Counts {
    /// Returns the number of dialogues that have been dialled and have not yet ended.
    pub fn open(&self) -> u64 {
        self.dialled - self.completed - self.hung_up - self.failed
    }
}

/// Percentiles of the screens' latency, in milliseconds.
#[derive(Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    /// The 99.9th percentile.
    pub p999: f64,
    pub max: f64,
}

/// A histogram of the time from dialling or answering until the next screen arrives, in microseconds.
#[derive(Clone)]
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    #[expect(clippy::unwrap_used, reason = "it fails only for more than 5 digits")]
    fn default() -> Self {
        Self(Histogram::new(PRECISION).unwrap())
    }
}

impl Latencies {
    /// Returns the percentiles, or `None` if no latency has been recorded.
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

/// The counts and the latencies of one run.
#[derive(Default)]
pub struct Tally {
    pub counts: Counts,
    /// The latencies of the whole run.
    pub latencies: Latencies,
    /// The latencies since the last progress report, which takes them and leaves this histogram empty.
    pub recent_latencies: Latencies,
}

impl Tally {
    pub(super) fn record_dial(&mut self) {
        self.counts.dialled += 1;
        self.counts.most_open = self.counts.most_open.max(self.counts.open());
    }

    pub(super) fn record_not_dialled(&mut self, cause: &str) {
        self.counts.not_dialled += 1;
        *self.counts.causes.entry(format!("not dialled: {cause}")).or_default() += 1;
    }

    pub(super) fn record_latency(&mut self, latency: Duration) {
        for Latencies(histogram) in [&mut self.latencies, &mut self.recent_latencies] {
            // The histogram grows to fit any value, so the result can be ignored.
            let _ = histogram.record(latency.as_micros() as u64);
        }
    }

    pub(super) fn record_outcome(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Completed => self.counts.completed += 1,
            Outcome::HungUp => self.counts.hung_up += 1,
            Outcome::Failed(cause) => {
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
    fn percentiles_are_those_of_the_latencies() {
        let mut tally = Tally::default();
        assert!(tally.latencies.percentiles().is_none());
        for micros in 1..=1000 {
            tally.record_latency(Duration::from_micros(micros));
        }
        let Percentiles { p50, p90, p99, p999, max } = tally.latencies.percentiles().unwrap();
        assert_eq!([p50, p90, p99, p999, max], [0.5, 0.9, 0.99, 0.999, 1.0]);
    }
}
