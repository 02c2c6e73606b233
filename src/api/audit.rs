//! Bounds the rate at which refused requests and admin actions are logged.
//!
//! Each topic has its own allowance, so a stranger's flood of wrong tokens cannot hide what a known token
//! does. Events past the allowance are counted, and their number is logged shortly afterwards.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::util::rate::RateLimit;

/// How many events of one topic are logged in each [`PERIOD`].
const MAX_LINES: u32 = 30;
const PERIOD: Duration = Duration::from_secs(60);
/// How long after the first event that was left out their number is logged.
const SUMMARY_DELAY: Duration = Duration::from_secs(10);

/// A kind of event that has its own allowance.
#[derive(Clone, Copy)]
pub enum Topic {
    MissingToken,
    UnknownToken,
    /// A known token asked for something that it may not do.
    Forbidden,
    AdminAction,
    /// A key was pressed on the console's phone. This is the only admin action that is frequent.
    TestPhone,
}

impl Topic {
    fn name(self) -> &'static str {
        match self {
            Self::MissingToken => "missing-token",
            Self::UnknownToken => "unknown-token",
            Self::Forbidden => "forbidden",
            Self::AdminAction => "admin-action",
            Self::TestPhone => "test-phone",
        }
    }
}

#[derive(Default)]
struct Allowance {
    limit: RateLimit,
    /// How many events have been left out since the last summary.
    omitted: u64,
}

/// The allowance of each [`Topic`]. Clones share the allowances.
#[derive(Clone, Default)]
pub struct Audit(Arc<[Mutex<Allowance>; 5]>);

impl Audit {
    fn allowance(&self, topic: Topic) -> MutexGuard<'_, Allowance> {
        self.0[topic as usize].lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns true if an event may be logged now. Otherwise it counts the event for the next summary.
    pub(super) fn admit(&self, topic: Topic) -> bool {
        let mut allowance = self.allowance(topic);
        if allowance.limit.admit(Instant::now(), MAX_LINES, PERIOD) {
            return true;
        }
        allowance.omitted += 1;
        if allowance.omitted == 1 {
            tokio::spawn(self.clone().summarise(topic));
        }
        false
    }

    async fn summarise(self, topic: Topic) {
        tokio::time::sleep(SUMMARY_DELAY).await;
        let omitted = std::mem::take(&mut self.allowance(topic).omitted);
        tracing::warn!(topic = topic.name(), omitted, "too many API requests to log each one");
    }
}
