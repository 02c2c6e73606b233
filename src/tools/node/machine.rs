//! The node's state machine, which passes each TCAP dialogue to the service that handles it. It does no I/O.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use rand::Rng;

use super::calls::Calls;
use super::menu::MenuDialogue;
use super::owner::{Owner, RelayKey};
use super::pushes::Pushes;
use super::relay::{Mobile, Relay, SocketKey, UdpOutput};
use crate::config::node::{Service, Settings};
use crate::ss7::m3ua::Role;
use crate::ss7::map::{Component, Open, Operation, SSN_GSM_SCF, error};
use crate::ss7::{self, Ending, Event, LinkSettings, Opening, PointCode, Provider, TransactionId};
use crate::udcp;
use crate::ussd::Numbering;
use crate::util::table::{Table, earliest};

/// The most M3UA links that the node accepts at once.
pub const MAX_LINKS: usize = 16;
/// The most UDCP relays that can exist at once. Each relay takes up to two UDP sockets, and a process is
/// often limited to 1,024 open files.
const MAX_RELAYS: usize = 400;

/// A legacy USSD node, which also plays the HLR and the MSC. Call [`Self::settle`] after each input.
pub struct Node {
    /// The node's SS7 stack, through which M3UA messages enter and leave.
    pub provider: Provider<Owner>,
    /// The operations that the driver must perform on the UDP sockets. The queue needs no limit, because the
    /// driver empties it after each input.
    pub udp_output: VecDeque<UdpOutput>,
    /// The dialogues that the server has begun with the HLR or the MSC.
    pub pushes: Pushes,
    /// The dialogues that 2G subscribers have dialled.
    pub calls: Calls,
    settings: Settings,
    relays: Table<RelayKey, Relay>,
    /// Finds a relay by its UDCP service code and the subscriber's name.
    by_mobile: HashMap<(String, String), RelayKey>,
}

impl Node {
    /// Creates a node that acts as an SGP for up to [`MAX_LINKS`] servers.
    pub fn new(settings: &Settings, seed: &mut impl Rng) -> Self {
        let ss7 = ss7::Settings {
            point_code: settings.point_code,
            global_title: settings.global_title.clone(),
            title_format: ss7::GlobalTitleFormat::default(),
            ssn: SSN_GSM_SCF,
            network_indicator: settings.network_indicator,
            traffic_mode: None,
            links: vec![LinkSettings::new(settings.listen.clone(), PointCode::UNKNOWN); MAX_LINKS],
        };
        Self::with_provider(settings, Provider::new(&ss7, Role::Sgp, seed))
    }

    /// Creates a node on an SS7 stack that the caller has set up.
    pub fn with_provider(settings: &Settings, provider: Provider<Owner>) -> Self {
        Self {
            provider,
            pushes: Pushes::new(settings),
            calls: Calls::default(),
            udp_output: VecDeque::new(),
            settings: settings.clone(),
            relays: Table::default(),
            by_mobile: HashMap::new(),
        }
    }

    /// Handles every event that the SS7 stack has queued.
    pub fn settle(&mut self, now: Instant) {
        while let Some(event) = self.provider.poll_event() {
            match event {
                Event::Opened(id, opening) => self.handle_opened(now, id, opening),
                Event::Continued(id, components) => self.handle_continued(now, id, &components),
                Event::Closed(Owner::Relay(key), ending) => {
                    self.with_relay(now, key, |relay, ss7| relay.handle_closed(now, ss7, &ending))
                }
                Event::Closed(Owner::Push(key), ending) => {
                    let last = if let Ending::Ended(components) = ending { components } else { Vec::new() };
                    self.pushes.handle_closed(now, key, &last);
                }
                Event::Closed(Owner::Call(key), ending) => self.calls.handle_closed(key, ending),
                Event::Closed(Owner::Menu(_), _) => {}
            }
        }
    }

    /// Sends `component` in the dialogue: an invoke in TC-CONTINUE, and any other component in TC-END. If
    /// there is no component, the dialogue is aborted.
    fn respond(&mut self, now: Instant, id: TransactionId, component: Option<Component>) {
        match component {
            Some(prompt @ Component::Invoke { .. }) => self.provider.send_continue(now, id, &[prompt]),
            Some(last) => drop(self.provider.end(now, id, &[last])),
            None => drop(self.provider.abort(now, id)),
        }
    }

    /// Handles a TC-BEGIN. ProcessUnstructuredSS-Request goes to the subscriber's relay if its string is a UDCP
    /// service code followed by more octets, and to the menu otherwise. Anything else is for the HLR or the MSC.
    fn handle_opened(&mut self, now: Instant, id: TransactionId, opening: Opening) {
        let Some(Component::Invoke { id: invoke, operation: Operation::ProcessRequest(argument) }) =
            opening.components.first()
        else {
            return self.pushes.handle_begin(now, &mut self.provider, id, opening);
        };
        let Opening { remote_address, open, .. } = opening;
        let subscriber = open.subscriber(argument.msisdn, Numbering::NONE);
        let Some((service, string)) = self.find_udcp_service(&argument.string.octets) else {
            let (dialogue, component) =
                MenuDialogue::start(&self.settings.menu, &subscriber, *invoke, argument);
            if let Some(dialogue) = dialogue {
                self.provider.adopt(id, Owner::Menu(dialogue));
            }
            return self.respond(now, id, Some(component));
        };
        let name = (service.udcp.service_code.clone(), subscriber.name());
        let mobile =
            Mobile { remote_address, open: Open { msisdn: subscriber.msisdn.map(Into::into), ..open } };
        if self.relays.len() >= MAX_RELAYS && !self.by_mobile.contains_key(&name) {
            let failure = Component::Error { id: *invoke, code: error::SYSTEM_FAILURE };
            return self.respond(now, id, Some(failure));
        }
        let key = *self.by_mobile.entry(name).or_insert_with(|| {
            self.relays.insert_with_key(|key| Relay::new(now, key, service, mobile.clone()))
        });
        self.with_relay(now, key, |relay, ss7| relay.handle_dial(now, ss7, id, *invoke, mobile, string));
    }

    /// Returns the UDCP service whose code starts `string`, and the octets after that code. Returns `None` if
    /// no service has the code, or if nothing follows it.
    fn find_udcp_service<'a>(&self, string: &'a [u8]) -> Option<(Arc<Service>, &'a [u8])> {
        let (code, rest) = udcp::split_service_code(string).filter(|(_, rest)| !rest.is_empty())?;
        let service = self.settings.udcp.iter().find(|service| service.udcp.service_code == code)?;
        Some((service.clone(), rest))
    }

    /// Passes the components of a TC-CONTINUE to the dialogue's owner. The menu reads only the first
    /// component.
    fn handle_continued(&mut self, now: Instant, id: TransactionId, components: &[Component]) {
        match self.provider.data(id) {
            Some(&mut Owner::Relay(key)) => {
                self.with_relay(now, key, |relay, ss7| relay.handle_components(now, ss7, components))
            }
            Some(Owner::Menu(dialogue)) => {
                if let Some(component) = components.first() {
                    let next = dialogue.handle_answer(component);
                    self.respond(now, id, next);
                }
            }
            Some(&mut Owner::Push(key)) => {
                self.pushes.handle_continue(now, &mut self.provider, key, components)
            }
            Some(&mut Owner::Call(key)) => {
                self.calls.handle_continue(now, &mut self.provider, key, components)
            }
            None => {}
        }
    }

    /// Calls `handle` on a relay, carries out the actions that result, and sets the relay's next deadline. A
    /// relay that has no further deadline has expired, so it is removed and its sockets are closed.
    fn with_relay(
        &mut self,
        now: Instant,
        key: RelayKey,
        handle: impl FnOnce(&mut Relay, &mut Provider<Owner>),
    ) {
        let Some(relay) = self.relays.get_mut(key) else { return };
        handle(relay, &mut self.provider);
        relay.run_actions(now, &mut self.provider, &mut self.udp_output);
        match relay.next_deadline(now) {
            Some(deadline) => self.relays.set_deadline(key, deadline),
            None => {
                self.udp_output.extend(relay.sockets().map(UdpOutput::Close));
                self.relays.remove(key);
                self.by_mobile.retain(|_, other| *other != key);
            }
        }
    }

    /// Handles a datagram that an external node has sent to one of the relays' sockets.
    pub fn handle_udp(&mut self, now: Instant, socket: SocketKey, from: SocketAddr, data: &[u8]) {
        self.with_relay(now, socket.relay, |relay, _| relay.handle_udp(now, socket, from, data));
    }

    /// Runs the timers of the SS7 stack, the pushes and the relays that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.provider.handle_timeout(now);
        self.pushes.handle_timeout(now, &mut self.provider);
        while let Some(key) = self.relays.pop_due(now) {
            self.with_relay(now, key, |_, _| {});
        }
    }

    /// Returns the time at which [`Self::handle_timeout`] must next be called.
    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.provider.next_deadline(), self.pushes.next_deadline(), self.relays.next_deadline()])
    }
}
