//! Whether another dialogue may begin.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Cause, Limits};
use crate::util::cache::Cache;
use crate::util::rate::RateLimit;

const MINUTE: Duration = Duration::from_secs(60);

pub struct Admission {
    pub is_stopping: bool,
    /// Input arrives faster than it is handled.
    pub is_behind: bool,
    rate: RateLimit,
    subscribers: Cache<Arc<str>, RateLimit>,
}

impl Default for Admission {
    fn default() -> Self {
        Self {
            is_stopping: false,
            is_behind: false,
            rate: RateLimit::default(),
            subscribers: Cache::new(MINUTE),
        }
    }
}

impl Admission {
    /// One subscriber's excess does not use up the rate of all.
    pub fn admit(
        &mut self,
        now: Instant,
        limits: Limits,
        open: usize,
        subscriber: &Arc<str>,
    ) -> Result<(), Cause> {
        let mut own = limits
            .per_subscriber
            .map(|count| (count, self.subscribers.get(now, subscriber.clone()).unwrap_or_default()));
        let obstacle = match () {
            () if self.is_stopping => return Err(Cause::Shutdown),
            () if self.is_behind => "the server is behind",
            () if open >= limits.dialogues => "limits.dialogues",
            () if own.as_mut().is_some_and(|(count, own)| !own.admit(now, *count, MINUTE)) => {
                return Err(Cause::TooFrequent);
            }
            () if !self.rate.admit(now, limits.rate, Duration::from_secs(1)) => "limits.rate",
            () => {
                own.into_iter().for_each(|(_, own)| self.subscribers.insert(now, subscriber.clone(), own));
                return Ok(());
            }
        };
        Err(Cause::Overloaded(obstacle))
    }
}
