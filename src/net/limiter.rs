//! Room for a listener's connections. When it is full, a new one takes the place of one that is
//! doing nothing, so slow and idle senders cannot keep anyone out.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

/// For a newcomer to speak, and for a response to be written.
const GRACE: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(20);

pub struct ConnectionLimiter {
    capacity: usize,
    permits: Vec<Weak<Permit>>,
}

#[derive(Clone, Copy)]
enum Standing {
    Arrived(Instant),
    Spoke(Instant),
    Kept,
}

/// A connection's place, which is free again when this is dropped.
pub struct Permit {
    standing: Mutex<Standing>,
    displaced: Notify,
}

impl ConnectionLimiter {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, permits: Vec::new() }
    }

    /// `None` if nobody can give way.
    pub fn enter(&mut self) -> Option<Arc<Permit>> {
        let now = Instant::now();
        if self.permits.len() >= self.capacity {
            self.permits.retain(|permit| permit.strong_count() > 0);
        }
        if self.permits.len() >= self.capacity {
            let ranked = self
                .permits
                .iter()
                .zip(0..)
                .filter_map(|(permit, place)| Some((permit.upgrade()?.rank(now)?, place)));
            let (_, idlest) = ranked.min()?;
            self.permits.swap_remove(idlest).upgrade().inspect(|permit| permit.displaced.notify_one());
        }
        let permit = Arc::new(Permit { standing: Standing::Arrived(now).into(), displaced: Notify::new() });
        self.permits.push(Arc::downgrade(&permit));
        Some(permit)
    }

    /// Waits until somebody can give way. Connections that have arrived get to read first, or a
    /// burst of them could displace one whose request is already there.
    pub async fn queue(&mut self) -> Arc<Permit> {
        if self.permits.len() >= self.capacity {
            tokio::task::yield_now().await;
        }
        loop {
            match self.enter() {
                Some(permit) => return permit,
                None => tokio::time::sleep(RETRY).await,
            }
        }
    }
}

impl Permit {
    fn standing(&self) -> MutexGuard<'_, Standing> {
        self.standing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The lowest gives way first, and `None` not at all.
    fn rank(&self, now: Instant) -> Option<(u8, Instant)> {
        match *self.standing() {
            Standing::Arrived(at) if at + GRACE <= now => Some((0, at)),
            Standing::Spoke(at) if at + GRACE <= now => Some((1, at)),
            Standing::Arrived(at) => Some((2, at)),
            Standing::Spoke(_) | Standing::Kept => None,
        }
    }

    /// It has just sent something whole, or been answered.
    pub fn refresh(&self) {
        *self.standing() = Standing::Spoke(Instant::now());
    }

    /// It gives way to nobody, until it is refreshed.
    pub fn keep(&self) {
        *self.standing() = Standing::Kept;
    }

    /// Resolves when the connection is to be closed.
    pub async fn displaced(&self) {
        self.displaced.notified().await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_silent_give_way_then_the_idle_then_newcomers_and_never_the_busy() {
        let mut limiter = ConnectionLimiter::new(6);
        let [kept, answered, lately, long_ago] = [(); 4].map(|()| limiter.enter().unwrap());
        kept.keep();
        long_ago.refresh();
        tokio::time::sleep(GRACE).await;
        lately.refresh();
        let silent = limiter.enter().unwrap();
        tokio::time::sleep(GRACE).await;
        answered.refresh();
        let (newcomer, mut others) = (limiter.enter().unwrap(), Vec::new());
        for next in [&silent, &long_ago, &lately, &newcomer] {
            assert!(next.displaced().now_or_never().is_none());
            others.extend(limiter.enter().inspect(|permit| permit.keep()));
            assert!(next.displaced().now_or_never().is_some());
        }
        assert!(limiter.enter().is_none());
        drop(kept);
        assert!(limiter.enter().is_some() && answered.displaced().now_or_never().is_none());
    }
}
