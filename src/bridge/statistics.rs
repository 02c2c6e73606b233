//! Counts since the start. They are kept on the signalling thread, and so need no lock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

/// Upper bounds in seconds.
pub const BUCKETS: [f64; 12] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

#[derive(Clone, Default, Serialize)]
pub struct Histogram {
    /// One more than there are bounds, for what is past the last.
    pub counts: [u64; BUCKETS.len() + 1],
    pub seconds: f64,
}

impl Histogram {
    pub fn observe(&mut self, time: Duration) {
        self.counts[BUCKETS.partition_point(|bound| *bound < time.as_secs_f64())] += 1;
        self.seconds += time.as_secs_f64();
    }
}

/// Every key comes from the code or the configuration, and none from a subscriber.
#[derive(Clone, Default)]
pub struct Statistics {
    /// By direction, route and outcome.
    pub ended: BTreeMap<(&'static str, Arc<str>, &'static str), u64>,
    /// From a subscriber's turn to the next screen.
    pub steps: Histogram,
    /// From asking a back end to its reply.
    pub backends: BTreeMap<Arc<str>, Histogram>,
}
