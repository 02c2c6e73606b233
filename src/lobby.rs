//! Room for a listener's connections. When it is full, a new one takes the place of one that is
//! doing nothing, so slow and idle senders cannot keep anyone out.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// The lowest rank gives way first. Below this, a rank is the time of arrival.
const HAS_SPOKEN: u64 = 1 << 62;
const KEPT: u64 = u64::MAX;
const RETRY: Duration = Duration::from_millis(20);

pub struct Lobby {
    capacity: usize,
    opened: Instant,
    seats: Vec<Weak<Seat>>,
}

/// A connection's place, which is free again when this is dropped.
pub struct Seat {
    opened: Instant,
    rank: AtomicU64,
    displaced: Notify,
}

impl Lobby {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, opened: Instant::now(), seats: Vec::new() }
    }

    /// `None` if every seat is kept.
    pub fn enter(&mut self) -> Option<Arc<Seat>> {
        if self.seats.len() >= self.capacity {
            self.seats.retain(|seat| seat.strong_count() > 0);
        }
        if self.seats.len() >= self.capacity {
            let rank = |seat: &Weak<Seat>| seat.upgrade().map_or(0, |seat| seat.rank.load(Ordering::Relaxed));
            let (_, idlest) = self.seats.iter().map(rank).zip(0..).min().filter(|(rank, _)| *rank != KEPT)?;
            self.seats.swap_remove(idlest).upgrade().inspect(|seat| seat.displaced.notify_one());
        }
        let rank = AtomicU64::new(self.opened.elapsed().as_nanos() as u64);
        let seat = Arc::new(Seat { opened: self.opened, rank, displaced: Notify::new() });
        self.seats.push(Arc::downgrade(&seat));
        Some(seat)
    }

    /// Waits while every seat is kept. Connections that have arrived get to read first, or a burst
    /// of them could displace one whose request is already there.
    pub async fn queue(&mut self) -> Arc<Seat> {
        if self.seats.len() >= self.capacity {
            tokio::task::yield_now().await;
        }
        loop {
            match self.enter() {
                Some(seat) => return seat,
                None => tokio::time::sleep(RETRY).await,
            }
        }
    }
}

impl Seat {
    /// It has sent something whole, and now gives way only after those that have not, or not as lately.
    pub fn refresh(&self) {
        self.rank.store(HAS_SPOKEN + self.opened.elapsed().as_nanos() as u64, Ordering::Relaxed);
    }

    /// It gives way to nobody, until it is refreshed.
    pub fn keep(&self) {
        self.rank.store(KEPT, Ordering::Relaxed);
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

    #[test]
    fn the_silent_give_way_first_then_the_longest_idle_and_never_the_kept() {
        let mut lobby = Lobby::new(4);
        let [kept, lately, long_ago, silent] = [(); 4].map(|()| lobby.enter().unwrap());
        kept.keep();
        long_ago.refresh();
        std::thread::sleep(Duration::from_millis(1));
        lately.refresh();
        let mut newcomers = Vec::new();
        for next in [&silent, &long_ago, &lately] {
            assert!(next.displaced().now_or_never().is_none());
            newcomers.extend(lobby.enter().inspect(|seat| seat.keep()));
            assert!(next.displaced().now_or_never().is_some());
        }
        assert!(lobby.enter().is_none() && kept.displaced().now_or_never().is_none());
        drop(kept);
        assert!(lobby.enter().is_some());
    }
}
