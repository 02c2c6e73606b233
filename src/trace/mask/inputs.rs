//! Remembers what each subscriber has typed, so that it can be masked where a later screen repeats it.
//!
//! One leg may name a subscriber by number, and another by IMSI. An input is therefore kept under both. If a leg
//! has only one of them, its inputs could be those of anyone of whom only the other is known. They are then also
//! kept in a list that all such legs share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::ussd::Imsi;
use crate::ussd::dcs::Coded;
use crate::ussd::typed::Typed;
use crate::util::cache::Cache;

/// How long a subscriber's inputs are remembered after their latest USSD string.
pub const INPUT_LIFETIME: Duration = Duration::from_secs(900);

/// The names that one leg has for its subscriber.
#[derive(Clone, Default)]
pub struct Identity {
    /// The name that records use. It is empty if the message belongs to no known leg.
    pub name: Arc<str>,
    pub imsi: Option<Imsi>,
}

/// Whose inputs a list holds.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Owner {
    Name(Arc<str>),
    Imsi(Imsi),
    AnyoneWithoutImsi,
    AnyoneWithoutNumber,
}

impl Identity {
    fn owners(&self) -> impl Iterator<Item = Owner> {
        [Owner::Name(self.name.clone())].into_iter().chain(self.imsi.map(Owner::Imsi))
    }

    /// Returns the shared list that this leg adds to, and the one that it searches. A leg that has both the number
    /// and the IMSI needs neither.
    fn shared_lists(&self) -> Option<(Owner, Owner)> {
        match self.imsi {
            None => Some((Owner::AnyoneWithoutImsi, Owner::AnyoneWithoutNumber)),
            Some(_) if self.name.starts_with('+') => None,
            Some(_) => Some((Owner::AnyoneWithoutNumber, Owner::AnyoneWithoutImsi)),
        }
    }
}

/// What a subscriber's earlier strings mean for the next one.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Progress {
    /// The segments so far of an answer that comes in several results.
    pub partial_answer: Option<Coded>,
    /// Whether a page has ended with what could be the start of an input. This stays set, because the next page
    /// may be sent more than once.
    pub has_split_input: bool,
    /// The key that asks for the next page, if the latest screen offered one.
    pub more_key: Option<String>,
}

/// The latest inputs of all subscribers. They are kept only in memory.
pub struct Inputs {
    lists: Cache<Owner, Typed>,
    progress: Cache<Arc<str>, Progress>,
}

impl Default for Inputs {
    fn default() -> Self {
        Self { lists: Cache::new(INPUT_LIFETIME), progress: Cache::new(INPUT_LIFETIME) }
    }
}

impl Inputs {
    /// Returns every input that this subscriber may have typed.
    pub fn typed(&self, now: Instant, identity: &Identity) -> Typed {
        let owners = identity.owners().chain(identity.shared_lists().map(|(_, searched)| searched));
        Typed::union(&owners.filter_map(|owner| self.lists.get(now, owner)).collect::<Vec<_>>())
    }

    pub fn progress(&self, now: Instant, identity: &Identity) -> Progress {
        self.progress.get(now, identity.name.clone()).unwrap_or_default()
    }

    /// Adds the inputs of a message that had a USSD string, and keeps the earlier ones for another lifetime.
    pub fn update(&mut self, now: Instant, identity: &Identity, new: &Typed, progress: Progress) {
        let shared = identity.shared_lists().filter(|_| !new.is_empty()).map(|(added_to, _)| added_to);
        for owner in identity.owners().chain(shared) {
            let mut typed = self.lists.get(now, owner.clone()).unwrap_or_default();
            typed.record_all(new);
            if !typed.is_empty() {
                self.lists.insert(now, owner, typed);
            }
        }
        if progress != Progress::default() || self.progress(now, identity) != Progress::default() {
            self.progress.insert(now, identity.name.clone(), progress);
        }
    }
}
