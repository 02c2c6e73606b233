//! The spool's faults and losses, as the threads that meet them report them to the API.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// How long a loss keeps the server unready. It is also the shortest time between two log lines about
/// losses.
const LOSS_MEMORY: Duration = Duration::from_secs(10);

/// Whether the spool's disk takes writes, and if not, what becomes of the entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Disk {
    #[default]
    Writable,
    /// The disk fails, and entries go straight to the database.
    Bypassed,
    /// The disk fails, and so does the database.
    Failing,
}

#[derive(Default)]
pub struct Condition(Mutex<State>);

#[derive(Default)]
struct State {
    disk: Disk,
    is_foreign: bool,
    lost: u64,
    lost_at: Option<Instant>,
    logged_at: Option<Instant>,
}

impl Condition {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn disk(&self) -> Disk {
        self.state().disk
    }

    pub fn set_disk(&self, disk: Disk) {
        self.state().disk = disk;
    }

    /// Returns true if the folder turned out to belong to another database after the server had started.
    pub fn is_foreign(&self) -> bool {
        self.state().is_foreign
    }

    pub fn set_foreign(&self) {
        self.state().is_foreign = true;
    }

    pub fn lost(&self) -> u64 {
        self.state().lost
    }

    pub fn has_lost_recently(&self) -> bool {
        self.state().lost_at.is_some_and(|at| at.elapsed() < LOSS_MEMORY)
    }

    /// Counts entries as lost, and logs the loss unless another has just been logged.
    pub fn add_lost(&self, count: usize, cause: &str) {
        if count == 0 {
            return;
        }
        let now = Instant::now();
        let mut state = self.state();
        state.lost += count as u64;
        state.lost_at = Some(now);
        if state.logged_at.is_none_or(|at| now > at + LOSS_MEMORY) {
            state.logged_at = Some(now);
            let lost = state.lost;
            drop(state);
            tracing::error!(lost, cause, "records or registrations are not being stored");
        }
    }
}
