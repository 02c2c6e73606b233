//! A map that forgets an entry after a fixed time, or earlier when it is full.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::time::{Duration, Instant};

use crate::util::index::Index;

/// The most keys that a cache remembers. A further key evicts the one that was stored longest ago.
const CAPACITY: usize = crate::util::bound::scaled(1_000_000, 100_000);

/// A map whose entries all expire after the same lifetime. Expired entries are freed during insertions, so
/// the cache needs no timer.
pub struct Cache<K, V> {
    lifetime: Duration,
    entries: Index<K, Entry<V>>,
    /// The key of each entry, by the number of its latest insertion.
    order: BTreeMap<u64, K>,
    /// How many insertions there have been.
    insertions: u64,
}

struct Entry<V> {
    value: V,
    expires_at: Instant,
    /// The entry's place in [`Cache::order`].
    insertion: u64,
}

impl<K: Clone + Eq + Hash, V: Clone> Cache<K, V> {
    pub fn new(lifetime: Duration) -> Self {
        Self { lifetime, entries: Index::default(), order: BTreeMap::new(), insertions: 0 }
    }

    /// Returns a copy of the key's value, unless the value has expired.
    pub fn get(&self, now: Instant, key: K) -> Option<V> {
        self.entries.get(&key).filter(|entry| now < entry.expires_at).map(|entry| entry.value.clone())
    }

    /// Stores a value for one lifetime from `now`. Also removes the expired entries, and the oldest entry
    /// if the cache is full.
    pub fn insert(&mut self, now: Instant, key: K, value: V) {
        self.insertions += 1;
        let entry = Entry { value, expires_at: now + self.lifetime, insertion: self.insertions };
        if let Some(replaced) = self.entries.insert(key.clone(), entry) {
            self.order.remove(&replaced.insertion);
        }
        self.order.insert(self.insertions, key);
        while let Some(oldest) = self.order.first_entry()
            && (self.entries.len() > CAPACITY
                || self.entries.get(oldest.get()).is_none_or(|entry| entry.expires_at <= now))
        {
            self.entries.remove(&oldest.remove());
        }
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

    #[test]
    fn a_key_that_is_stored_again_takes_no_more_room_and_evicts_nothing() {
        within_mib(1, || {
            let mut cache = Cache::new(Duration::from_secs(60));
            let now = Instant::now();
            cache.insert(now, "ada", 0);
            for value in 1..=CAPACITY {
                cache.insert(now, "bob", value);
            }
            assert_eq!(["ada", "bob"].map(|key| cache.get(now, key)), [Some(0), Some(CAPACITY)]);
        });
    }

    #[test]
    fn an_entry_is_freed_one_lifetime_after_it_was_last_stored() {
        let mut cache = Cache::new(Duration::from_secs(60));
        let start = Instant::now();
        for (seconds, key) in [(0, "ada"), (1, "bob"), (30, "ada"), (61, "eve")] {
            cache.insert(start + Duration::from_secs(seconds), key, ());
        }
        // Asking at the start shows whether an entry is still held, even if it has expired.
        assert_eq!(["ada", "bob", "eve"].map(|key| cache.get(start, key)), [Some(()), None, Some(())]);
    }
}
