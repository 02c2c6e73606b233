//! What the `map` and `udcp` back ends share: one SS7 stack, and the ways of reaching a node on it.

mod addressing;
mod node;
mod openings;
mod routing_info;
mod titles;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub use self::addressing::{Addressing, Called, MobileTitle};
pub use self::node::{Approach, Naming, Node, Origination};
pub use self::routing_info::Enquiry;
use self::routing_info::Lookup;
pub use self::titles::TitlePattern;
use super::{Backend, Dialled, Kind, Turns, map, udcp};
use crate::ss7::m3ua::Role;
use crate::ss7::map::{Component, Context};
use crate::ss7::{self, Ending, Event, Opening, PointCode, Provider, TitleFormat, TransactionId};
use crate::ussd::{DialogueId, FromSubscriber, Imsi, Msisdn, Nature, Numbering};
use crate::util::cache::Cache;
use crate::util::table::earliest;

/// How long a gateway has to push under an IMSI that we gave it.
const LOAN: Duration = Duration::from_secs(600);

#[derive(Clone, Debug)]
pub struct Settings {
    pub ss7: ss7::Settings,
    /// Those of them that are nodes may begin dialogues, and so may `push_from`.
    pub backends: Vec<Arc<Backend>>,
    pub push_from: Vec<TitlePattern>,
    /// Where sendRoutingInfoForSM goes.
    pub hlr: Addressing,
    /// Serving nodes in its result that show the IMSI to be made up.
    pub sms_routers: Vec<TitlePattern>,
    pub answers_routing_info: bool,
    pub imsi_cache: Duration,
    pub numbering: Numbering,
}

impl Settings {
    /// Our global title as MAP has it, which is always international.
    fn own_number(&self) -> Option<Msisdn> {
        let digits = self.ss7.global_title.as_ref()?.digits();
        let is_national = self.ss7.title_format.nature_of_address == TitleFormat::NATIONAL;
        let completed = self.numbering.read(digits, Nature::National).filter(|_| is_national);
        completed.or_else(|| Msisdn::from_digits(digits))
    }

    /// The point codes that are known to be nodes'. An HLR that is called by the subscriber's number is
    /// left out, because its point code may be that of a transfer point which translates the number.
    fn node_points(&self) -> Vec<PointCode> {
        let nodes =
            self.backends.iter().filter_map(|backend| backend.kind.node()).map(|node| &node.addressing);
        let hlr = Some(&self.hlr).filter(|hlr| !hlr.calls_subscriber());
        nodes.chain(hlr).filter_map(|addressing| addressing.point_code).collect()
    }
}

/// A leg. It can outlive a TCAP dialogue, or have none yet.
#[derive(Clone, Copy)]
pub enum Waiter {
    Map(map::Key),
    Udcp(udcp::Key),
}

/// Whose a TCAP dialogue is.
pub enum Owner {
    Leg(Waiter),
    Lookup(Lookup),
    /// Accepted, with no operation yet.
    Empty(Box<Opening>),
}

pub struct Wire {
    pub provider: Provider<Owner>,
    own_number: Option<Msisdn>,
}

impl Wire {
    fn at<'a>(&'a mut self, now: Instant, turns: &'a mut Turns) -> Moment<'a> {
        Moment { now, origin: self.own_number, provider: &mut self.provider, turns }
    }
}

/// What a leg works with while it handles one event.
pub(super) struct Moment<'a> {
    pub now: Instant,
    /// Our global title, as MAP has it.
    pub origin: Option<Msisdn>,
    pub provider: &'a mut Provider<Owner>,
    pub turns: &'a mut Turns,
}

pub struct Signalling {
    pub wire: Wire,
    settings: Settings,
    map: map::Legs,
    udcp: udcp::Legs,
    learned: Cache<Msisdn, Imsi>,
    lent: Cache<Imsi, Msisdn>,
    empty: VecDeque<(Instant, TransactionId)>,
    rng: StdRng,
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
    pub(super) fn start_at_the_first_udcp_port(&mut self) {
        self.udcp = udcp::Legs::new(0);
    }

    /// Takes new settings with the same links.
    pub(super) fn configure(&mut self, settings: Settings) {
        self.wire.provider.network.set_nodes(&settings.node_points());
        self.wire.own_number = settings.own_number();
        self.settings = settings;
    }

    /// Whether a new dialogue can go to `node` now.
    pub(super) fn reaches(&self, now: Instant, node: &Node) -> bool {
        self.wire.provider.reaches(now, node.addressing.destination(), node.addressing.ssn)
    }

    /// `None` if `backend` is no node.
    pub(super) fn dial(
        &mut self,
        now: Instant,
        backend: &Arc<Backend>,
        dialled: Dialled<'_>,
        turns: &mut Turns,
    ) -> Option<Waiter> {
        let (node, waiter) = match &backend.kind {
            Kind::Map(settings) => (&settings.node, Waiter::Map(self.map.prepare(settings, dialled))),
            Kind::Udcp(settings) => {
                (&settings.node, Waiter::Udcp(self.udcp.prepare(&backend.name, settings, dialled)))
            }
            _ => return None,
        };
        let unknown =
            dialled.subscriber.msisdn.filter(|_| node.learns_imsi && dialled.subscriber.imsi.is_none());
        match (unknown, unknown.and_then(|msisdn| self.learned.get(now, msisdn))) {
            (Some(msisdn), None) => {
                self.look_up(now, Lookup { waiter, msisdn, context: Context::GatewayV3 }, turns)
            }
            (_, imsi) => self.resume(now, waiter, imsi, turns),
        }
        Some(waiter)
    }

    /// Sends the dial string, now that all is known of the subscriber that will be.
    fn resume(&mut self, now: Instant, waiter: Waiter, imsi: Option<Imsi>, turns: &mut Turns) {
        match waiter {
            Waiter::Map(key) => self.map.start(&mut self.wire.at(now, turns), key, imsi),
            Waiter::Udcp(key) => self.udcp.start(&mut self.wire.at(now, turns), key, imsi),
        }
    }

    pub(super) fn adopt(&mut self, now: Instant, waiter: Waiter, dialogue: DialogueId, turns: &mut Turns) {
        match waiter {
            Waiter::Map(key) => self.map.adopt(key, dialogue),
            Waiter::Udcp(key) => self.udcp.adopt(&mut self.wire.at(now, turns), key, dialogue),
        }
    }

    pub(super) fn tell(&mut self, now: Instant, waiter: Waiter, turn: FromSubscriber, turns: &mut Turns) {
        match waiter {
            Waiter::Map(key) => self.map.tell(&mut self.wire.at(now, turns), key, turn),
            Waiter::Udcp(key) => self.udcp.tell(&mut self.wire.at(now, turns), key, turn),
        }
    }

    /// Reads on only while `turns` is empty, so that a push is adopted before its next message.
    pub(super) fn collect(&mut self, now: Instant, turns: &mut Turns) {
        while turns.0.is_empty() {
            match self.wire.provider.poll_event() {
                None => return,
                Some(Event::Opened(id, opening)) => self.opened(now, id, opening, turns),
                Some(Event::Continued(id, components)) => match self.wire.provider.data(id) {
                    Some(&mut Owner::Leg(Waiter::Map(key))) => {
                        self.map.continued(&mut self.wire.at(now, turns), key, components)
                    }
                    Some(&mut Owner::Leg(Waiter::Udcp(key))) => {
                        self.udcp.continued(&mut self.wire.at(now, turns), key, components)
                    }
                    Some(&mut Owner::Lookup(lookup)) if components.iter().any(is_response) => {
                        self.wire.provider.end(now, id, &[]);
                        self.looked_up(now, lookup, Ending::Ended(components), turns);
                    }
                    _ => self.follow_empty(now, id, components, turns),
                },
                Some(Event::Closed(owner, ending)) => match owner {
                    Owner::Leg(Waiter::Map(key)) => {
                        self.map.closed(&mut self.wire.at(now, turns), key, ending)
                    }
                    Owner::Leg(Waiter::Udcp(key)) => {
                        self.udcp.closed(&mut self.wire.at(now, turns), key, ending)
                    }
                    Owner::Lookup(lookup) => self.looked_up(now, lookup, ending, turns),
                    Owner::Empty(_) => {}
                },
            }
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, turns: &mut Turns) {
        self.wire.provider.handle_timeout(now);
        self.udcp.handle_timeout(&mut self.wire.at(now, turns));
        self.expire_empty(now);
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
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
