//! Counts and latencies since the server started, for the metrics and the console.
//!
//! They belong to the signalling thread, which gives the API a copy on request.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::{Direction, Record};
use crate::ussd::{Access, Outcome};

/// The upper bounds of a histogram's buckets, in seconds.
pub const BUCKETS: [f64; 12] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

/// The outcomes by which a subscriber leaves a dialogue: hanging up, not answering, and dialling again.
pub const DEPARTURES: [Outcome; 3] = [Outcome::Released, Outcome::UserTimeout, Outcome::Superseded];

/// A count for each number of screens from 0 to 10. The last one includes all longer dialogues.
pub type ByScreens = [u64; 11];

#[derive(Clone, Default, Serialize)]
pub struct Histogram {
    /// The count in each bucket. The last bucket has the times that exceed every bound.
    pub counts: [u64; BUCKETS.len() + 1],
    /// The sum of all times.
    pub seconds: f64,
}

impl Histogram {
    pub fn observe(&mut self, time: Duration) {
        self.counts[BUCKETS.partition_point(|bound| *bound < time.as_secs_f64())] += 1;
        self.seconds += time.as_secs_f64();
    }
}

/// All of the counts. No key comes from a subscriber, so subscribers cannot make the maps grow.
#[derive(Clone, Default)]
pub struct Statistics {
    /// How many dialogues have ended or were refused, by direction, route and outcome.
    pub ended: BTreeMap<(Direction, Arc<str>, Outcome), u64>,
    /// The same dialogues by the network that carried them.
    pub by_access: BTreeMap<(Access, Direction, Outcome), u64>,
    /// Those of them that the subscriber left, by the number of screens that had been sent.
    pub departures: BTreeMap<(Direction, Arc<str>, Outcome), ByScreens>,
    /// How many pushes went over 2G or 3G because IMS could not be used, by the reason.
    pub fallbacks: BTreeMap<&'static str, u64>,
    /// How many records are in doubt, by direction and route.
    pub in_doubt: BTreeMap<(Direction, Arc<str>), u64>,
    /// The time from a subscriber's dial string or answer to the next screen.
    pub steps: Histogram,
    /// The time that each back end takes to reply.
    pub backends: BTreeMap<Arc<str>, Histogram>,
}

impl Statistics {
    /// Counts a dialogue that has ended or was refused.
    pub fn count_end(&mut self, record: &Record, route: Arc<str>, outcome: Outcome) {
        if record.in_doubt {
            *self.in_doubt.entry((record.direction, route.clone())).or_default() += 1;
        }
        if DEPARTURES.contains(&outcome) {
            let counts = self.departures.entry((record.direction, route.clone(), outcome)).or_default();
            counts[(record.steps as usize).min(counts.len() - 1)] += 1;
        }
        *self.ended.entry((record.direction, route, outcome)).or_default() += 1;
        *self.by_access.entry((record.access, record.direction, outcome)).or_default() += 1;
    }

    /// How many dialogues have ended or were refused, by the name of the outcome.
    pub fn by_outcome(&self) -> BTreeMap<&'static str, u64> {
        let mut outcomes = BTreeMap::new();
        for ((.., outcome), count) in &self.ended {
            *outcomes.entry(outcome.name()).or_default() += count;
        }
        outcomes
    }
}
