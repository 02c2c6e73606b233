//! A circuit breaker, which steers dialogues away from a back end that is failing.

use std::time::{Duration, Instant};

/// How long a failing back end is avoided before one dialogue tries it again.
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// A back end that fails this many times in a row is avoided.
const MAX_FAILURES: u32 = 3;

/// What one dialogue showed of its back end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Observation {
    Answered,
    /// The back end failed or did not reply. The cause may concern only this subscriber.
    Failed,
    /// The dial string did not reach the back end, which is then avoided at once.
    Unreachable,
}

#[derive(Default)]
pub struct CircuitBreaker {
    /// How many times in a row the back end has failed.
    failures: u32,
    /// True if the last observation was [`Observation::Unreachable`].
    is_unreachable: bool,
    /// The back end is avoided until this time.
    retry_at: Option<Instant>,
}

impl CircuitBreaker {
    pub fn observe(&mut self, now: Instant, observation: Observation) {
        self.failures =
            if observation == Observation::Answered { 0 } else { self.failures.saturating_add(1) };
        self.is_unreachable = observation == Observation::Unreachable;
        self.retry_at = (self.is_unreachable || self.failures >= MAX_FAILURES).then(|| now + RETRY_AFTER);
    }

    /// Notes that a dialogue begins. If it is the retry of a failing back end, other dialogues go on avoiding
    /// that back end while the retry is under way.
    pub fn begin_attempt(&mut self, now: Instant) {
        self.retry_at = self.retry_at.map(|at| if at <= now { now + RETRY_AFTER } else { at });
    }

    /// Whether a route should prefer its other back ends.
    pub fn is_avoided(&self, now: Instant) -> bool {
        self.retry_at.is_some_and(|at| now < at)
    }

    /// Whether the back end is avoided because the last dial string did not reach it.
    pub fn is_unreachable(&self, now: Instant) -> bool {
        self.is_unreachable && self.is_avoided(now)
    }
}
