//! Limits how many connections a listener holds open.
//!
//! Each connection holds a [`Permit`]. At the limit, a new connection evicts a connection that is doing
//! nothing, so slow or idle clients cannot lock others out. The limiter evicts the oldest connection of the
//! first of these groups that has any:
//!
//! 1. Connections that have sent no complete message, although their grace period is over.
//! 2. Connections that were last active longer ago than the grace period.
//! 3. New connections that have sent no complete message, and are still within their grace period.
//!
//! A connection that is protected, or was active within the grace period, is never evicted.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

/// The time that a new connection is given to send its first message, and that an active connection is
/// given for its response to be written.
const GRACE: Duration = Duration::from_secs(1);
/// How often [`ConnectionLimiter::acquire`] tries again while no connection can be evicted.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// Hands out at most `capacity` permits at a time, and evicts idle connections to make room.
pub struct ConnectionLimiter {
    capacity: usize,
    /// The permits that were handed out. Dropped permits are removed only when the list is full.
    permits: Vec<Weak<Permit>>,
}

/// What a connection last did, which decides whether and how soon it may be evicted.
#[derive(Clone, Copy)]
enum Activity {
    /// The connection was opened at this time, and has not sent a complete message yet.
    Connected(Instant),
    /// The connection last sent a complete message, or was answered, at this time.
    Active(Instant),
    /// The connection must not be evicted.
    Protected,
}

/// A connection's right to stay open. Dropping the permit frees its place in the limiter.
pub struct Permit {
    activity: Mutex<Activity>,
    /// Notified when the limiter gives this permit's place to a new connection.
    eviction: Notify,
}

impl ConnectionLimiter {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, permits: Vec::new() }
    }

    /// Returns a permit for a new connection, evicting another connection if the limiter is full. Returns
    /// `None` if the limiter is full and no connection can be evicted.
    pub fn try_acquire(&mut self) -> Option<Arc<Permit>> {
        let now = Instant::now();
        if self.permits.len() >= self.capacity {
            self.permits.retain(|permit| permit.strong_count() > 0);
        }
        if self.permits.len() >= self.capacity {
            let ranked = self
                .permits
                .iter()
                .zip(0..)
                .filter_map(|(permit, index)| Some((permit.upgrade()?.eviction_rank(now)?, index)));
            let (_, victim) = ranked.min()?;
            if let Some(permit) = self.permits.swap_remove(victim).upgrade() {
                permit.eviction.notify_one();
            }
        }
        let permit = Arc::new(Permit { activity: Activity::Connected(now).into(), eviction: Notify::new() });
        self.permits.push(Arc::downgrade(&permit));
        Some(permit)
    }

    /// Returns a permit for a new connection, waiting until a place is free or a connection can be evicted.
    ///
    /// A full limiter first yields, so that the connections already accepted can read. Otherwise a burst of
    /// new connections could evict a connection whose request is waiting in its socket.
    pub async fn acquire(&mut self) -> Arc<Permit> {
        if self.permits.len() >= self.capacity {
            tokio::task::yield_now().await;
        }
        loop {
            match self.try_acquire() {
                Some(permit) => return permit,
                None => tokio::time::sleep(RETRY_INTERVAL).await,
            }
        }
    }
}

impl Permit {
    fn activity(&self) -> MutexGuard<'_, Activity> {
        self.activity.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns this connection's position in the order of eviction, where the lowest is evicted first.
    /// Returns `None` if the connection must not be evicted.
    fn eviction_rank(&self, now: Instant) -> Option<(u8, Instant)> {
        match *self.activity() {
            Activity::Connected(at) if at + GRACE <= now => Some((0, at)),
            Activity::Active(at) if at + GRACE <= now => Some((1, at)),
            Activity::Connected(at) => Some((2, at)),
            Activity::Active(_) | Activity::Protected => None,
        }
    }

    /// Records that the connection has just sent a complete message or been answered. This ends any
    /// protection from [`Self::protect`].
    pub fn mark_active(&self) {
        *self.activity() = Activity::Active(Instant::now());
    }

    /// Protects the connection from eviction until [`Self::mark_active`] is next called.
    pub fn protect(&self) {
        *self.activity() = Activity::Protected;
    }

    /// Waits until the limiter evicts this connection. The caller must then close the connection.
    pub async fn evicted(&self) {
        self.eviction.notified().await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_silent_give_way_then_the_idle_then_newcomers_and_never_the_busy() {
        let mut limiter = ConnectionLimiter::new(6);
        let [protected, answered, active_lately, active_long_ago] =
            [(); 4].map(|()| limiter.try_acquire().unwrap());
        protected.protect();
        active_long_ago.mark_active();
        tokio::time::sleep(GRACE).await;
        active_lately.mark_active();
        let silent = limiter.try_acquire().unwrap();
        tokio::time::sleep(GRACE).await;
        answered.mark_active();
        let newcomer = limiter.try_acquire().unwrap();
        let mut others = Vec::new();
        for next in [&silent, &active_long_ago, &active_lately, &newcomer] {
            assert!(next.evicted().now_or_never().is_none());
            others.extend(limiter.try_acquire().inspect(|permit| permit.protect()));
            assert!(next.evicted().now_or_never().is_some());
        }
        assert!(limiter.try_acquire().is_none());
        drop(protected);
        assert!(limiter.try_acquire().is_some() && answered.evicted().now_or_never().is_none());
    }
}
