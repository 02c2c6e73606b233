//! A legacy node that speaks UDCP. We play the mobile on the subscriber's behalf, and each text
//! is one UTF-8 datagram. No standard joins the two, so docs/udcp.md sets out our convention.

mod leg;

use std::sync::Arc;
use std::time::Instant;

use self::leg::Leg;
use super::signalling::{Moment, Node, Owner, Waiter};
use super::{Backend, Dialled, Kind};
use crate::index::Index;
use crate::ss7::map::{Component, error};
use crate::ss7::{Ending, TransactionId};
use crate::table::Table;
use crate::udcp::{self, Address, Ports};
use crate::ussd::{DialogueId, FromSubscriber, Imsi, Subscriber};

/// Past this many legs, a node's new dialogue is told that the mobile is busy.
const MAX_LEGS: usize = crate::bound::scaled(1_000_000, 600);

#[derive(Debug)]
pub struct Settings {
    pub node: Node,
    pub udcp: udcp::Settings,
    /// With one, datagrams go as Data_Long.
    pub external_node: Option<Address>,
    pub ports: Ports,
}

slotmap::new_key_type! { pub struct Key; }

/// A back end's name and a subscriber's.
type Conversation = (Arc<str>, String);

#[derive(Default)]
pub struct Legs {
    legs: Table<Key, Leg>,
    /// For a node that takes a conversation up again in a dialogue of its own.
    by_name: Index<Conversation, Key>,
}

/// A node may know the subscriber by either.
fn names(backend: &Arc<str>, subscriber: &Subscriber) -> impl Iterator<Item = Conversation> + use<> {
    let (backend, number) = (backend.clone(), subscriber.msisdn.map(|msisdn| msisdn.to_string()));
    number
        .into_iter()
        .chain(subscriber.imsi.map(|imsi| imsi.digits().to_owned()))
        .map(move |name| (backend.clone(), name))
}

impl Legs {
    pub(super) fn prepare(
        &mut self,
        backend: &Arc<str>,
        settings: &Arc<Settings>,
        dialled: Dialled<'_>,
    ) -> Key {
        self.legs.insert_with_key(|key| Leg::dialled(key, backend.clone(), settings.clone(), dialled))
    }

    pub(super) fn start(&mut self, at: &mut Moment<'_>, key: Key, imsi: Option<Imsi>) {
        self.with(at, key, |leg, at| leg.start(at, imsi));
        self.index(key);
    }

    fn index(&mut self, key: Key) {
        if let Some(leg) = self.legs.get(key) {
            names(&leg.backend, &leg.subscriber).for_each(|name| _ = self.by_name.insert(name, key));
        }
    }

    pub(super) fn opened(
        &mut self,
        at: &mut Moment<'_>,
        id: TransactionId,
        backend: &Backend,
        to: Subscriber,
        components: Vec<Component>,
    ) {
        let Kind::Udcp(settings) = &backend.kind else { return };
        let known = names(&backend.name, &to).find_map(|name| self.by_name.get(&name).copied());
        let key =
            match known.and_then(|key| Some((key, self.legs.get(key)?))).filter(|(_, leg)| !leg.is_over()) {
                Some((key, leg)) if leg.is_paused() => Some(key),
                // One USSD dialogue at a time (6.6).
                Some(_) => None,
                None if self.legs.len() >= MAX_LEGS => None,
                None => Some(
                    self.legs
                        .insert_with_key(|key| Leg::pushed(key, backend.name.clone(), settings.clone(), to)),
                ),
            };
        let Some(key) = key else {
            let busy = |component: &Component| match *component {
                Component::Invoke { id, .. } => Some(Component::Error { id, code: error::USSD_BUSY }),
                _ => None,
            };
            return drop(at.provider.end(
                at.now,
                id,
                &components.iter().filter_map(busy).collect::<Vec<_>>(),
            ));
        };
        at.provider.adopt(id, Owner::Leg(Waiter::Udcp(key)));
        self.index(key);
        self.with(at, key, |leg, at| leg.opened(at, id, components));
    }

    pub(super) fn adopt(&mut self, at: &mut Moment<'_>, key: Key, dialogue: DialogueId) {
        self.with(at, key, |leg, at| leg.adopt(at, dialogue));
    }

    pub(super) fn tell(&mut self, at: &mut Moment<'_>, key: Key, turn: FromSubscriber) {
        self.with(at, key, |leg, at| leg.tell(at, turn));
    }

    pub(super) fn continued(&mut self, at: &mut Moment<'_>, key: Key, components: Vec<Component>) {
        self.with(at, key, |leg, at| leg.receive(at, components));
    }

    pub(super) fn closed(&mut self, at: &mut Moment<'_>, key: Key, ending: Ending) {
        self.with(at, key, |leg, at| leg.closed(at, ending));
    }

    pub(super) fn handle_timeout(&mut self, at: &mut Moment<'_>) {
        while let Some(key) = self.legs.pop_due(at.now) {
            self.with(at, key, |_, _| {});
        }
    }

    /// Lets a leg handle an event and act on it, and removes the leg once it is done.
    fn with(&mut self, at: &mut Moment<'_>, key: Key, handle: impl FnOnce(&mut Leg, &mut Moment<'_>)) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        handle(leg, at);
        leg.act(at);
        if !leg.is_done() {
            let deadline = leg.next_deadline();
            return self.legs.set_deadline(key, deadline);
        }
        for name in self.legs.remove(key).into_iter().flat_map(|leg| names(&leg.backend, &leg.subscriber)) {
            if self.by_name.get(&name) == Some(&key) {
                self.by_name.remove(&name);
            }
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.legs.next_deadline()
    }

    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.legs.len() + self.by_name.len()
    }
}
