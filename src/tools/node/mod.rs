//! A legacy USSD node on the listening end of the M3UA links: a menu behind MAP, and the network's
//! side of UDCP under its service codes.

mod driver;
mod menu;
mod relay;

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;

use rand::Rng;

pub use self::driver::start;
use self::relay::Relay;
pub use self::relay::{SocketKey, Udp};
use crate::config::node::Settings;
use crate::ss7::m3ua::Role;
use crate::ss7::map::{Component, Open, Operation, SSN_GSM_SCF, error};
use crate::ss7::{self, Event, LinkSettings, Opening, PointCode, Provider, TransactionId};
use crate::udcp;
use crate::util::table::{Table, earliest};

const MAX_LINKS: usize = 16;
/// Each takes up to two UDP sockets, and a process may often have only 1,024 files open.
const MAX_RELAYS: usize = 400;

slotmap::new_key_type! { pub struct RelayKey; }

/// Whose a TCAP dialogue is. Its invoke timer ends a call that is abandoned.
pub enum Owner {
    Menu(menu::Call),
    Relay(RelayKey),
}

pub struct Node {
    pub provider: Provider<Owner>,
    /// Drained by the driver after each input, which is its bound.
    pub udp: VecDeque<Udp>,
    settings: Settings,
    relays: Table<RelayKey, Relay>,
    /// By service code and subscriber.
    by_mobile: HashMap<(String, String), RelayKey>,
}

impl Node {
    pub fn new(settings: &Settings, seed: &mut impl Rng) -> Self {
        let ss7 = ss7::Settings {
            point_code: settings.point_code,
            global_title: settings.global_title.clone(),
            title_format: ss7::TitleFormat::default(),
            ssn: SSN_GSM_SCF,
            network_indicator: settings.network_indicator,
            traffic_mode: None,
            links: vec![LinkSettings::new(settings.listen.clone(), PointCode::UNKNOWN); MAX_LINKS],
        };
        let provider = Provider::new(&ss7, Role::Gateway, seed);
        Self {
            provider,
            udp: VecDeque::new(),
            settings: settings.clone(),
            relays: Table::default(),
            by_mobile: HashMap::new(),
        }
    }

    pub fn settle(&mut self, now: Instant) {
        while let Some(event) = self.provider.poll_event() {
            match event {
                Event::Opened(id, opening) => self.opened(now, id, opening),
                Event::Continued(id, components) => match (self.provider.data(id), components.first()) {
                    (Some(&mut Owner::Relay(key)), _) => {
                        self.with_relay(now, key, |relay, ss7| relay.receive(now, ss7, &components))
                    }
                    (Some(Owner::Menu(call)), Some(component)) => {
                        let next = call.serve(component);
                        self.respond(now, id, next);
                    }
                    _ => {}
                },
                Event::Closed(Owner::Relay(key), ending) => {
                    self.with_relay(now, key, |relay, ss7| relay.closed(now, ss7, &ending))
                }
                Event::Closed(Owner::Menu(_), _) => {}
            }
        }
    }

    fn respond(&mut self, now: Instant, id: TransactionId, component: Option<Component>) {
        match component {
            Some(prompt @ Component::Invoke { .. }) => self.provider.proceed(now, id, &[prompt]),
            Some(last) => drop(self.provider.end(now, id, &[last])),
            None => drop(self.provider.abort(now, id)),
        }
    }

    fn opened(&mut self, now: Instant, id: TransactionId, Opening { peer, open, components, .. }: Opening) {
        let Some(Component::Invoke { id: invoke, operation: Operation::ProcessRequest(argument) }) =
            components.first()
        else {
            return self.respond(now, id, components.first().and_then(Component::unexpected));
        };
        let subscriber = open.subscriber(argument.msisdn, crate::ussd::Numbering::NONE);
        let relayed = udcp::split_service_code(&argument.string.octets)
            .filter(|(_, rest)| !rest.is_empty())
            .and_then(|(code, rest)| {
                Some((
                    self.settings.udcp.iter().find(|service| service.udcp.service_code == code)?.clone(),
                    rest,
                ))
            });
        let Some((service, string)) = relayed else {
            let (call, component) = menu::Call::start(&self.settings.menu, &subscriber, *invoke, argument);
            call.into_iter().for_each(|call| self.provider.adopt(id, Owner::Menu(call)));
            return self.respond(now, id, Some(component));
        };
        let (name, mobile) = (
            (service.udcp.service_code.clone(), subscriber.name()),
            (peer, Open { msisdn: subscriber.msisdn.map(Into::into), ..open }),
        );
        if self.relays.len() >= MAX_RELAYS && !self.by_mobile.contains_key(&name) {
            return self.respond(
                now,
                id,
                Some(Component::Error { id: *invoke, code: error::SYSTEM_FAILURE }),
            );
        }
        let key = *self.by_mobile.entry(name).or_insert_with(|| {
            self.relays.insert_with_key(|key| Relay::new(now, key, service, mobile.clone()))
        });
        self.with_relay(now, key, |relay, ss7| relay.dialled(now, ss7, (id, *invoke), mobile, string));
    }

    fn with_relay(
        &mut self,
        now: Instant,
        key: RelayKey,
        handle: impl FnOnce(&mut Relay, &mut Provider<Owner>),
    ) {
        let Some(relay) = self.relays.get_mut(key) else { return };
        handle(relay, &mut self.provider);
        relay.act(now, &mut self.provider, &mut self.udp);
        match relay.next_deadline(now) {
            Some(deadline) => self.relays.set_deadline(key, deadline),
            None => {
                self.udp.extend(relay.sockets().map(Udp::Close));
                self.relays.remove(key);
                self.by_mobile.retain(|_, other| *other != key);
            }
        }
    }

    pub fn handle_udp(&mut self, now: Instant, socket: SocketKey, from: SocketAddr, data: &[u8]) {
        self.with_relay(now, socket.relay, |relay, _| relay.receive_udp(now, socket, from, data));
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.provider.handle_timeout(now);
        while let Some(key) = self.relays.pop_due(now) {
            self.with_relay(now, key, |_, _| {});
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.provider.next_deadline(), self.relays.next_deadline()])
    }
}
