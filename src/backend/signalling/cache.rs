use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::time::{Duration, Instant};

const CAPACITY: usize = 1_000_000;

/// Forgets an entry after a fixed time, or earlier when it is full.
pub struct Cache<K, V> {
    lifetime: Duration,
    entries: HashMap<K, (V, Instant)>,
    order: VecDeque<(K, Instant)>,
}

impl<K: Copy + Eq + Hash, V: Copy> Cache<K, V> {
    pub fn new(lifetime: Duration) -> Self {
        Self { lifetime, entries: HashMap::new(), order: VecDeque::new() }
    }

    pub fn get(&self, now: Instant, key: K) -> Option<V> {
        self.entries.get(&key).filter(|(_, until)| now < *until).map(|(value, _)| *value)
    }

    pub fn insert(&mut self, now: Instant, key: K, value: V) {
        while let Some(&(oldest, until)) =
            self.order.front().filter(|(_, until)| *until <= now || self.order.len() >= CAPACITY)
        {
            self.order.pop_front();
            if self.entries.get(&oldest).is_some_and(|(_, current)| *current == until) {
                self.entries.remove(&oldest);
            }
        }
        self.entries.insert(key, (value, now + self.lifetime));
        self.order.push_back((key, now + self.lifetime));
    }
}
