//! The place where the timekeeper publishes the store's time for the signalling thread and for retention.

use std::fmt;

use tokio::sync::watch;

use crate::util::clock::{Clock, StoreTime};

/// What the timekeeper publishes.
#[derive(Clone, Copy)]
pub struct Published {
    pub time: StoreTime,
    /// How many microseconds retention must stay behind `time`. It is `None` until the clock has been
    /// compared with the database, and nothing may be deleted until then.
    pub unproven: Option<i64>,
}

/// A handle to the store's time. Clones share it.
#[derive(Clone)]
pub struct StoreClock(watch::Sender<Published>);

impl StoreClock {
    pub fn time(&self) -> StoreTime {
        self.published().time
    }

    pub(in crate::store) fn published(&self) -> Published {
        *self.0.borrow()
    }

    pub(super) fn publish(&self, published: Published) {
        self.0.send_replace(published);
    }
}

impl Default for StoreClock {
    fn default() -> Self {
        let time = StoreTime { time_of_day: Clock::now(), skew: 0 };
        Self(watch::Sender::new(Published { time, unproven: None }))
    }
}

impl fmt::Debug for StoreClock {
    /// Leaves out the time, because a reload compares the `Debug` forms of the store's settings.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("StoreClock")
    }
}
