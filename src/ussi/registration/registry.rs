//! The table of all bindings, in which a binding can be found by any of its names.
//!
//! Every time here is in microseconds since 1970. A binding is live until its `expires_at`.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{BuildHasher, RandomState};

use smallvec::{SmallVec, smallvec};

use super::Binding;
use super::binding::{names_of, number_in};
use super::update::MAX_CONTACTS;
use crate::ussd::{Msisdn, Subscriber};
use crate::util::index::Index;
use crate::util::table::Table;

/// One second, in microseconds.
pub const SECOND: i64 = 1_000_000;
/// How long a binding is kept after it has expired, so that an older copy from the store cannot bring it
/// back.
const EXPIRED_RETENTION: i64 = 60 * SECOND;
/// The most bindings that one sweep removes, so that a sweep does not hold up signalling.
const MAX_SWEEP: usize = 20_000;
/// The most bindings under one name, expired bindings included. To add another, the binding with the earliest
/// expiry is removed.
const MAX_PER_NAME: usize = 4 * MAX_CONTACTS;
/// How many of this server's latest changes are remembered for [`Registry::take_recent`].
const MAX_RECENT: usize = crate::util::bound::scaled(50_000, 500);

slotmap::new_key_type! {
    /// Identifies one version of a binding in the registry. A binding gets a new key each time that it
    /// changes.
    pub struct BindingKey;
}

/// All the bindings that this server knows, indexed by name and by expiry.
pub struct Registry {
    bindings: Table<BindingKey, Binding>,
    /// The bindings under the hash of each name. A hash takes a fraction of the memory that the name would.
    by_name: Index<u64, SmallVec<[BindingKey; 2]>>,
    hasher: RandomState,
    /// The bindings by their [`needed_until`].
    by_expiry: BTreeSet<(i64, BindingKey)>,
    /// The bindings that this server has changed most recently, oldest first.
    recent: VecDeque<BindingKey>,
    /// The most bindings that the registry holds.
    capacity: usize,
    /// How many live bindings have been dropped because the registry was full.
    pub overflow: u64,
}

/// Returns the time until which the registry must know a binding. A version that is dated in the future is
/// needed even after it has expired, because the next version must be dated later still.
fn needed_until(binding: &Binding) -> i64 {
    binding.expires_at.max(binding.updated_at)
}

fn numbers_of(bindings: &[&Binding]) -> impl Iterator<Item = Msisdn> {
    bindings.iter().flat_map(|binding| binding.names()).filter_map(number_in)
}

/// Whether the bindings have at least one number, and `number` is not among their numbers.
fn has_only_other_numbers(bindings: &[&Binding], number: Msisdn) -> bool {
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
            recent: VecDeque::new(),
            capacity,
            overflow: 0,
        }
    }

    /// The number of bindings, including expired bindings that have not yet been swept.
    pub fn len(&self) -> usize {
        self.bindings.len()
    }

    pub fn get(&self, key: BindingKey) -> Option<&Binding> {
        self.bindings.get(key)
    }

    /// Returns every binding that has `name`, whether it is live or expired, with its key.
    pub(super) fn entries<'a>(&'a self, name: &str) -> impl Iterator<Item = (BindingKey, &'a Binding)> {
        let keys = self.by_name.get(&self.hasher.hash_one(name)).into_iter().flatten();
        keys.filter_map(|key| Some((*key, self.bindings.get(*key)?)))
            .filter(move |(_, binding)| binding.has_name(name))
    }

    /// Returns the live bindings that have `name`. These are the contacts that a request to `name` reaches.
    pub fn live<'a>(&'a self, now: i64, name: &str) -> impl Iterator<Item = &'a Binding> {
        self.entries(name).map(|(_, binding)| binding).filter(move |binding| binding.expires_at > now)
    }

    /// Returns the subscriber's live bindings, under the most specific of their names that has any.
    ///
    /// A binding that [contradicts](Binding::contradicts) the subscriber is left out, whichever name it
    /// shares with them.
    pub fn find(&self, now: i64, subscriber: &Subscriber) -> Vec<&Binding> {
        if self.bindings.len() == 0 {
            return Vec::new();
        }
        let fits = |binding: &&Binding| !binding.contradicts(subscriber);
        let mut found =
            names_of(subscriber).map(|name| self.live(now, &name).filter(fits).collect::<Vec<_>>());
        found.find(|bindings| !bindings.is_empty()).unwrap_or_default()
    }

    /// Returns `subscriber` with the default identity, the number and the IMSI that their bindings give.
    ///
    /// A value is taken only if the bindings agree on it. For example, devices that share a number each have
    /// their own IMSI.
    pub fn complete(&self, now: i64, subscriber: &Subscriber) -> Subscriber {
        /// Returns the first value, if all the values are equal.
        fn unanimous<T: PartialEq>(mut values: impl Iterator<Item = T>) -> Option<T> {
            values.next().filter(|first| values.all(|value| value == *first))
        }
        let mut bindings = self.find(now, subscriber);
        // A SIP URI that is not registered here may belong to a second device with the same number. It must
        // not be given the first device's identities.
        if subscriber.has_own_name() {
            bindings.retain(|binding| binding.has_name(&subscriber.uri));
        }
        let registered = match subscriber.msisdn {
            None => unanimous(bindings.iter().filter_map(|binding| binding.msisdn())),
            // The number came without a `+`, and the registration may have the same number in its full form.
            Some(own) if subscriber.is_number_inferred && has_only_other_numbers(&bindings, own) => {
                numbers_of(&bindings).find(|stated| stated.is_misread_as(own))
            }
            Some(_) => None,
        };
        // One subscriber's IMSI must never be paired with another subscriber's number.
        let is_imsi_theirs =
            registered.or(subscriber.msisdn).is_none_or(|number| !has_only_other_numbers(&bindings, number));
        Subscriber {
            uri: unanimous(bindings.iter().filter_map(|binding| binding.sip_names().next()))
                .unwrap_or(&subscriber.uri)
                .to_owned(),
            msisdn: registered.or(subscriber.msisdn),
            is_number_inferred: subscriber.is_number_inferred && registered.is_none(),
            imsi: subscriber
                .imsi
                .or(unanimous(bindings.iter().filter_map(|binding| binding.imsi()))
                    .filter(|_| is_imsi_theirs)),
        }
    }

    /// Whether the subscriber's bindings have numbers, none of which is `subscriber.msisdn`.
    pub fn is_registered_with_other_numbers(&self, now: i64, subscriber: &Subscriber) -> bool {
        subscriber.msisdn.is_some_and(|number| has_only_other_numbers(&self.find(now, subscriber), number))
    }

    /// Returns the key under which a subscriber's dialogue is indexed. It is the same whichever of the
    /// subscriber's numbers names them.
    pub fn subscriber_key(&self, now: i64, subscriber: &Subscriber) -> String {
        let bindings = self.find(now, subscriber);
        if bindings.is_empty() {
            return subscriber.name();
        }
        let first_number =
            bindings.iter().filter_map(|binding| binding.msisdn()).min_by(|a, b| a.digits().cmp(b.digits()));
        first_number.map_or_else(|| self.complete(now, subscriber).name(), |number| number.to_string())
    }

    /// Sets [`Binding::absent_until`] on each binding of `name` for which `is_selected` returns true.
    pub fn set_absent(&mut self, name: &str, until: i64, is_selected: impl Fn(&Binding) -> bool) {
        let selected = self.entries(name).filter(|(_, binding)| is_selected(binding));
        for key in selected.map(|(key, _)| key).collect::<SmallVec<[BindingKey; 4]>>() {
            if let Some(binding) = self.bindings.get_mut(key) {
                binding.absent_until = until;
            }
        }
    }

    /// Adds a binding, or replaces an earlier version of it. If the registry is full, an expired binding is
    /// removed to make room.
    ///
    /// Returns `None` if the registry already has this version or a later version, or if there is no room.
    pub fn put(&mut self, now: i64, mut binding: Binding) -> Option<BindingKey> {
        if binding.expires_at == binding.updated_at {
            binding.expires_at = 0;
        }
        let same = self
            .entries(&binding.identity)
            .find(|(_, known)| known.identity == binding.identity && known.contact == binding.contact);
        match same.map(|(key, known)| (key, known.updated_at)) {
            Some((_, updated_at)) if updated_at >= binding.updated_at => return None,
            Some((key, _)) => self.remove(key),
            None if self.bindings.len() >= self.capacity => match self.by_expiry.first() {
                Some(&(_, key)) if self.get(key).is_some_and(|first| first.expires_at <= now) => {
                    self.remove(key)
                }
                _ => {
                    self.overflow += u64::from(binding.expires_at > now);
                    return None;
                }
            },
            None => {}
        }
        let hashes: SmallVec<[u64; 8]> = binding.names().map(|name| self.hasher.hash_one(name)).collect();
        for hash in &hashes {
            let keys_if_full =
                self.by_name.get(hash).filter(|keys| keys.len() >= MAX_PER_NAME).into_iter().flatten();
            let expiry = |key: &BindingKey| self.bindings.get(*key).map(|known| known.expires_at);
            if let Some(key) = keys_if_full.copied().min_by_key(expiry) {
                self.remove(key);
            }
        }
        let until = needed_until(&binding);
        let key = self.bindings.insert(binding);
        self.by_expiry.insert((until, key));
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
        self.by_expiry.remove(&(needed_until(&binding), key));
        for hash in binding.names().map(|name| self.hasher.hash_one(name)) {
            let Some(keys) = self.by_name.get_mut(&hash) else { continue };
            keys.retain(|other| *other != key);
            if keys.is_empty() {
                self.by_name.remove(&hash);
            }
        }
    }

    /// Removes the bindings that expired at least [`EXPIRED_RETENTION`] ago. Lookups already skip a binding
    /// from the moment that it expires.
    pub fn sweep(&mut self, now: i64) {
        for _ in 0..MAX_SWEEP {
            let Some(&(_, key)) =
                self.by_expiry.first().filter(|(until, _)| until + EXPIRED_RETENTION <= now)
            else {
                return;
            };
            self.remove(key);
        }
    }

    /// Adds bindings that this server has changed, and returns them with a new `updated_at` for the store.
    pub fn commit(&mut self, now: i64, mut changed: Vec<Binding>) -> Vec<Binding> {
        for binding in &mut changed {
            // The store keeps only the latest version, so `updated_at` must grow even if the clock has been
            // put back.
            let versions =
                self.entries(&binding.identity).filter(|(_, known)| known.contact == binding.contact);
            binding.updated_at = versions.map(|(_, known)| known.updated_at + 1).fold(now, i64::max);
            if binding.expires_at <= now {
                binding.expires_at = binding.updated_at;
            }
            binding.absent_until = 0;
            if self.recent.len() == MAX_RECENT {
                self.recent.pop_front();
            }
            let key = self.put(now, binding.clone());
            self.recent.extend(key);
        }
        changed
    }

    /// Returns the bindings that this server has changed most recently, except those that a peer has changed
    /// since.
    pub fn take_recent(&mut self) -> Vec<Binding> {
        self.recent.drain(..).filter_map(|key| self.bindings.get(key).cloned()).collect()
    }
}
