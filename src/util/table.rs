//! A table of state machines, each with at most one deadline.

use std::collections::BTreeSet;
use std::time::Instant;

use slotmap::{Key, SlotMap};

/// The most entries for which a table reserves room in advance. The configuration may allow far more
/// entries than will ever exist.
const MAX_RESERVED: usize = 1 << 21;

/// Stores values under generated keys, and keeps their deadlines in order.
///
/// Each key carries a generation number, so a late event for a removed entry never reaches a newer entry in
/// the same slot.
pub struct Table<K: Key, V> {
    /// The entries are boxed, so that only pointers move when the table grows.
    entries: SlotMap<K, Box<Entry<V>>>,
    /// The deadline and key of each entry that has a deadline, earliest first.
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
    /// Reserves room for `entries` more entries, so that the table need not grow under load. The reserved
    /// room takes up physical memory only as it is filled.
    pub fn reserve(&mut self, entries: usize) {
        self.entries.reserve(entries.min(MAX_RESERVED));
    }

    pub fn insert(&mut self, value: V) -> K {
        self.insert_with_key(|_| value)
    }

    /// Inserts a value that is built from its own key, and returns the key.
    pub fn insert_with_key(&mut self, value: impl FnOnce(K) -> V) -> K {
        self.entries.insert_with_key(|key| Box::new(Entry { value: value(key), deadline: None }))
    }

    pub fn get(&self, key: K) -> Option<&V> {
        self.entries.get(key).map(|entry| &entry.value)
    }

    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|entry| &mut entry.value)
    }

    /// Removes an entry and cancels its deadline.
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

    /// Replaces an entry's deadline, or clears it if `deadline` is `None`. Does nothing if the entry is
    /// gone.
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

    /// Returns the deadline of one entry.
    pub fn deadline(&self, key: K) -> Option<Instant> {
        self.entries.get(key)?.deadline
    }

    /// Returns the earliest deadline of any entry.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    /// Clears the earliest deadline if it is due, and returns the key of its entry. The entry stays in the
    /// table.
    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        let &(_, key) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now)?;
        self.set_deadline(key, None);
        Some(key)
    }
}

/// Returns the earliest of the deadlines that are set.
pub fn earliest<const N: usize>(deadlines: [Option<Instant>; N]) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}
