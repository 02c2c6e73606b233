//! A map that forgets an entry after a fixed time, or earlier when it is full.

use std::collections::VecDeque;
use std::hash::Hash;
use std::time::{Duration, Instant};

use crate::util::index::Index;

const CAPACITY: usize = crate::util::bound::scaled(1_000_000, 100_000);

pub struct Cache<K, V> {
    lifetime: Duration,
    entries: Index<K, (V, Instant)>,
    order: VecDeque<(K, Instant)>,
}

impl<K: Clone + Eq + Hash, V: Clone> Cache<K, V> {
    pub fn new(lifetime: Duration) -> Self {
        Self { lifetime, entries: Index::default(), order: VecDeque::new() }
    }

    pub fn get(&self, now: Instant, key: K) -> Option<V> {
        self.entries.get(&key).filter(|(_, until)| now < *until).map(|(value, _)| value.clone())
    }

    pub fn insert(&mut self, now: Instant, key: K, value: V) {
        let mut count = self.order.len();
        while let Some((oldest, until)) =
            self.order.pop_front_if(|(_, until)| *until <= now || count >= CAPACITY)
        {
            count -= 1;
            if self.entries.get(&oldest).is_some_and(|(_, current)| *current == until) {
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
            let (mut cache, now) = (Cache::new(Duration::from_secs(60)), Instant::now());
            (0..5 * CAPACITY).for_each(|key| cache.insert(now, key, ()));
            assert_eq!([4 * CAPACITY - 1, 4 * CAPACITY].map(|key| cache.get(now, key)), [None, Some(())]);
            assert_eq!(cache.get(now + Duration::from_secs(60), 4 * CAPACITY), None);
        });
    }
}
