//! A way to watch what passes through the sockets.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use tokio::sync::mpsc;

const QUEUE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Sip,
    M3ua,
    Http,
}

/// One whole message.
#[derive(Clone)]
pub struct Packet {
    pub protocol: Protocol,
    /// Since 1970.
    pub at: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub data: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Received,
    Sent,
}

pub type Watched = mpsc::Receiver<(Way, Packet)>;

struct Shared {
    is_on: AtomicBool,
    missed: AtomicU64,
    packets: mpsc::Sender<(Way, Packet)>,
}

/// The default one can never be on.
#[derive(Clone, Default)]
pub struct Tap(Option<Arc<Shared>>);

impl Tap {
    /// It starts off.
    pub fn new() -> (Self, Watched) {
        let (packets, watched) = mpsc::channel(QUEUE);
        (Self(Some(Arc::new(Shared { is_on: false.into(), missed: 0.into(), packets }))), watched)
    }

    pub fn switch(&self, is_on: bool) {
        self.0.iter().for_each(|shared| shared.is_on.store(is_on, Ordering::Relaxed));
    }

    pub fn is_on(&self) -> bool {
        self.0.as_ref().is_some_and(|shared| shared.is_on.load(Ordering::Relaxed))
    }

    /// Never waits: a message that finds no room is only counted.
    pub fn observe(&self, protocol: Protocol, way: Way, own: SocketAddr, peer: SocketAddr, data: &[u8]) {
        let Some(shared) = self.0.as_ref().filter(|_| self.is_on()) else { return };
        let (from, to) = if way == Way::Sent { (own, peer) } else { (peer, own) };
        let at = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        if shared.packets.try_send((way, Packet { protocol, at, from, to, data: data.to_vec() })).is_err() {
            self.miss();
        }
    }

    pub fn miss(&self) {
        self.0.iter().for_each(|shared| _ = shared.missed.fetch_add(1, Ordering::Relaxed));
    }

    pub fn missed(&self) -> u64 {
        self.0.as_ref().map_or(0, |shared| shared.missed.load(Ordering::Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::bound::within_mib;

    #[test]
    fn what_finds_the_queue_full_is_only_counted() {
        within_mib(6, || {
            let ((tap, _unread), address) = (Tap::new(), SocketAddr::from(([127, 0, 0, 1], 9)));
            tap.switch(true);
            (0..10_000).for_each(|_| tap.observe(Protocol::Sip, Way::Sent, address, address, &[0; 1000]));
            assert_eq!(tap.missed(), 10_000 - 4096);
        });
    }
}
