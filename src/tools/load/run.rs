//! The state that all threads of one load run share.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::plan::Plan;
use super::tally::Tally;

/// One run of the load generator: its plan and its results so far.
pub struct Run {
    pub plan: Plan,
    /// The time at which the first dialogue is due.
    pub start: Instant,
    /// The number of threads that share the dialogues.
    pub threads: u32,
    pub tally: Mutex<Tally>,
}

impl Run {
    /// Locks the results, to read or update them.
    pub fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
