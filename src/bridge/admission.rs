//! Decides whether another dialogue may begin.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Cause, Limits};
use crate::util::cache::Cache;
use crate::util::rate::RateLimit;

const MINUTE: Duration = Duration::from_secs(60);

/// The state behind the limits on new dialogues.
pub struct Admission {
    /// True once the server drains or stops.
    pub is_stopping: bool,
    /// True once the drain is over.
    pub is_stopped: bool,
    /// True while input arrives faster than it is handled.
    pub is_behind: bool,
    /// The token bucket for `limits.rate`.
    rate: RateLimit,
    /// Each subscriber's token bucket for `limits.per_subscriber`.
    subscribers: Cache<Arc<str>, RateLimit>,
}

impl Default for Admission {
    fn default() -> Self {
        Self {
            is_stopping: false,
            is_stopped: false,
            is_behind: false,
            rate: RateLimit::default(),
            subscribers: Cache::new(MINUTE),
        }
    }
}

impl Admission {
    /// Admits a dialogue with `subscriber` while `open` others are open, or says which limit refuses it.
    ///
    /// The subscriber's own limit is checked before `limits.rate`, so that one subscriber's excess does not
    /// use up everyone's rate. A refused dialogue does not count towards the subscriber's limit.
    pub fn admit(
        &mut self,
        now: Instant,
        limits: Limits,
        open: usize,
        subscriber: &Arc<str>,
        is_receipt: bool,
    ) -> Result<(), Cause> {
        // A drain waits for receipts, because they finish dialogues that began before it.
        if self.is_stopped || (self.is_stopping && !is_receipt) {
            return Err(Cause::Shutdown);
        }
        if self.is_behind {
            return Err(Cause::Overloaded("the server is behind"));
        }
        if open >= limits.dialogues {
            return Err(Cause::Overloaded("limits.dialogues"));
        }
        let mut own_bucket = None;
        if let Some(count) = limits.per_subscriber {
            let bucket = own_bucket.insert(self.subscribers.get(now, subscriber.clone()).unwrap_or_default());
            if !bucket.admit(now, count, MINUTE) {
                return Err(Cause::TooFrequent);
            }
        }
        if !self.rate.admit(now, limits.rate, Duration::from_secs(1)) {
            return Err(Cause::Overloaded("limits.rate"));
        }
        if let Some(bucket) = own_bucket {
            self.subscribers.insert(now, subscriber.clone(), bucket);
        }
        Ok(())
    }
}
