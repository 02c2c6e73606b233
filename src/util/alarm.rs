//! One tokio timer for a protocol machine whose next deadline changes with every message.

use std::pin::Pin;
use std::time::{Duration, Instant};

use tokio::time::Sleep;

/// Deadlines closer together than this share one wake-up.
const GRANULARITY: Duration = Duration::from_millis(10);

/// May ring early, because it is only ever moved forward: putting it back would cost more than
/// the spare wake-up does.
pub struct Alarm {
    sleep: Pin<Box<Sleep>>,
    set_for: Option<Instant>,
}

impl Default for Alarm {
    fn default() -> Self {
        Self { sleep: Box::pin(tokio::time::sleep(Duration::ZERO)), set_for: None }
    }
}

impl Alarm {
    /// Cancelling the wait loses nothing.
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
