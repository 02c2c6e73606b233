//! The SS7 stack that the `map` and `udcp` back ends share. It passes each TCAP event to its owner.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::context::Endpoint;
use super::node::Node;
use super::node_backend::NodeBackend;
use super::owner::{ImsiLookup, NodeLeg, Owner};
use super::settings::Settings;
use crate::backend::event::{BackendEvent, Events};
use crate::backend::{DialRef, map, udcp};
use crate::cs::Indication;
use crate::ss7::m3ua::Role;
use crate::ss7::map::{Component, Context, SSN_GSM_SCF};
use crate::ss7::{Ending, Event, Provider, TransactionId};
use crate::ussd::{DialogueId, FromSubscriber, Imsi, Msisdn};
use crate::util::cache::Cache;
use crate::util::table::earliest;

/// How long a gateway can use an IMSI that we gave it to address a push.
const ISSUED_IMSI_LIFETIME: Duration = Duration::from_secs(600);

/// The protocol machine for all legs on legacy nodes. It does no I/O and reads no clock.
pub struct Signalling {
    /// The TCAP provider and our own number.
    pub endpoint: Endpoint,
    pub(super) settings: Settings,
    pub(super) map: map::Legs,
    pub(super) udcp: udcp::Legs,
    /// The IMSIs that have been learnt from the HLR.
    pub(super) imsi_cache: Cache<Msisdn, Imsi>,
    /// The IMSIs, real or temporary, that we have given to gateways, each with the MSISDN that was asked
    /// about.
    pub(super) issued_imsis: Cache<Imsi, Msisdn>,
    /// The dialogues that began with an empty TC-BEGIN, each with the deadline for its operation, oldest
    /// first. An entry stays until its deadline even if the operation has arrived.
    pub(super) empty_begins: VecDeque<(Instant, TransactionId)>,
    pub(super) rng: StdRng,
}

/// Whether the component is anything other than an invoke.
fn is_response(component: &Component) -> bool {
    !matches!(component, Component::Invoke { .. })
}

/// Gives the provider those of its settings that a reload can change.
fn configure_provider(provider: &mut Provider<Owner>, settings: &Settings) {
    provider.network.set_nodes(&settings.node_point_codes());
    provider.takes_dial_strings = !settings.dial_from.is_empty();
    // An HLR passes dial strings on to the subsystem of a gsmSCF.
    let for_dial_strings = provider.takes_dial_strings.then_some(SSN_GSM_SCF);
    provider.other_subsystems = for_dial_strings.into_iter().chain(settings.push_ssn).collect();
}

impl Signalling {
    pub fn new(settings: Settings, seed: &mut impl Rng) -> Self {
        let mut provider = Provider::new(&settings.ss7, Role::Asp, seed);
        configure_provider(&mut provider, &settings);
        Self {
            endpoint: Endpoint { provider, own_number: settings.own_number() },
            map: map::Legs::default(),
            udcp: udcp::Legs::new(seed.next_u32() as u16),
            imsi_cache: Cache::new(settings.imsi_cache),
            issued_imsis: Cache::new(ISSUED_IMSI_LIFETIME),
            empty_begins: VecDeque::new(),
            rng: StdRng::from_rng(seed),
            settings,
        }
    }

    /// Makes UDCP's ports start at the bottom of their range, so that a test can name them.
    #[cfg(test)]
    pub fn start_at_the_first_udcp_port(&mut self) {
        self.udcp = udcp::Legs::new(0);
    }

    /// Applies new settings after a reload. The links are not changed.
    pub fn configure(&mut self, settings: Settings) {
        configure_provider(&mut self.endpoint.provider, &settings);
        self.endpoint.own_number = settings.own_number();
        self.settings = settings;
    }

    /// Whether a new dialogue can be sent to `node` now.
    pub fn can_reach(&self, now: Instant, node: &Node) -> bool {
        self.endpoint.provider.reaches(now, node.addressing.destination(), node.addressing.ssn)
    }

    /// Opens the leg of a dialled dialogue. If the back end has `learn_imsi` and the IMSI is neither known
    /// nor cached, the HLR is asked first.
    pub fn dial(
        &mut self,
        now: Instant,
        backend: &NodeBackend,
        dial: DialRef<'_>,
        events: &mut Events,
    ) -> NodeLeg {
        let node_leg = match backend {
            NodeBackend::Map(settings) => NodeLeg::Map(self.map.prepare(settings, dial)),
            NodeBackend::Udcp(settings) => NodeLeg::Udcp(self.udcp.prepare(settings, dial)),
        };
        let node = backend.node();
        let msisdn_to_look_up =
            dial.subscriber.msisdn.filter(|_| node.learns_imsi && dial.subscriber.imsi.is_none());
        match (msisdn_to_look_up, msisdn_to_look_up.and_then(|msisdn| self.imsi_cache.get(now, msisdn))) {
            (Some(msisdn), None) => {
                self.send_lookup(now, ImsiLookup { node_leg, msisdn, context: Context::GatewayV3 }, events)
            }
            (_, imsi) => self.start_leg(now, node_leg, imsi, events),
        }
        node_leg
    }

    /// Has a leg send its dial string, once any lookup has finished. `imsi` is the IMSI that was learnt, if
    /// any.
    pub(super) fn start_leg(
        &mut self,
        now: Instant,
        node_leg: NodeLeg,
        imsi: Option<Imsi>,
        events: &mut Events,
    ) {
        match node_leg {
            NodeLeg::Map(key) => self.map.start(&mut self.endpoint.context(now, events), key, imsi),
            NodeLeg::Udcp(key) => self.udcp.start(&mut self.endpoint.context(now, events), key, imsi),
        }
    }

    /// Ties the leg of a push to the dialogue that the bridge has opened for it.
    pub fn accept_push(
        &mut self,
        now: Instant,
        node_leg: NodeLeg,
        dialogue: DialogueId,
        events: &mut Events,
    ) {
        match node_leg {
            NodeLeg::Map(key) => self.map.accept_push(key, dialogue),
            NodeLeg::Udcp(key) => {
                self.udcp.accept_push(&mut self.endpoint.context(now, events), key, dialogue)
            }
        }
    }

    /// The leg's TCAP dialogue, if it has one that can be aborted.
    pub fn transaction(&self, node_leg: NodeLeg) -> Option<TransactionId> {
        let id = match node_leg {
            NodeLeg::Map(key) => self.map.transaction(key),
            NodeLeg::Udcp(key) => self.udcp.transaction(key),
        };
        id.filter(|id| self.endpoint.provider.can_abort(*id))
    }

    /// Passes the subscriber's turn to a leg.
    pub fn handle_turn(
        &mut self,
        now: Instant,
        node_leg: NodeLeg,
        turn: FromSubscriber,
        events: &mut Events,
    ) {
        match node_leg {
            NodeLeg::Map(key) => self.map.handle_turn(&mut self.endpoint.context(now, events), key, turn),
            NodeLeg::Udcp(key) => self.udcp.handle_turn(&mut self.endpoint.context(now, events), key, turn),
        }
    }

    /// Passes the provider's TCAP events to their owners, until there is an event for the bridge in `events`.
    ///
    /// It stops there so that the bridge can accept a push before the next message of that push is handled.
    pub fn dispatch_tcap_events(&mut self, now: Instant, events: &mut Events) {
        while events.0.is_empty() {
            match self.endpoint.provider.poll_event() {
                None => return,
                Some(Event::Opened(id, opening)) => self.handle_begin(now, id, opening, events),
                Some(Event::Continued(id, components)) => match self.endpoint.provider.data(id) {
                    Some(&mut Owner::Leg(NodeLeg::Map(key))) => {
                        self.map.handle_continue(&mut self.endpoint.context(now, events), key, components)
                    }
                    Some(&mut Owner::Leg(NodeLeg::Udcp(key))) => {
                        self.udcp.handle_continue(&mut self.endpoint.context(now, events), key, components)
                    }
                    Some(&mut Owner::Subscriber(key)) => {
                        events.0.push_back(BackendEvent::Indication(Indication::Continue(key, components)))
                    }
                    Some(&mut Owner::Lookup(lookup)) if components.iter().any(is_response) => {
                        self.endpoint.provider.end(now, id, &[]);
                        self.handle_lookup_end(now, lookup, Ending::Ended(components), events);
                    }
                    Some(Owner::Lookup(_) | Owner::EmptyBegin(_)) | None => {
                        self.handle_deferred_operation(now, id, components, events)
                    }
                },
                Some(Event::Closed(owner, ending)) => match owner {
                    Owner::Leg(NodeLeg::Map(key)) => {
                        self.map.handle_closed(&mut self.endpoint.context(now, events), key, ending)
                    }
                    Owner::Leg(NodeLeg::Udcp(key)) => {
                        self.udcp.handle_closed(&mut self.endpoint.context(now, events), key, ending)
                    }
                    Owner::Subscriber(key) => {
                        events.0.push_back(BackendEvent::Indication(Indication::Closed(key, ending)))
                    }
                    Owner::Lookup(lookup) => self.handle_lookup_end(now, lookup, ending, events),
                    Owner::EmptyBegin(_) => {}
                },
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Instant, events: &mut Events) {
        self.endpoint.provider.handle_timeout(now);
        self.udcp.handle_timeout(&mut self.endpoint.context(now, events));
        self.expire_empty_begins(now);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([
            self.endpoint.provider.next_deadline(),
            self.udcp.next_deadline(),
            self.empty_begins.front().map(|(deadline, _)| *deadline),
        ])
    }

    /// Returns how many TCAP dialogues, legs and index entries are held.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.endpoint.provider.footprint() + self.map.footprint() + self.udcp.footprint()
    }
}
