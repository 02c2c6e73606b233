//! A table of state machines, each with at most one deadline.

use std::collections::BTreeSet;
use std::time::Instant;

use slotmap::{Key, SlotMap};

/// The configuration may allow far more entries than will ever come.
const MAX_RESERVED: usize = 1 << 21;

/// Keys carry a generation, so a late event for a removed entry never reaches its successor.
pub struct Table<K: Key, V> {
    /// Boxed, so that growing moves little.
    entries: SlotMap<K, Box<Entry<V>>>,
    deadlines: BTreeSet<(Instant, K)>,
}

struct Entry<V> {
    value: V,
    deadline: Option<Instant>,
}

impl<K: Key, V> Default for Table<K, V> {
    fn default() -> Self {
        Self { entries: SlotMap::with_key(), deadlines: BTreeSet::new() }
    }
}

impl<K: Key, V> Table<K, V> {
    /// So that it need not grow while it is in use. Memory is taken up only as entries come.
    pub fn reserve(&mut self, entries: usize) {
        self.entries.reserve(entries.min(MAX_RESERVED));
    }

    pub fn insert(&mut self, value: V) -> K {
        self.insert_with_key(|_| value)
    }

    pub fn insert_with_key(&mut self, value: impl FnOnce(K) -> V) -> K {
        self.entries.insert_with_key(|key| Box::new(Entry { value: value(key), deadline: None }))
    }

    pub fn get(&self, key: K) -> Option<&V> {
        self.entries.get(key).map(|entry| &entry.value)
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|entry| &mut entry.value)
    }

    pub fn remove(&mut self, key: K) -> Option<V> {
        self.set_deadline(key, None);
        self.entries.remove(key).map(|entry| entry.value)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, &V)> {
        self.entries.iter().map(|(key, entry)| (key, &entry.value))
    }

    /// Replaces the entry's deadline.
    pub fn set_deadline(&mut self, key: K, deadline: impl Into<Option<Instant>>) {
        let Some(entry) = self.entries.get_mut(key) else { return };
        let deadline = deadline.into();
        if let Some(old) = std::mem::replace(&mut entry.deadline, deadline) {
            self.deadlines.remove(&(old, key));
        }
        if let Some(new) = deadline {
            self.deadlines.insert((new, key));
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    /// Clears one deadline that has passed and names its entry, which stays in the table.
    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        let &(_, key) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now)?;
        self.set_deadline(key, None);
        Some(key)
    }
}

pub fn earliest<const N: usize>(deadlines: [Option<Instant>; N]) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}
