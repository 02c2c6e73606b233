//! How each back end has been doing, and how many dialogues it has.

use std::time::{Duration, Instant};

/// After this, one dialogue tries a failing back end again.
const RETRY_AFTER: Duration = Duration::from_secs(5);
const FAULTS_IN_A_ROW: u32 = 3;

/// What a dialogue showed of its back end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sign {
    Answered,
    /// It failed or was silent, which may be for this subscriber alone.
    Faulty,
    Unreachable,
}

#[derive(Default)]
pub struct Standing {
    pub open: usize,
    pub limit: usize,
    faults: u32,
    is_unreachable: bool,
    retry_at: Option<Instant>,
}

impl Standing {
    pub fn note(&mut self, now: Instant, sign: Sign) {
        self.faults = if sign == Sign::Answered { 0 } else { self.faults.saturating_add(1) };
        self.is_unreachable = sign == Sign::Unreachable;
        self.retry_at = (self.is_unreachable || self.faults >= FAULTS_IN_A_ROW).then(|| now + RETRY_AFTER);
    }

    /// Others go on avoiding it until this dialogue shows how it is.
    pub fn enter(&mut self, now: Instant) {
        self.open += 1;
        self.retry_at = self.retry_at.map(|at| if at <= now { now + RETRY_AFTER } else { at });
    }

    pub fn is_avoided(&self, now: Instant) -> bool {
        self.retry_at.is_some_and(|at| now < at)
    }

    pub fn is_down(&self, now: Instant) -> bool {
        self.is_unreachable && self.is_avoided(now)
    }
}
