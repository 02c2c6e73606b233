//! What the server remembers of its counts, so that it can report on a period that began before the request.
//!
//! The history is fed with copies of the bridge's running totals, so a dialogue does no work for it. Times are
//! monotonic, and a step of the clock therefore cannot reorder or stretch the history.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::bridge::Statistics;

/// The time between two samples.
pub const INTERVAL: Duration = Duration::from_secs(10);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(24 * 3600);
const MAX_SAMPLES: usize = (HOUR.as_secs() / INTERVAL.as_secs()) as usize;

/// What happened between two readings of the totals.
pub struct Sample {
    pub ended: Instant,
    /// It is longer than [`INTERVAL`] if a reading was missed, because the server was stalled.
    pub length: Duration,
    /// The number of dialogues that were open at the end.
    pub open: usize,
    /// The dialogues that ended, by the name of the outcome. No count is zero.
    pub outcomes: BTreeMap<&'static str, u64>,
    /// The steps in each bucket of the latency histogram.
    pub steps: Vec<u64>,
}

/// The totals at one moment. Later totals minus these are the counts since that moment.
#[derive(Clone)]
pub struct Baseline {
    pub at: Instant,
    pub totals: Statistics,
}

/// Baselines that reach back over one period. They have the counts of every route, so they are kept further
/// apart than the samples.
struct Baselines {
    period: Duration,
    spacing: Duration,
    /// The oldest comes first. Only that one can be older than the period.
    kept: VecDeque<Baseline>,
}

impl Baselines {
    fn add(&mut self, reading: &Baseline) {
        if self.kept.back().is_none_or(|last| reading.at - last.at >= self.spacing) {
            self.kept.push_back(reading.clone());
        }
        while self.kept.get(1).is_some_and(|second| reading.at - second.at >= self.period) {
            self.kept.pop_front();
        }
    }
}

pub struct History {
    /// The server's start, when every total was zero.
    pub start: Baseline,
    latest: Baseline,
    /// The oldest comes first.
    samples: VecDeque<Sample>,
    periods: [Baselines; 2],
}

impl Default for History {
    fn default() -> Self {
        let start = Baseline { at: Instant::now(), totals: Statistics::default() };
        let periods = [(HOUR, HOUR / 12), (DAY, HOUR)].map(|(period, spacing)| Baselines {
            period,
            spacing,
            kept: [start.clone()].into(),
        });
        Self { latest: start.clone(), start, samples: VecDeque::new(), periods }
    }
}

impl History {
    /// Adds the sample that ends with this reading of the totals.
    pub fn add(&mut self, reading: Baseline, open: usize) {
        let before = self.latest.totals.by_outcome();
        let mut outcomes = reading.totals.by_outcome();
        outcomes.retain(|name, count| {
            *count -= before.get(name).unwrap_or(&0);
            *count > 0
        });
        let steps = subtract(&reading.totals.steps.counts, &self.latest.totals.steps.counts);
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        let length = reading.at - self.latest.at;
        self.samples.push_back(Sample { ended: reading.at, length, open, outcomes, steps });
        self.periods.iter_mut().for_each(|baselines| baselines.add(&reading));
        self.latest = reading;
    }

    /// The samples that ended in the hour before `now`, oldest first.
    pub fn samples(&self, now: Instant) -> impl Iterator<Item = &Sample> {
        self.samples.iter().filter(move |sample| now.saturating_duration_since(sample.ended) < HOUR)
    }

    /// The latest baseline that is at least `period` old, which must be [`HOUR`] or [`DAY`]. It is the
    /// server's start if the server is younger, or if there is no period.
    pub fn baseline(&self, period: Option<Duration>) -> &Baseline {
        let baselines = self.periods.iter().find(|baselines| Some(baselines.period) == period);
        baselines.and_then(|baselines| baselines.kept.front()).unwrap_or(&self.start)
    }
}

/// Subtracts earlier counts from later ones, place by place.
pub fn subtract(later: &[u64], earlier: &[u64]) -> Vec<u64> {
    later.iter().zip(earlier).map(|(later, earlier)| later.saturating_sub(*earlier)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bridge::Direction;
    use crate::ussd::Outcome;

    /// Feeds the history of a server that refused one push at its start, and has since completed a dialogue
    /// with a step of 2 ms each second. Returns the time of the reading.
    fn read_at(history: &mut History, seconds: u64) -> Instant {
        let mut totals = Statistics::default();
        totals.ended.insert((Direction::User, "*135#".into(), Outcome::Completed), seconds);
        totals.ended.insert((Direction::Network, "push".into(), Outcome::Busy), 1);
        totals.steps.counts[1] = seconds;
        let at = history.start.at + Duration::from_secs(seconds);
        history.add(Baseline { at, totals }, 7);
        at
    }

    #[test]
    fn a_sample_has_what_happened_since_the_one_before_however_late_it_is() {
        let mut history = History::default();
        let [.., now] = [10, 20, 65].map(|seconds| read_at(&mut history, seconds));
        let describe = |sample: &Sample| (sample.length.as_secs(), sample.steps[1], sample.outcomes.clone());
        assert_eq!(
            Vec::from_iter(history.samples(now).map(describe)),
            [
                (10, 10, [("busy", 1), ("completed", 10)].into()),
                (10, 10, [("completed", 10)].into()),
                (45, 45, [("completed", 45)].into())
            ]
        );
        assert_eq!(history.samples(now + HOUR - INTERVAL).count(), 1);
    }

    #[test]
    fn the_history_covers_its_periods_and_stays_bounded() {
        let mut history = History::default();
        for seconds in (10..=2 * 86_400).step_by(10) {
            let now = read_at(&mut history, seconds);
            for (period, slack) in [(HOUR, 300), (DAY, 3600)] {
                let baseline = history.baseline(Some(period));
                let covered = (now - baseline.at).as_secs();
                let least = seconds.min(period.as_secs());
                assert!((least..period.as_secs() + slack).contains(&covered), "{covered} s at {seconds} s");
                assert_eq!(seconds - baseline.totals.steps.counts[1], covered);
            }
            assert_eq!(history.samples.len() as u64, (seconds / 10).min(360));
            assert!(history.periods[0].kept.len() <= 13 && history.periods[1].kept.len() <= 25);
        }
        assert_eq!(history.baseline(None).at, history.start.at);
    }
}
