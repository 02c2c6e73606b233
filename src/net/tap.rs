//! A packet tap, which copies the messages that the server sends and receives for tracing.
//!
//! The code that owns a socket calls [`Tap::observe`] with each message. While the tap is on, a copy goes
//! into a bounded queue. If the queue is full the copy is dropped and counted, so tracing never delays
//! signalling.

use std::any::Any;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use tokio::sync::mpsc;

/// The most packets that can wait for the tap's reader.
const QUEUE_CAPACITY: usize = 4096;

/// The protocol of a captured message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Sip,
    M3ua,
    /// A call to the API.
    Http,
    /// A message of an HTTP, SMPP or GSUP application's leg, which is in [`Packet::draft`].
    Application,
}

/// One complete captured message, with its time and addresses.
#[derive(Clone)]
pub struct Packet {
    pub protocol: Protocol,
    /// The time of capture, measured from the Unix epoch.
    pub at: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub data: Vec<u8>,
    /// A message whose octets are written only after masking. Its type belongs to the back ends.
    pub draft: Option<Arc<dyn Any + Send + Sync>>,
}

/// Whether the server received a packet or sent it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketDirection {
    Received,
    Sent,
}

/// The receiving end of a tap's queue.
pub type PacketReceiver = mpsc::Receiver<(PacketDirection, Packet)>;

/// The state that all clones of a tap share.
struct Shared {
    is_on: AtomicBool,
    /// True if the tap can no longer be switched off.
    is_kept_on: AtomicBool,
    /// The number of messages that were left out of the trace.
    missed: AtomicU64,
    /// The value of [`Tap::complete_since`], in nanoseconds.
    complete_since: AtomicU64,
    packets: mpsc::Sender<(PacketDirection, Packet)>,
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// A cloneable handle through which sockets report their messages. `Tap::default()` has no queue and can
/// never be switched on.
#[derive(Clone, Default)]
pub struct Tap(Option<Arc<Shared>>);

impl Tap {
    /// Creates a tap that is switched off, and the receiver for its packets.
    pub fn new() -> (Self, PacketReceiver) {
        let (packets, receiver) = mpsc::channel(QUEUE_CAPACITY);
        let shared = Shared {
            is_on: false.into(),
            is_kept_on: false.into(),
            missed: 0.into(),
            complete_since: 0.into(),
            packets,
        };
        (Self(Some(Arc::new(shared))), receiver)
    }

    /// Switches capturing on or off, for all clones of this tap.
    pub fn set_on(&self, is_on: bool) {
        if let Some(shared) = &self.0 {
            let is_on = is_on || shared.is_kept_on.load(Ordering::Relaxed);
            if is_on != self.is_on() {
                self.note_gap();
            }
            shared.is_on.store(is_on, Ordering::Relaxed);
        }
    }

    /// Switches capturing on for good, for a reader that always wants it.
    pub fn keep_on(&self) {
        if let Some(shared) = &self.0 {
            shared.is_kept_on.store(true, Ordering::Relaxed);
        }
        self.set_on(true);
    }

    pub fn is_on(&self) -> bool {
        self.0.as_ref().is_some_and(|shared| shared.is_on.load(Ordering::Relaxed))
    }

    /// Queues a copy of a message if the tap is on. This never blocks: if the queue is full, the message is
    /// counted as missed.
    pub fn observe(
        &self,
        protocol: Protocol,
        direction: PacketDirection,
        local: SocketAddr,
        peer: SocketAddr,
        data: &[u8],
    ) {
        self.enqueue(direction, local, peer, |at, from, to| Packet {
            protocol,
            at,
            from,
            to,
            data: data.to_vec(),
            draft: None,
        });
    }

    /// Does what [`Self::observe`] does, for a message of an application's leg.
    pub fn observe_application(
        &self,
        direction: PacketDirection,
        local: SocketAddr,
        peer: SocketAddr,
        draft: Arc<dyn Any + Send + Sync>,
    ) {
        let protocol = Protocol::Application;
        self.enqueue(direction, local, peer, |at, from, to| Packet {
            protocol,
            at,
            from,
            to,
            data: Vec::new(),
            draft: Some(draft),
        });
    }

    /// Queues the packet that `make` makes of the time, the sender and the recipient, if the tap is on.
    fn enqueue(
        &self,
        direction: PacketDirection,
        local: SocketAddr,
        peer: SocketAddr,
        make: impl FnOnce(Duration, SocketAddr, SocketAddr) -> Packet,
    ) {
        let Some(shared) = self.0.as_ref().filter(|_| self.is_on()) else { return };
        let (from, to) = match direction {
            PacketDirection::Sent => (local, peer),
            PacketDirection::Received => (peer, local),
        };
        if shared.packets.try_send((direction, make(unix_time(), from, to))).is_err() {
            self.count_missed();
        }
    }

    /// Counts one message that was left out of the trace.
    pub fn count_missed(&self) {
        if let Some(shared) = &self.0 {
            shared.missed.fetch_add(1, Ordering::Relaxed);
            self.note_gap();
        }
    }

    /// Notes that the reader may not have seen all the messages up to now.
    pub fn note_gap(&self) {
        if let Some(shared) = &self.0 {
            shared.complete_since.store(unix_time().as_nanos() as u64, Ordering::Relaxed);
        }
    }

    /// Returns the time since which the tap has been on and no message has been missed, measured from the Unix
    /// epoch. The trace of a dialogue that began earlier may lack some of its messages.
    pub fn complete_since(&self) -> Duration {
        Duration::from_nanos(
            self.0.as_ref().map_or(0, |shared| shared.complete_since.load(Ordering::Relaxed)),
        )
    }

    /// Returns how many messages have been left out of the trace.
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
            let (tap, _unread) = Tap::new();
            let address = SocketAddr::from(([127, 0, 0, 1], 9));
            tap.set_on(true);
            for _ in 0..10_000 {
                tap.observe(Protocol::Sip, PacketDirection::Sent, address, address, &[0; 1000]);
            }
            assert_eq!(tap.missed(), 10_000 - 4096);
        });
    }
}
