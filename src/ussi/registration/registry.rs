//! Every binding, found by any of its names. Times are microseconds since 1970.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use smallvec::{SmallVec, smallvec};

use super::Binding;
use super::binding::{names_of, number_in};
use super::update::MAX_CONTACTS;
use crate::ussd::{Msisdn, Subscriber};
use crate::util::index::Index;
use crate::util::table::Table;

pub const SECOND: i64 = 1_000_000;
/// How long a binding that has left is remembered.
const AFTERLIFE: i64 = 60 * SECOND;
/// Keeps one sweep from holding up signalling.
const MAX_SWEEP: usize = 20_000;
/// Past this many under one name, those that have left included, the first to expire gives way.
const MAX_PER_NAME: usize = 4 * MAX_CONTACTS;

slotmap::new_key_type! { pub struct BindingKey; }

pub struct Registry {
    bindings: Table<BindingKey, Binding>,
    /// By the hash of a name, which takes a fraction of the memory that the name would.
    by_name: Index<u64, SmallVec<[BindingKey; 2]>>,
    hasher: RandomState,
    by_expiry: BTreeSet<(i64, BindingKey)>,
    capacity: usize,
    /// Contacts that found no room.
    pub overflow: u64,
}

fn numbers_of(bindings: &[&Binding]) -> impl Iterator<Item = Msisdn> {
    bindings.iter().flat_map(|binding| binding.names()).filter_map(number_in)
}

/// Whether the bindings have numbers, and `number` is not among them.
fn disown(bindings: &[&Binding], number: Msisdn) -> bool {
    let mut numbers = numbers_of(bindings).peekable();
    numbers.peek().is_some() && numbers.all(|own| own != number)
}

impl Registry {
    pub fn new(capacity: usize) -> Self {
        Self {
            bindings: Table::default(),
            by_name: Index::default(),
            hasher: RandomState::new(),
            by_expiry: BTreeSet::new(),
            capacity,
            overflow: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.bindings.len()
    }

    pub fn get(&self, key: BindingKey) -> Option<&Binding> {
        self.bindings.get(key)
    }

    pub(super) fn entries<'a>(&'a self, name: &str) -> impl Iterator<Item = (BindingKey, &'a Binding)> {
        let keys = self.by_name.get(&self.hasher.hash_one(name)).into_iter().flatten();
        keys.filter_map(|key| Some((*key, self.bindings.get(*key)?)))
            .filter(move |(_, binding)| binding.has_name(name))
    }

    /// The live contacts that a request to `name` reaches.
    pub fn named<'a>(&'a self, now: i64, name: &str) -> impl Iterator<Item = &'a Binding> {
        self.entries(name).map(|(_, binding)| binding).filter(move |binding| binding.expires_at > now)
    }

    /// By the most exact name that is registered. A contact that has another IMSI, or only other
    /// numbers, is someone else's, whatever name it shares.
    pub fn find(&self, now: i64, subscriber: &Subscriber) -> Vec<&Binding> {
        if self.bindings.len() == 0 {
            return Vec::new();
        }
        let fits = |binding: &&Binding| !binding.contradicts(subscriber);
        let mut found =
            names_of(subscriber).map(|name| self.named(now, &name).filter(fits).collect::<Vec<_>>());
        found.find(|bindings| !bindings.is_empty()).unwrap_or_default()
    }

    /// Adds what registrations say of `subscriber`, where they agree. Devices that share a number
    /// have an IMSI each.
    pub fn complete(&self, now: i64, subscriber: &Subscriber) -> Subscriber {
        fn agreed<T: PartialEq>(mut values: impl Iterator<Item = T>) -> Option<T> {
            values.next().filter(|first| values.all(|value| value == *first))
        }
        let mut bindings = self.find(now, subscriber);
        // A name that we have not seen registered may be a second device on the number.
        if subscriber.has_own_name() {
            bindings.retain(|binding| binding.has_name(&subscriber.uri));
        }
        let registered = match subscriber.msisdn {
            None => agreed(bindings.iter().filter_map(|binding| binding.msisdn())),
            // The registration may spell the same number with its +.
            Some(own) if subscriber.is_number_inferred && disown(&bindings, own) => {
                numbers_of(&bindings).find(|stated| stated.is_misread_as(own))
            }
            Some(_) => None,
        };
        // One subscriber's IMSI must never travel with another's number.
        let is_theirs = registered.or(subscriber.msisdn).is_none_or(|number| !disown(&bindings, number));
        Subscriber {
            uri: agreed(bindings.iter().filter_map(|binding| binding.sip_names().next()))
                .unwrap_or(&subscriber.uri)
                .to_owned(),
            msisdn: registered.or(subscriber.msisdn),
            is_number_inferred: subscriber.is_number_inferred && registered.is_none(),
            imsi: subscriber
                .imsi
                .or(agreed(bindings.iter().filter_map(|binding| binding.imsi())).filter(|_| is_theirs)),
        }
    }

    /// Whether the subscriber is registered, and only with other numbers.
    pub fn disowns_number(&self, now: i64, subscriber: &Subscriber) -> bool {
        subscriber.msisdn.is_some_and(|number| disown(&self.find(now, subscriber), number))
    }

    /// What a subscriber's dialogue is filed under, the same whichever of their numbers names them.
    pub fn key(&self, now: i64, subscriber: &Subscriber) -> String {
        let bindings = self.find(now, subscriber);
        if bindings.is_empty() {
            return subscriber.name();
        }
        let first_number =
            bindings.iter().filter_map(|binding| binding.msisdn()).min_by(|a, b| a.digits().cmp(b.digits()));
        first_number.map_or_else(|| self.complete(now, subscriber).name(), |number| number.to_string())
    }

    /// Sets [`Binding::absent_until`] for the contacts of `name` that `is_meant` picks.
    pub fn set_absent(&mut self, name: &str, until: i64, is_meant: impl Fn(&Binding) -> bool) {
        let meant = self.entries(name).filter(|(_, binding)| is_meant(binding));
        for key in meant.map(|(key, _)| key).collect::<SmallVec<[BindingKey; 4]>>() {
            if let Some(binding) = self.bindings.get_mut(key) {
                binding.absent_until = until;
            }
        }
    }

    /// Takes a binding in, unless a later version of it is here or there is no room.
    pub fn put(&mut self, now: i64, binding: Binding) -> Option<BindingKey> {
        let same = self
            .entries(&binding.identity)
            .find(|(_, known)| known.identity == binding.identity && known.contact == binding.contact);
        match same.map(|(key, known)| (key, known.updated_at)) {
            Some((_, updated_at)) if updated_at >= binding.updated_at => return None,
            Some((key, _)) => self.remove(key),
            None if self.bindings.len() >= self.capacity => match self.by_expiry.first() {
                Some(&(expires_at, key)) if expires_at <= now => self.remove(key),
                _ => {
                    self.overflow += u64::from(binding.expires_at > now);
                    return None;
                }
            },
            None => {}
        }
        let hashes: SmallVec<[u64; 8]> = binding.names().map(|name| self.hasher.hash_one(name)).collect();
        for hash in &hashes {
            let crowd =
                self.by_name.get(hash).filter(|keys| keys.len() >= MAX_PER_NAME).into_iter().flatten();
            let expiry = |key: &BindingKey| self.bindings.get(*key).map(|known| known.expires_at);
            crowd.copied().min_by_key(expiry).into_iter().for_each(|key| self.remove(key));
        }
        let expires_at = binding.expires_at;
        let key = self.bindings.insert(binding);
        self.by_expiry.insert((expires_at, key));
        for hash in hashes {
            match self.by_name.get_mut(&hash) {
                Some(keys) => keys.push(key),
                None => drop(self.by_name.insert(hash, smallvec![key])),
            }
        }
        Some(key)
    }

    fn remove(&mut self, key: BindingKey) {
        let Some(binding) = self.bindings.remove(key) else { return };
        self.by_expiry.remove(&(binding.expires_at, key));
        for hash in binding.names().map(|name| self.hasher.hash_one(name)) {
            let Some(keys) = self.by_name.get_mut(&hash) else { continue };
            keys.retain(|other| *other != key);
            if keys.is_empty() {
                self.by_name.remove(&hash);
            }
        }
    }

    /// Frees what expired a while ago. Lookups pass over it from the moment that it expires.
    pub fn sweep(&mut self, now: i64) {
        for _ in 0..MAX_SWEEP {
            let Some(&(_, key)) =
                self.by_expiry.first().filter(|(expires_at, _)| expires_at + AFTERLIFE <= now)
            else {
                return;
            };
            self.remove(key);
        }
    }

    /// Takes in bindings that have changed, and returns them as they are to be stored.
    pub fn revise(&mut self, now: i64, mut changed: Vec<Binding>) -> Vec<Binding> {
        for binding in &mut changed {
            // The clock may have been put back, and the store keeps only what is later.
            let versions =
                self.entries(&binding.identity).filter(|(_, known)| known.contact == binding.contact);
            binding.updated_at = versions.map(|(_, known)| known.updated_at + 1).fold(now, i64::max);
            binding.absent_until = 0;
            self.put(now, binding.clone());
        }
        changed
    }
}
