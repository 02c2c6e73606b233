//! The legs of all `udcp` back ends.
//!
//! A mobile can have only one USSD dialogue at a time (6.6). This module therefore tracks each subscriber's
//! current leg. A new dial string waits until that leg has gone, and a dialogue that the node begins either
//! resumes that leg or is refused.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::leg::Leg;
use super::ports::PortAllocator;
use super::settings::Settings;
use crate::backend::DialRef;
use crate::backend::signalling::{LegContext, NodeLeg, Owner, UdcpKey as Key};
use crate::ss7::map::{Component, Operation, error};
use crate::ss7::{Ending, Opening, TransactionId};
use crate::udcp::UserData;
use crate::ussd::{DialogueId, FromSubscriber, Imsi, Subscriber};
use crate::util::cache::Cache;
use crate::util::index::Index;
use crate::util::table::Table;

/// How long a reply may still arrive after the subscriber has stopped waiting for it.
const LATE_REPLY_WINDOW: Duration = Duration::from_secs(60);
/// The number of legs at which further pushes are refused with ussd-Busy.
const MAX_LEGS: usize = crate::util::bound::scaled(1_000_000, 600);

/// The open legs of all `udcp` back ends.
pub struct Legs {
    legs: Table<Key, Leg>,
    /// Each subscriber's current leg across all back ends, under each of the [`subscriber_keys`]. Only that
    /// leg may have a USSD dialogue (6.6).
    by_subscriber: Index<String, Key>,
    ports: PortAllocator,
    /// The subscribers who recently left a conversation while it was waiting for the application's reply.
    abandoned: Cache<String, ()>,
}

/// Returns the keys under which a subscriber is indexed: the MSISDN and the IMSI, where known. A node may
/// identify the subscriber by either.
pub fn subscriber_keys(subscriber: &Subscriber) -> impl Iterator<Item = String> + use<> {
    let number = subscriber.msisdn.map(|msisdn| msisdn.to_string());
    number.into_iter().chain(subscriber.imsi.map(|imsi| imsi.digits().to_owned()))
}

/// Returns the UDCP contents of the first USSD request that holds valid UDCP.
fn first_user_data(components: &[Component], iei: u8) -> Option<UserData> {
    components.iter().find_map(|component| match component {
        Component::Invoke { operation: Operation::Request(argument), .. } => {
            UserData::decode(argument.string.octets.get(1..)?, iei).ok()
        }
        _ => None,
    })
}

/// How a USSD dialogue that a node begins is treated.
enum Admission {
    /// The dialogue continues this paused conversation.
    Resume(Key),
    /// The dialogue starts a new conversation.
    Push,
    /// The dialogue is refused with ussd-Busy.
    Busy,
}

impl Legs {
    /// Creates an empty set of legs. `port_start` is passed to [`PortAllocator::new`].
    pub fn new(port_start: u16) -> Self {
        Self {
            legs: Table::default(),
            by_subscriber: Index::default(),
            ports: PortAllocator::new(port_start),
            abandoned: Cache::new(LATE_REPLY_WINDOW),
        }
    }

    /// Creates the leg of a dialled conversation. Nothing is sent until [`Self::start`] is called.
    pub fn prepare(&mut self, settings: &Arc<Settings>, dial: DialRef<'_>) -> Key {
        self.legs.insert_with_key(|key| Leg::for_dial(key, settings.clone(), dial))
    }

    /// Sends the dial string. `imsi` is the IMSI that was learnt from the HLR, if any.
    ///
    /// If the subscriber still has a leg, that leg is superseded, and the new leg starts once it has gone.
    /// Any other leg that was waiting to start is superseded too.
    pub fn start(&mut self, cx: &mut LegContext<'_>, key: Key, imsi: Option<Imsi>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        leg.subscriber.imsi = leg.subscriber.imsi.or(imsi);
        let subscriber = leg.subscriber.clone();
        let range = leg.settings().port_range();
        if let Some(previous) = self.find(&subscriber) {
            let displaced = self.legs.get_mut(previous).and_then(|leg| leg.successor.replace(key));
            if let Some(displaced) = displaced {
                self.drive(cx, displaced, Leg::supersede);
            }
            return self.drive(cx, previous, Leg::supersede);
        }
        let port =
            self.ports.allocate(cx.now, subscriber_keys(&subscriber).next().unwrap_or_default(), range);
        self.index(key);
        self.drive(cx, key, |leg, cx| leg.start(cx, port));
    }

    /// Returns the subscriber's current leg.
    fn find(&self, subscriber: &Subscriber) -> Option<Key> {
        subscriber_keys(subscriber)
            .find_map(|subscriber_key| self.by_subscriber.get(&subscriber_key).copied())
    }

    /// Records the leg as its subscriber's current leg.
    fn index(&mut self, key: Key) {
        let Some(leg) = self.legs.get(key) else { return };
        for subscriber_key in subscriber_keys(&leg.subscriber) {
            self.by_subscriber.insert(subscriber_key, key);
        }
    }

    /// Decides how to treat a USSD dialogue that a node has begun with the subscriber `to`.
    fn admit(&self, now: Instant, settings: &Settings, to: &Subscriber, opening: &Opening) -> Admission {
        let unit = first_user_data(&opening.components, settings.udcp.iei);
        let ports = unit.as_ref().and_then(UserData::ports);
        // Text without ports is refused after an abandoned conversation, because it may be the late reply.
        let is_bare_text = ports.is_none() && unit.is_some_and(|unit| !unit.data.is_empty());
        if is_bare_text
            && subscriber_keys(to).any(|subscriber_key| self.abandoned.get(now, subscriber_key).is_some())
        {
            return Admission::Busy;
        }
        let Some((key, leg)) = self.find(to).and_then(|key| Some((key, self.legs.get(key)?))) else {
            return if self.legs.len() < MAX_LEGS { Admission::Push } else { Admission::Busy };
        };
        // A late reply is admitted and then dropped, because the node may have queued the current
        // conversation's reply behind it.
        let is_other_push = ports.is_some_and(|ports| {
            !leg.is_addressed_by(ports) && !leg.settings().port_range().contains(ports.destination)
        });
        if leg.may_be_resumed_by(&opening.remote_address) && !is_other_push {
            Admission::Resume(key)
        } else {
            Admission::Busy
        }
    }

    /// Handles a USSD dialogue that a node has begun, as [`Self::admit`] decides.
    pub fn handle_begin(
        &mut self,
        cx: &mut LegContext<'_>,
        id: TransactionId,
        settings: &Arc<Settings>,
        to: Subscriber,
        opening: Opening,
    ) {
        let key = match self.admit(cx.now, settings, &to, &opening) {
            Admission::Resume(key) => key,
            Admission::Push => self.legs.insert_with_key(|key| Leg::for_push(key, settings.clone(), to)),
            Admission::Busy => {
                let busy = |component: &Component| match *component {
                    Component::Invoke { id, .. } => Some(Component::Error { id, code: error::USSD_BUSY }),
                    _ => None,
                };
                let errors: Vec<_> = opening.components.iter().filter_map(busy).collect();
                cx.provider.end(cx.now, id, &errors);
                return;
            }
        };
        cx.provider.adopt(id, Owner::Leg(NodeLeg::Udcp(key)));
        self.index(key);
        self.drive(cx, key, |leg, cx| leg.handle_begin(cx, id, opening.components));
    }

    /// The leg's current TCAP dialogue, if it has any.
    pub fn transaction(&self, key: Key) -> Option<TransactionId> {
        self.legs.get(key)?.transaction
    }

    /// Ties the leg of a push to the dialogue that the bridge has opened for it.
    pub fn accept_push(&mut self, cx: &mut LegContext<'_>, key: Key, dialogue: DialogueId) {
        self.drive(cx, key, |leg, _| leg.accept_push(dialogue));
    }

    /// Passes the subscriber's turn to a leg. If the subscriber leaves while a reply is outstanding, the
    /// conversation is remembered as abandoned.
    pub fn handle_turn(&mut self, cx: &mut LegContext<'_>, key: Key, turn: FromSubscriber) {
        let is_leaving = !matches!(turn, FromSubscriber::Answer(_) | FromSubscriber::Acknowledged);
        if let Some(leg) = self.legs.get(key).filter(|leg| is_leaving && leg.awaits_reply()) {
            for subscriber_key in subscriber_keys(&leg.subscriber) {
                self.abandoned.insert(cx.now, subscriber_key, ());
            }
        }
        self.drive(cx, key, |leg, cx| leg.handle_turn(cx, turn));
    }

    /// Handles a TC-CONTINUE from the node.
    pub fn handle_continue(&mut self, cx: &mut LegContext<'_>, key: Key, components: Vec<Component>) {
        self.drive(cx, key, |leg, cx| leg.handle_components(cx, components));
    }

    /// Handles the end of a leg's TCAP dialogue.
    pub fn handle_closed(&mut self, cx: &mut LegContext<'_>, key: Key, ending: Ending) {
        self.drive(cx, key, |leg, cx| leg.handle_closed(cx, ending));
    }

    pub fn handle_timeout(&mut self, cx: &mut LegContext<'_>) {
        while let Some(key) = self.legs.pop_due(cx.now) {
            self.drive(cx, key, |_, _| {});
        }
    }

    /// Calls `handle` on a leg, carries out the actions that result, and updates the leg's deadline. A leg
    /// that is done is removed, and its successor is started.
    fn drive(
        &mut self,
        cx: &mut LegContext<'_>,
        key: Key,
        handle: impl FnOnce(&mut Leg, &mut LegContext<'_>),
    ) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        handle(leg, cx);
        leg.run_actions(cx);
        if !leg.is_done() {
            let deadline = leg.next_deadline();
            return self.legs.set_deadline(key, deadline);
        }
        let Some(leg) = self.legs.remove(key) else { return };
        for subscriber_key in subscriber_keys(&leg.subscriber) {
            if self.by_subscriber.get(&subscriber_key) == Some(&key) {
                self.by_subscriber.remove(&subscriber_key);
            }
        }
        if let Some(successor) = leg.successor {
            self.start(cx, successor, None);
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.legs.next_deadline()
    }

    /// Returns how many legs and index entries are held.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.legs.len() + self.by_subscriber.len()
    }
}
