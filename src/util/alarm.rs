//! A single tokio timer that wakes a protocol machine, whose next deadline changes with every message.

use std::pin::Pin;
use std::time::{Duration, Instant};

use tokio::time::Sleep;

/// The timer fires this long after its deadline, so that deadlines close together share one wake-up.
const GRANULARITY: Duration = Duration::from_millis(10);

/// A reusable timer that fires just after the earliest deadline that it has been given.
///
/// A running timer is only ever moved to an earlier time, so it may fire before the current deadline. The
/// needless wake-up costs less than resetting the timer for every message would.
pub struct Alarm {
    sleep: Pin<Box<Sleep>>,
    /// The deadline for which the timer is running, or `None` if the timer is stopped.
    set_for: Option<Instant>,
}

impl Default for Alarm {
    fn default() -> Self {
        Self { sleep: Box::pin(tokio::time::sleep(Duration::ZERO)), set_for: None }
    }
}

impl Alarm {
    /// Waits until `deadline`, or until an earlier deadline that is still pending from a previous call.
    /// Waits forever if there is neither. This method is cancel safe.
    pub async fn wait(&mut self, deadline: Option<Instant>) {
        if let Some(deadline) = deadline.filter(|deadline| self.set_for.is_none_or(|set| *deadline < set)) {
            self.set_for = Some(deadline);
            self.sleep.as_mut().reset((deadline + GRANULARITY).into());
        }
        if self.set_for.is_none() {
            return std::future::pending().await;
        }
        self.sleep.as_mut().await;
        self.set_for = None;
    }
}
