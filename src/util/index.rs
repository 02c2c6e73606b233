//! A sharded hash map, for holding millions of entries on a thread that must not pause.
//!
//! An ordinary hash map moves all its entries at once when it grows, which would hold up signalling.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use foldhash::HashMap;
use foldhash::quality::RandomState;

const SHARDS: usize = 32;
/// The number of entries that the small map takes before the shards are used.
const SMALL_CAPACITY: usize = 128;

/// A hash map that is split into 32 shards, so that each rehash moves only a small share of the entries.
pub struct Index<K, V> {
    /// A single map that is filled before the shards. Spread over all the shards, a few entries would not
    /// stay in the processor's cache.
    small: HashMap<K, V>,
    shards: Box<[HashMap<K, V>]>,
    /// Hashes a key to choose its shard.
    shard_hasher: RandomState,
    /// The number of entries in all the shards together, which excludes the small map.
    len_in_shards: usize,
}

impl<K, V> Default for Index<K, V> {
    fn default() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| HashMap::default()).collect(),
            shard_hasher: RandomState::default(),
            small: HashMap::default(),
            len_in_shards: 0,
        }
    }
}

impl<K: Hash + Eq, V> Index<K, V> {
    /// Returns the number of the shard that `key` belongs in.
    ///
    /// The shards deliberately get unequal shares of the keys, from 0.5 to 1.5 times the average. With
    /// equal shares they would all fill up and rehash at the same time.
    fn shard_of(&self, key: &(impl Hash + ?Sized)) -> usize {
        let hash = self.shard_hasher.hash_one(key);
        let first = hash as usize % SHARDS;
        let second = (hash >> 32) as usize % SHARDS;
        if hash >> 63 == 0 { first } else { first.max(second) }
    }

    /// Returns the shard to search for a key that is not in the small map. Returns `None`, without hashing
    /// the key, if all the shards are empty.
    fn shard_to_search(&self, key: &(impl Hash + ?Sized)) -> Option<usize> {
        (self.len_in_shards > 0).then(|| self.shard_of(key))
    }

    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.small.get(key).or_else(|| self.shards[self.shard_to_search(key)?].get(key))
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let shard = self.shard_to_search(key);
        self.small.get_mut(key).or_else(|| self.shards[shard?].get_mut(key))
    }

    pub fn contains_key<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.get(key).is_some()
    }

    /// Stores a value, and returns the key's previous value if it had any.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        if let Some(existing) = self.get_mut(&key) {
            return Some(std::mem::replace(existing, value));
        }
        if self.small.len() < SMALL_CAPACITY {
            return self.small.insert(key, value);
        }
        self.len_in_shards += 1;
        self.shards[self.shard_of(&key)].insert(key, value)
    }

    pub fn remove<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.small.remove(key).or_else(|| {
            let shard = self.shard_to_search(key)?;
            self.shards[shard].remove(key).inspect(|_| self.len_in_shards -= 1)
        })
    }

    pub fn len(&self) -> usize {
        self.small.len() + self.len_in_shards
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_a_map_that_never_grows_by_much_at_once() {
        let mut index = Index::default();
        for key in 0..50_000u64 {
            assert_eq!(index.insert(key, key), None);
        }
        // A single map would double in size somewhere in this range, and so allocate more than is allowed.
        for start in (50_000..200_000).step_by(1000) {
            let grown = allocation_counter::measure(|| {
                for key in start..start + 1000 {
                    index.insert(key, key);
                }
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
