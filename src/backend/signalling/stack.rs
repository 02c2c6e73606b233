//! The SS7 stack that the `map` and `udcp` back ends share. It passes each TCAP event to the dialogue's owner.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::context::Wire;
use super::node::Node;
use super::node_backend::NodeBackend;
use super::owner::{Lookup, NodeLeg, Owner};
use super::settings::Settings;
use crate::backend::event::Events;
use crate::backend::{DialRef, map, udcp};
use crate::ss7::m3ua::Role;
use crate::ss7::map::{Component, Context};
use crate::ss7::{Ending, Event, Provider, TransactionId};
use crate::ussd::{DialogueId, FromSubscriber, Imsi, Msisdn};
use crate::util::cache::Cache;
use crate::util::table::earliest;

/// How long a gateway has to push under an IMSI that we gave it.
const LOAN: Duration = Duration::from_secs(600);

pub struct Signalling {
    pub wire: Wire,
    pub(super) settings: Settings,
    pub(super) map: map::Legs,
    pub(super) udcp: udcp::Legs,
    pub(super) learned: Cache<Msisdn, Imsi>,
    pub(super) lent: Cache<Imsi, Msisdn>,
    pub(super) empty: VecDeque<(Instant, TransactionId)>,
    pub(super) rng: StdRng,
}

fn is_response(component: &Component) -> bool {
    !matches!(component, Component::Invoke { .. })
}

impl Signalling {
    pub fn new(settings: Settings, seed: &mut impl Rng) -> Self {
        let mut provider = Provider::new(&settings.ss7, Role::Asp, seed);
        provider.network.set_nodes(&settings.node_points());
        Self {
            wire: Wire { provider, own_number: settings.own_number() },
            map: map::Legs::default(),
            udcp: udcp::Legs::new(seed.next_u32() as u16),
            learned: Cache::new(settings.imsi_cache),
            lent: Cache::new(LOAN),
            empty: VecDeque::new(),
            rng: StdRng::from_rng(seed),
            settings,
        }
    }

    #[cfg(test)]
    pub fn start_at_the_first_udcp_port(&mut self) {
        self.udcp = udcp::Legs::new(0);
    }

    /// Takes new settings with the same links.
    pub fn configure(&mut self, settings: Settings) {
        self.wire.provider.network.set_nodes(&settings.node_points());
        self.wire.own_number = settings.own_number();
        self.settings = settings;
    }

    /// Whether a new dialogue can go to `node` now.
    pub fn reaches(&self, now: Instant, node: &Node) -> bool {
        self.wire.provider.reaches(now, node.addressing.destination(), node.addressing.ssn)
    }

    /// Opens the leg of a dialled dialogue. If the node needs an IMSI that is not known, the HLR is asked first.
    pub fn dial(
        &mut self,
        now: Instant,
        backend: &NodeBackend,
        dialled: DialRef<'_>,
        events: &mut Events,
    ) -> NodeLeg {
        let node_leg = match backend {
            NodeBackend::Map(settings) => NodeLeg::Map(self.map.prepare(settings, dialled)),
            NodeBackend::Udcp(settings) => NodeLeg::Udcp(self.udcp.prepare(settings, dialled)),
        };
        let node = backend.node();
        let unknown =
            dialled.subscriber.msisdn.filter(|_| node.learns_imsi && dialled.subscriber.imsi.is_none());
        match (unknown, unknown.and_then(|msisdn| self.learned.get(now, msisdn))) {
            (Some(msisdn), None) => {
                self.look_up(now, Lookup { node_leg, msisdn, context: Context::GatewayV3 }, events)
            }
            (_, imsi) => self.resume(now, node_leg, imsi, events),
        }
        node_leg
    }

    /// Sends the dial string, now that all is known of the subscriber that will be.
    pub(super) fn resume(
        &mut self,
        now: Instant,
        node_leg: NodeLeg,
        imsi: Option<Imsi>,
        events: &mut Events,
    ) {
        match node_leg {
            NodeLeg::Map(key) => self.map.start(&mut self.wire.at(now, events), key, imsi),
            NodeLeg::Udcp(key) => self.udcp.start(&mut self.wire.at(now, events), key, imsi),
        }
    }

    pub fn adopt(&mut self, now: Instant, node_leg: NodeLeg, dialogue: DialogueId, events: &mut Events) {
        match node_leg {
            NodeLeg::Map(key) => self.map.adopt(key, dialogue),
            NodeLeg::Udcp(key) => self.udcp.adopt(&mut self.wire.at(now, events), key, dialogue),
        }
    }

    pub fn tell(&mut self, now: Instant, node_leg: NodeLeg, turn: FromSubscriber, events: &mut Events) {
        match node_leg {
            NodeLeg::Map(key) => self.map.tell(&mut self.wire.at(now, events), key, turn),
            NodeLeg::Udcp(key) => self.udcp.tell(&mut self.wire.at(now, events), key, turn),
        }
    }

    /// Reads on only while `events` is empty, so that a push is adopted before its next message.
    pub fn collect(&mut self, now: Instant, events: &mut Events) {
        while events.0.is_empty() {
            match self.wire.provider.poll_event() {
                None => return,
                Some(Event::Opened(id, opening)) => self.opened(now, id, opening, events),
                Some(Event::Continued(id, components)) => match self.wire.provider.data(id) {
                    Some(&mut Owner::Leg(NodeLeg::Map(key))) => {
                        self.map.continued(&mut self.wire.at(now, events), key, components)
                    }
                    Some(&mut Owner::Leg(NodeLeg::Udcp(key))) => {
                        self.udcp.continued(&mut self.wire.at(now, events), key, components)
                    }
                    Some(&mut Owner::Lookup(lookup)) if components.iter().any(is_response) => {
                        self.wire.provider.end(now, id, &[]);
                        self.looked_up(now, lookup, Ending::Ended(components), events);
                    }
                    _ => self.follow_empty(now, id, components, events),
                },
                Some(Event::Closed(owner, ending)) => match owner {
                    Owner::Leg(NodeLeg::Map(key)) => {
                        self.map.closed(&mut self.wire.at(now, events), key, ending)
                    }
                    Owner::Leg(NodeLeg::Udcp(key)) => {
                        self.udcp.closed(&mut self.wire.at(now, events), key, ending)
                    }
                    Owner::Lookup(lookup) => self.looked_up(now, lookup, ending, events),
                    Owner::Empty(_) => {}
                },
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Instant, events: &mut Events) {
        self.wire.provider.handle_timeout(now);
        self.udcp.handle_timeout(&mut self.wire.at(now, events));
        self.expire_empty(now);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([
            self.wire.provider.next_deadline(),
            self.udcp.next_deadline(),
            self.empty.front().map(|(deadline, _)| *deadline),
        ])
    }

    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.wire.provider.footprint() + self.map.footprint() + self.udcp.footprint()
    }
}
