//! The network's side of UDCP for one mobile: its datagrams to and from external nodes.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Owner, RelayKey};
use crate::config::node::Service;
use crate::ss7::map::{Component, Context, Open, Operation, Reference, Reply, UssdArg};
use crate::ss7::{Ending, Peer, Provider, TransactionId};
use crate::udcp::{self, Action, Address, Datagram, Payload, Ports, Side, wcmp};
use crate::ussd::Number;
use crate::ussd::dcs::Coded;
use crate::util::table::earliest;

/// Like a NAT's mapping, it is kept this long after the last datagram.
const LIFETIME: Duration = Duration::from_secs(600);
/// The ports of one mobile that have a socket. A further one closes the least recently used.
const MAX_BINDINGS: usize = 2;
/// End of transmission.
const FINAL_MARK: u8 = 0x04;

/// Names the UDP socket of one WDP port of one mobile. An external node replies to the socket that
/// it heard from, so a late reply goes to the port of its own conversation and to no other.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SocketKey {
    pub relay: RelayKey,
    /// `None` for a mobile that sends no ports.
    port: Option<u16>,
}

/// For the driver, which owns the sockets.
pub enum Udp {
    Send(SocketKey, SocketAddr, Vec<u8>),
    Close(SocketKey),
}

/// A port of the mobile's that has a socket.
struct Binding {
    socket: SocketKey,
    /// For each external node, the address and ports that its replies go back with.
    return_paths: HashMap<SocketAddr, (Option<Address>, Option<Ports>)>,
}

pub struct Relay {
    pub key: RelayKey,
    service: Arc<Service>,
    provider: udcp::Provider,
    /// How to reach the mobile in a dialogue of our own.
    mobile: (Peer, Open),
    transaction: Option<TransactionId>,
    /// The mobile's ProcessUSSDRequest, if it began this dialogue.
    dial: Option<i8>,
    last_invoke: i8,
    /// The one that the mobile last sent from is at the back.
    bindings: VecDeque<Binding>,
    expires: Instant,
}

impl Relay {
    pub fn new(now: Instant, key: RelayKey, service: Arc<Service>, mobile: (Peer, Open)) -> Self {
        let provider = udcp::Provider::new(Side::Network, service.udcp.clone());
        Self {
            key,
            service,
            provider,
            mobile,
            transaction: None,
            dial: None,
            last_invoke: 1,
            bindings: VecDeque::new(),
            expires: now + LIFETIME,
        }
    }

    /// A mobile has one dialogue at a time, so any other that we have with it is stale.
    pub fn dialled(
        &mut self,
        now: Instant,
        ss7: &mut Provider<Owner>,
        (id, invoke): (TransactionId, i8),
        mobile: (Peer, Open),
        string: &[u8],
    ) {
        if let Some(stale) = self.transaction.replace(id) {
            ss7.abort(now, stale);
            self.provider.handle_lost();
        }
        ss7.adopt(id, Owner::Relay(self.key));
        (self.dial, self.last_invoke, self.mobile) = (Some(invoke), invoke, mobile);
        self.provider.receive(now, string);
    }

    pub fn receive(&mut self, now: Instant, ss7: &mut Provider<Owner>, components: &[Component]) {
        for component in components {
            if let Component::Result { reply: Reply::Request(string), .. } = component {
                self.provider.receive(now, &string.octets);
            } else {
                self.transaction.take().map(|id| ss7.abort(now, id));
                self.provider.discard();
                self.provider.handle_lost();
            }
        }
    }

    pub fn closed(&mut self, now: Instant, ss7: &mut Provider<Owner>, ending: &Ending) {
        self.transaction = None;
        let Ending::Ended(components) = ending else { return self.provider.handle_lost() };
        self.receive(now, ss7, components);
        self.provider.handle_ended();
    }

    pub fn receive_udp(&mut self, now: Instant, socket: SocketKey, from: SocketAddr, data: &[u8]) {
        let binding = self.bindings.iter().find(|binding| binding.socket == socket);
        let Some((address, ports)) = binding.and_then(|binding| binding.return_paths.get(&from)).cloned()
        else {
            return;
        };
        let last = data.strip_suffix(&[FINAL_MARK]).filter(|_| self.service.final_mark);
        if let Err(refused) = self
            .provider
            .send(Datagram { address, payload: Payload::Data(ports, last.unwrap_or(data).to_vec()) })
        {
            tracing::warn!(%from, ?refused, "a datagram cannot be relayed");
        }
        // An earlier conversation's last word must not release the dialogue of the present one.
        if last.is_some() && self.is_current(socket) {
            self.provider.finish();
        }
        self.expires = now + LIFETIME;
    }

    fn is_current(&self, socket: SocketKey) -> bool {
        self.bindings.back().is_some_and(|binding| binding.socket == socket)
    }

    /// Takes out the binding of `socket`, or makes one and the room for it.
    fn take_binding(&mut self, socket: SocketKey, udp: &mut VecDeque<Udp>) -> Binding {
        let place = self.bindings.iter().position(|binding| binding.socket == socket);
        let known = place.and_then(|place| self.bindings.remove(place));
        if self.bindings.len() == MAX_BINDINGS {
            udp.extend(self.bindings.pop_front().map(|oldest| Udp::Close(oldest.socket)));
        }
        known.unwrap_or_else(|| Binding { socket, return_paths: HashMap::new() })
    }

    pub fn sockets(&self) -> impl Iterator<Item = SocketKey> {
        self.bindings.iter().map(|binding| binding.socket)
    }

    fn request(&mut self, string: Coded, msisdn: Option<Number>) -> [Component; 1] {
        self.last_invoke = self.last_invoke.wrapping_add(1);
        [Component::Invoke {
            id: self.last_invoke,
            operation: Operation::Request(UssdArg { msisdn, ..UssdArg::new(string) }),
        }]
    }

    pub fn act(&mut self, now: Instant, ss7: &mut Provider<Owner>, udp: &mut VecDeque<Udp>) {
        while let Some(action) = self.provider.poll(now) {
            match action {
                Action::Begin(string) => {
                    let ((peer, open), request) =
                        (self.mobile.clone(), self.request(string, self.mobile.1.msisdn));
                    // Only Ericsson's form has the number in MAP-OPEN.
                    let open = Open {
                        msisdn: open
                            .msisdn
                            .filter(|_| matches!(open.destination, Some(Reference::BareImsi(_)))),
                        origin: None,
                        ..open
                    };
                    self.transaction = Some(ss7.begin(
                        now,
                        peer,
                        Some((Context::Ussd, &open)),
                        &request,
                        Owner::Relay(self.key),
                    ));
                    self.dial = None;
                }
                Action::Continue(string) => {
                    let request = self.request(string, None);
                    self.transaction.into_iter().for_each(|id| ss7.proceed(now, id, &request));
                }
                Action::End(string) => {
                    let result = self
                        .dial
                        .zip(string)
                        .map(|(id, string)| Component::Result { id, reply: Reply::ProcessRequest(string) });
                    self.transaction.take().map(|id| ss7.end(now, id, result.as_slice()));
                }
                Action::Abort => drop(self.transaction.take().map(|id| ss7.abort(now, id))),
                Action::Data { datagram, .. } => self.forward(now, datagram, udp),
                Action::Released(code, _) => tracing::debug!(?code, "UDCP dialogue released"),
                Action::Error(code) => tracing::debug!(?code, "UDCP error from the mobile"),
                Action::Polled => {}
            }
        }
    }

    fn forward(&mut self, now: Instant, Datagram { address, payload }: Datagram, udp: &mut VecDeque<Udp>) {
        self.expires = now + LIFETIME;
        let (ports, data) = match payload {
            Payload::Data(ports, data) => (ports, data),
            Payload::Wcmp(message) => {
                wcmp::echo_reply(address, &message).map(|reply| self.provider.send(reply));
                return;
            }
        };
        let destination = match &address {
            None => self.service.external_node,
            Some(Address::Ip(ip)) => ports.map(|ports| SocketAddr::new(*ip, ports.destination)),
            Some(Address::Msisdn(_)) => None,
        };
        match destination.filter(|destination| self.service.allows(*destination)) {
            Some(destination) => {
                let socket = SocketKey { relay: self.key, port: ports.map(|ports| ports.source) };
                if !self.is_current(socket) {
                    self.provider.keep_open();
                }
                let mut binding = self.take_binding(socket, udp);
                binding.return_paths.insert(destination, (address, ports.map(Ports::reversed)));
                self.bindings.push_back(binding);
                udp.push_back(Udp::Send(socket, destination, data));
            }
            None => {
                tracing::warn!(?destination, "not relaying to an address outside node.udcp.allow");
                let _ = self.provider.send(wcmp::prohibited(address, ports));
            }
        }
    }

    /// `None` once it is of no more use.
    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        earliest([self.provider.next_deadline(), Some(self.expires).filter(|expires| *expires > now)])
    }
}
