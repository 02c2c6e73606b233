//! A hash map for millions of entries on a thread that must not pause.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use foldhash::HashMap;
use foldhash::quality::RandomState;

const PARTS: usize = 32;
const FEW: usize = 128;

/// A map that grows moves all its entries at once. This one is many, which each grow in their own time.
pub struct Index<K, V> {
    /// The first few, which would else be spread too thin to stay in the processor's cache.
    few: HashMap<K, V>,
    parts: Box<[HashMap<K, V>]>,
    chooser: RandomState,
    in_parts: usize,
}

impl<K, V> Default for Index<K, V> {
    fn default() -> Self {
        Self {
            parts: (0..PARTS).map(|_| HashMap::default()).collect(),
            chooser: RandomState::default(),
            few: HashMap::default(),
            in_parts: 0,
        }
    }
}

impl<K: Hash + Eq, V> Index<K, V> {
    /// Parts have unequal shares, from a half to one and a half, or they would all grow together.
    fn part_of(&self, key: &(impl Hash + ?Sized)) -> usize {
        let hash = self.chooser.hash_one(key);
        let (one, other) = (hash as usize % PARTS, (hash >> 32) as usize % PARTS);
        if hash >> 63 == 0 { one } else { one.max(other) }
    }

    /// The part to look in for a key that is not among the few.
    fn other_place(&self, key: &(impl Hash + ?Sized)) -> Option<usize> {
        (self.in_parts > 0).then(|| self.part_of(key))
    }

    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.few.get(key).or_else(|| self.parts[self.other_place(key)?].get(key))
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let place = self.other_place(key);
        self.few.get_mut(key).or_else(|| self.parts[place?].get_mut(key))
    }

    pub fn contains_key<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.get(key).is_some()
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        if let Some(known) = self.get_mut(&key) {
            return Some(std::mem::replace(known, value));
        }
        if self.few.len() < FEW {
            return self.few.insert(key, value);
        }
        self.in_parts += 1;
        self.parts[self.part_of(&key)].insert(key, value)
    }

    pub fn remove<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.few.remove(key).or_else(|| {
            let place = self.other_place(key)?;
            self.parts[place].remove(key).inspect(|_| self.in_parts -= 1)
        })
    }

    pub fn len(&self) -> usize {
        self.few.len() + self.in_parts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_a_map_that_never_grows_by_much_at_once() {
        let mut index = Index::default();
        (0..50_000u64).for_each(|key| assert_eq!(index.insert(key, key), None));
        // A single map would double somewhere on the way.
        for start in (50_000..200_000).step_by(1000) {
            let grown = allocation_counter::measure(|| {
                (start..start + 1000).for_each(|key| _ = index.insert(key, key))
            });
            assert!(grown.bytes_total < 12 * start, "{} bytes at {start}", grown.bytes_total);
        }
        assert_eq!((index.insert(7, 0), index.remove(&8), index.remove(&8)), (Some(7), Some(8), None));
        assert_eq!(
            (index.insert(999, 0), index.remove(&999), index.insert(999, 1)),
            (Some(999), Some(0), None)
        );
        assert_eq!((index.get(&7), index.get(&8), index.len()), (Some(&0), None, 199_999));
    }
}
