//! A map that forgets an entry after a fixed time, or earlier when it is full.

use std::collections::VecDeque;
use std::hash::Hash;
use std::time::{Duration, Instant};

use crate::util::index::Index;

/// The most insertions that a cache remembers. A further insertion evicts the oldest.
const CAPACITY: usize = crate::util::bound::scaled(1_000_000, 100_000);

/// A map whose entries all expire after the same lifetime. Expired entries are freed during insertions, so
/// the cache needs no timer.
pub struct Cache<K, V> {
    lifetime: Duration,
    /// Each key's value and the time at which the value expires.
    entries: Index<K, (V, Instant)>,
    /// The key and expiry time of every insertion, oldest first.
    order: VecDeque<(K, Instant)>,
}

impl<K: Clone + Eq + Hash, V: Clone> Cache<K, V> {
    pub fn new(lifetime: Duration) -> Self {
        Self { lifetime, entries: Index::default(), order: VecDeque::new() }
    }

    /// Returns a copy of the key's value, unless the value has expired.
    pub fn get(&self, now: Instant, key: K) -> Option<V> {
        self.entries.get(&key).filter(|(_, expiry)| now < *expiry).map(|(value, _)| value.clone())
    }

    /// Stores a value for one lifetime from `now`. First removes the expired entries, and the oldest entry
    /// if the cache is full.
    pub fn insert(&mut self, now: Instant, key: K, value: V) {
        let mut count = self.order.len();
        while let Some((oldest, expiry)) =
            self.order.pop_front_if(|(_, expiry)| *expiry <= now || count >= CAPACITY)
        {
            count -= 1;
            // A key that was inserted again has a later expiry, and must stay.
            if self.entries.get(&oldest).is_some_and(|(_, current)| *current == expiry) {
                self.entries.remove(&oldest);
            }
        }
        self.entries.insert(key.clone(), (value, now + self.lifetime));
        self.order.push_back((key, now + self.lifetime));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::bound::within_mib;

    #[test]
    fn a_full_cache_forgets_its_oldest() {
        within_mib(24, || {
            let mut cache = Cache::new(Duration::from_secs(60));
            let now = Instant::now();
            for key in 0..5 * CAPACITY {
                cache.insert(now, key, ());
            }
            assert_eq!([4 * CAPACITY - 1, 4 * CAPACITY].map(|key| cache.get(now, key)), [None, Some(())]);
            assert_eq!(cache.get(now + Duration::from_secs(60), 4 * CAPACITY), None);
        });
    }
}
