//! The WDP source ports that keep a subscriber's conversations apart (6.6).
//!
//! `source_port` itself is used for pushes, and dialled conversations take the ports after it. A datagram for
//! a port in that range is therefore always a reply. If the port's conversation is not in progress, the reply
//! is late, and even a server that never saw the conversation can tell.

use std::time::{Duration, Instant};

use crate::util::cache::Cache;

const FIRST_DYNAMIC_PORT: u16 = 49152;
/// How many ports a range has: as many as the dynamic ports, less one port for pushes.
const PORT_COUNT: u16 = u16::MAX - FIRST_DYNAMIC_PORT;
/// How long a subscriber's last port is remembered. It is longer than a conversation and its late replies.
const LAST_PORT_LIFETIME: Duration = Duration::from_secs(3600);

/// The source ports of one back end's dialled conversations. After 65535, the range continues from 49152.
#[derive(Clone, Copy)]
pub struct PortRange {
    /// The port just before the range, which is `source_port`.
    pub after: u16,
}

impl PortRange {
    /// Returns the port at `index`, which must be below [`PORT_COUNT`].
    fn nth(self, index: u16) -> u16 {
        let port = self.after.wrapping_add(1 + index);
        if port > self.after { port } else { FIRST_DYNAMIC_PORT + port }
    }

    pub fn contains(self, port: u16) -> bool {
        if port > self.after {
            port - self.after <= PORT_COUNT
        } else {
            (FIRST_DYNAMIC_PORT..self.after).contains(&port)
        }
    }
}

/// Gives each subscriber the ports in sequence, so that a port is reused only after 16,383 conversations.
pub struct PortAllocator {
    /// The index in the range of each subscriber's latest port.
    last_index: Cache<String, u16>,
    /// The index at which the sequence starts for the next subscriber who is not in `last_index`.
    next_start: u16,
}

impl PortAllocator {
    /// Creates an allocator whose first index is `start`. That should be random, so that a server does not
    /// repeat the ports that a peer uses, or that it used itself before a restart.
    pub fn new(start: u16) -> Self {
        Self { last_index: Cache::new(LAST_PORT_LIFETIME), next_start: start % PORT_COUNT }
    }

    /// Returns the source port for the subscriber's next conversation.
    pub fn allocate(&mut self, now: Instant, subscriber: String, range: PortRange) -> u16 {
        let index = self
            .last_index
            .get(now, subscriber.clone())
            .map_or(self.next_start, |last| (last + 1) % PORT_COUNT);
        self.next_start = (self.next_start + 1) % PORT_COUNT;
        self.last_index.insert(now, subscriber, index);
        range.nth(index)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_subscriber_gets_every_port_of_the_range_before_any_comes_again() {
        for (after, expected) in [
            (49152, BTreeSet::from_iter(49153..=65535)),
            (2000, BTreeSet::from_iter(2001..=18383)),
            (60000, (49152..=59999).chain(60001..=65535).collect()),
            (65535, BTreeSet::from_iter(49152..=65534)),
        ] {
            let range = PortRange { after };
            let mut allocator = PortAllocator::new(after);
            let now = Instant::now();
            let mut given = BTreeSet::new();
            for _ in 0..16383 {
                given.insert(allocator.allocate(now, "ada".to_owned(), range));
                // 16,383 is a multiple of three, so a counter that these three subscribers shared would give
                // Ada the same ports again.
                allocator.allocate(now, "bob".to_owned(), range);
                allocator.allocate(now, "eve".to_owned(), range);
            }
            assert!(given == expected, "after {after}");
            assert!((0..=u16::MAX).filter(|port| range.contains(*port)).eq(expected), "after {after}");
        }
    }
}
