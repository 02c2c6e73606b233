//! The legs of all `udcp` back ends, and which of them may use each subscriber's one USSD dialogue.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::leg::Leg;
use super::ports::PortAllocator;
use super::settings::Settings;
use crate::backend::DialRef;
use crate::backend::signalling::{LegContext, NodeLeg, Owner, UdcpKey as Key};
use crate::ss7::map::{Component, Operation, error};
use crate::ss7::{Ending, Opening, TransactionId};
use crate::udcp::Unit;
use crate::ussd::{DialogueId, FromSubscriber, Imsi, Subscriber};
use crate::util::cache::Cache;
use crate::util::index::Index;
use crate::util::table::Table;

/// How long a reply is expected after the subscriber has stopped waiting for it.
const LATE_REPLY: Duration = Duration::from_secs(60);
/// Past this many legs, a node's new dialogue is told that the mobile is busy.
const MAX_LEGS: usize = crate::util::bound::scaled(1_000_000, 600);

pub struct Legs {
    legs: Table<Key, Leg>,
    /// The leg that may have each subscriber's one USSD dialogue (6.6), whichever back end it is of.
    by_name: Index<String, Key>,
    ports: PortAllocator,
    /// Subscribers whose last conversation ended while the application owed it a reply.
    abandoned: Cache<String, ()>,
}

/// The number and the IMSI, since a node may know the subscriber by either.
pub fn names(subscriber: &Subscriber) -> impl Iterator<Item = String> + use<> {
    let number = subscriber.msisdn.map(|msisdn| msisdn.to_string());
    number.into_iter().chain(subscriber.imsi.map(|imsi| imsi.digits().to_owned()))
}

fn first_unit(components: &[Component], iei: u8) -> Option<Unit> {
    components.iter().find_map(|component| match component {
        Component::Invoke { operation: Operation::Request(argument), .. } => {
            Unit::decode(argument.string.octets.get(1..)?, iei).ok()
        }
        _ => None,
    })
}

/// What a dialogue that a node begins is taken for.
enum Admission {
    Resume(Key),
    Push,
    Busy,
}

impl Legs {
    /// `port_start` is for [`PortAllocator::new`].
    pub fn new(port_start: u16) -> Self {
        Self {
            legs: Table::default(),
            by_name: Index::default(),
            ports: PortAllocator::new(port_start),
            abandoned: Cache::new(LATE_REPLY),
        }
    }

    pub fn prepare(&mut self, settings: &Arc<Settings>, dialled: DialRef<'_>) -> Key {
        self.legs.insert_with_key(|key| Leg::dialled(key, settings.clone(), dialled))
    }

    /// Sends the dial string, or has it wait until the subscriber's last USSD dialogue has gone.
    pub fn start(&mut self, at: &mut LegContext<'_>, key: Key, imsi: Option<Imsi>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.subscriber.imsi = leg.subscriber.imsi.or(imsi);
        let subscriber = leg.subscriber.clone();
        let range = leg.settings().port_range();
        if let Some(previous) = self.find(&subscriber) {
            let displaced = self.legs.get_mut(previous).and_then(|leg| leg.successor.replace(key));
            if let Some(displaced) = displaced {
                self.with(at, displaced, Leg::give_way);
            }
            return self.with(at, previous, Leg::give_way);
        }
        let port = self.ports.allocate(at.now, names(&subscriber).next().unwrap_or_default(), range);
        self.index(key);
        self.with(at, key, |leg, at| leg.start(at, port));
    }

    fn find(&self, subscriber: &Subscriber) -> Option<Key> {
        names(subscriber).find_map(|name| self.by_name.get(&name).copied())
    }

    fn index(&mut self, key: Key) {
        let Some(leg) = self.legs.get(key) else { return };
        for name in names(&leg.subscriber) {
            self.by_name.insert(name, key);
        }
    }

    fn admit(&self, now: Instant, settings: &Settings, to: &Subscriber, opening: &Opening) -> Admission {
        let unit = first_unit(&opening.components, settings.udcp.iei);
        let ports = unit.as_ref().and_then(Unit::ports);
        // Text without ports cannot be told from the reply that an ended conversation is still owed.
        let is_bare_text = ports.is_none() && unit.is_some_and(|unit| !unit.data.is_empty());
        if is_bare_text && names(to).any(|name| self.abandoned.get(now, name).is_some()) {
            return Admission::Busy;
        }
        let Some((key, leg)) = self.find(to).and_then(|key| Some((key, self.legs.get(key)?))) else {
            return if self.legs.len() < MAX_LEGS { Admission::Push } else { Admission::Busy };
        };
        // A late reply is let in and dropped, because the conversation's own may be queued behind it.
        let is_other_push = ports.is_some_and(|ports| {
            !leg.is_addressed_by(ports) && !leg.settings().port_range().contains(ports.destination)
        });
        if leg.may_be_resumed_by(&opening.peer) && !is_other_push {
            Admission::Resume(key)
        } else {
            Admission::Busy
        }
    }

    pub fn opened(
        &mut self,
        at: &mut LegContext<'_>,
        id: TransactionId,
        settings: &Arc<Settings>,
        to: Subscriber,
        opening: Opening,
    ) {
        let key = match self.admit(at.now, settings, &to, &opening) {
            Admission::Resume(key) => key,
            Admission::Push => self.legs.insert_with_key(|key| Leg::pushed(key, settings.clone(), to)),
            Admission::Busy => {
                let busy = |component: &Component| match *component {
                    Component::Invoke { id, .. } => Some(Component::Error { id, code: error::USSD_BUSY }),
                    _ => None,
                };
                let errors: Vec<_> = opening.components.iter().filter_map(busy).collect();
                return drop(at.provider.end(at.now, id, &errors));
            }
        };
        at.provider.adopt(id, Owner::Leg(NodeLeg::Udcp(key)));
        self.index(key);
        self.with(at, key, |leg, at| leg.opened(at, id, opening.components));
    }

    pub fn adopt(&mut self, at: &mut LegContext<'_>, key: Key, dialogue: DialogueId) {
        self.with(at, key, |leg, _| leg.adopt(dialogue));
    }

    pub fn tell(&mut self, at: &mut LegContext<'_>, key: Key, turn: FromSubscriber) {
        let is_leaving = !matches!(turn, FromSubscriber::Answer(_) | FromSubscriber::Acknowledged);
        if let Some(leg) = self.legs.get(key).filter(|leg| is_leaving && leg.awaits_reply()) {
            for name in names(&leg.subscriber) {
                self.abandoned.insert(at.now, name, ());
            }
        }
        self.with(at, key, |leg, at| leg.tell(at, turn));
    }

    pub fn continued(&mut self, at: &mut LegContext<'_>, key: Key, components: Vec<Component>) {
        self.with(at, key, |leg, at| leg.receive(at, components));
    }

    pub fn closed(&mut self, at: &mut LegContext<'_>, key: Key, ending: Ending) {
        self.with(at, key, |leg, at| leg.closed(at, ending));
    }

    pub fn handle_timeout(&mut self, at: &mut LegContext<'_>) {
        while let Some(key) = self.legs.pop_due(at.now) {
            self.with(at, key, |_, _| {});
        }
    }

    /// Lets a leg handle an event and act on it, and removes the leg once it is done.
    fn with(
        &mut self,
        at: &mut LegContext<'_>,
        key: Key,
        handle: impl FnOnce(&mut Leg, &mut LegContext<'_>),
    ) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        handle(leg, at);
        leg.act(at);
        if !leg.is_done() {
            let deadline = leg.next_deadline();
            return self.legs.set_deadline(key, deadline);
        }
        let Some(leg) = self.legs.remove(key) else { return };
        for name in names(&leg.subscriber) {
            if self.by_name.get(&name) == Some(&key) {
                self.by_name.remove(&name);
            }
        }
        if let Some(successor) = leg.successor {
            self.start(at, successor, None);
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.legs.next_deadline()
    }

    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.legs.len() + self.by_name.len()
    }
}
