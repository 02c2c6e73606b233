//! The WDP source ports that keep a subscriber's conversations apart (6.6).
//!
//! `source_port` itself is left to pushes, and dialled conversations take the ports after it. A
//! datagram for one of those is therefore always a reply. If its conversation is not under way it is
//! late, and any server can tell so without having seen that conversation.

use std::time::{Duration, Instant};

use crate::util::cache::Cache;

const FIRST_DYNAMIC_PORT: u16 = 49152;
/// The dynamic ports, less the one that pushes have.
const COUNT: u16 = u16::MAX - FIRST_DYNAMIC_PORT;
/// How long a subscriber's last port is remembered. It outlasts a conversation and its replies.
const MEMORY: Duration = Duration::from_secs(3600);

/// The ports of one back end's dialled conversations. After 65535 they go on from 49152.
#[derive(Clone, Copy)]
pub struct PortRange {
    pub after: u16,
}

impl PortRange {
    fn nth(self, index: u16) -> u16 {
        let port = self.after.wrapping_add(1 + index);
        if port > self.after { port } else { FIRST_DYNAMIC_PORT + port }
    }

    pub fn contains(self, port: u16) -> bool {
        if port > self.after {
            port - self.after <= COUNT
        } else {
            (FIRST_DYNAMIC_PORT..self.after).contains(&port)
        }
    }
}

/// Gives each subscriber the ports in sequence, so that none comes again for 16,383 conversations.
pub struct PortAllocator {
    last: Cache<String, u16>,
    /// Where the next subscriber's sequence starts.
    next_start: u16,
}

impl PortAllocator {
    /// `start` should be random, so that a server does not repeat the ports of another, or its own from
    /// before a restart.
    pub fn new(start: u16) -> Self {
        Self { last: Cache::new(MEMORY), next_start: start % COUNT }
    }

    pub fn allocate(&mut self, now: Instant, subscriber: String, range: PortRange) -> u16 {
        let index = self.last.get(now, subscriber.clone()).map_or(self.next_start, |last| (last + 1) % COUNT);
        self.next_start = (self.next_start + 1) % COUNT;
        self.last.insert(now, subscriber, index);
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
                // With three to a round, one counter for all would repeat itself.
                allocator.allocate(now, "bob".to_owned(), range);
                allocator.allocate(now, "eve".to_owned(), range);
            }
            assert!(given == expected, "after {after}");
            assert!((0..=u16::MAX).filter(|port| range.contains(*port)).eq(expected), "after {after}");
        }
    }
}
