//! The network side of UDCP for one mobile. A relay carries the mobile's datagrams to and from external
//! nodes.
//!
//! A relay works like a NAT. Each WDP source port of the mobile is bound to a UDP socket, and a datagram that
//! comes back to that socket is sent to that port. The relay outlives each USSD dialogue, and begins a new
//! dialogue itself if a datagram arrives while none is open.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::owner::{Owner, RelayKey};
use crate::config::node::Service;
use crate::ss7::map::{Component, Context, Open, Operation, Reference, Reply, UssdArg};
use crate::ss7::{Ending, Provider, RemoteAddress, TransactionId};
use crate::udcp::{self, Action, Address, Datagram, Payload, Ports, Side, wcmp};
use crate::ussd::Number;
use crate::ussd::dcs::Coded;
use crate::util::table::earliest;

/// How long a relay is kept after its last datagram in either direction.
const LIFETIME: Duration = Duration::from_secs(600);
/// How many of a mobile's ports can have a socket at once. When the mobile sends from another port, the least
/// recently used socket is closed.
const MAX_BINDINGS: usize = 2;
/// The ASCII EOT character. If the service has `final_mark` set, an external node ends the last datagram of a
/// conversation with this byte.
const FINAL_MARK: u8 = 0x04;

/// Identifies the UDP socket for one WDP port of one mobile. An external node replies to the socket from
/// which the request came, so a late reply reaches only the port of its own conversation.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SocketKey {
    pub relay: RelayKey,
    /// The mobile's WDP source port, or `None` if its datagrams carry no ports.
    port: Option<u16>,
}

/// An operation on a UDP socket. The relay queues it for the driver, which owns the sockets.
pub enum UdpOutput {
    /// Send the data from this socket to this address, and open the socket first if necessary.
    Send(SocketKey, SocketAddr, Vec<u8>),
    /// Close this socket.
    Close(SocketKey),
}

/// The addressing that the node needs to begin a MAP dialogue with a mobile.
#[derive(Clone)]
pub struct Mobile {
    /// The SS7 address from which the mobile's latest dialogue came.
    pub remote_address: RemoteAddress,
    /// The MAP-OPEN of that dialogue, with the subscriber's MSISDN filled in.
    pub open: Open,
}

/// The WDP addressing to put on a datagram from an external node when it is relayed to the mobile.
#[derive(Clone)]
struct ReturnPath {
    address: Option<Address>,
    ports: Option<Ports>,
}

/// The association between one WDP port of the mobile and its UDP socket.
struct Binding {
    socket: SocketKey,
    /// The return path for each external node that this port has sent to. Datagrams from other senders are
    /// dropped.
    return_paths: HashMap<SocketAddr, ReturnPath>,
}

/// The UDCP state and the UDP bindings of one mobile, under one service code.
pub struct Relay {
    pub key: RelayKey,
    service: Arc<Service>,
    /// The UDCP state machine.
    provider: udcp::Provider,
    mobile: Mobile,
    /// The TCAP dialogue that is open with the mobile, if any.
    transaction: Option<TransactionId>,
    /// The invoke ID of the mobile's ProcessUSSDRequest, or `None` if the node began the dialogue.
    dial_invoke_id: Option<i8>,
    /// The latest invoke ID that was used in the dialogue. The next USSDRequest takes the following ID.
    last_invoke_id: i8,
    /// The bindings in order of use. The port from which the mobile last sent is at the back.
    bindings: VecDeque<Binding>,
    /// The time at which the relay is removed, unless another datagram passes or a UDCP timer is running.
    expires: Instant,
}

impl Relay {
    pub fn new(now: Instant, key: RelayKey, service: Arc<Service>, mobile: Mobile) -> Self {
        let provider = udcp::Provider::new(Side::Network, service.udcp.clone());
        Self {
            key,
            service,
            provider,
            mobile,
            transaction: None,
            dial_invoke_id: None,
            last_invoke_id: 1,
            bindings: VecDeque::new(),
            expires: now + LIFETIME,
        }
    }

    /// Handles a dialogue that the mobile has begun. `string` is its first USSD string, without the service
    /// code.
    ///
    /// A mobile has only one dialogue at a time, so any dialogue that is still open with it is stale and is
    /// aborted.
    pub fn handle_dial(
        &mut self,
        now: Instant,
        ss7: &mut Provider<Owner>,
        id: TransactionId,
        invoke_id: i8,
        mobile: Mobile,
        string: &[u8],
    ) {
        if let Some(stale) = self.transaction.replace(id) {
            ss7.abort(now, stale);
            self.provider.handle_dialogue_lost();
        }
        ss7.adopt(id, Owner::Relay(self.key));
        self.dial_invoke_id = Some(invoke_id);
        self.last_invoke_id = invoke_id;
        self.mobile = mobile;
        self.provider.handle_string(now, string);
    }

    /// Passes each USSDRequest result from the mobile to UDCP. Any other component aborts the dialogue and
    /// discards the buffered datagrams.
    pub fn handle_components(&mut self, now: Instant, ss7: &mut Provider<Owner>, components: &[Component]) {
        for component in components {
            if let Component::Result { reply: Reply::Request(string), .. } = component {
                self.provider.handle_string(now, &string.octets);
            } else {
                self.abort_dialogue(now, ss7);
                self.provider.discard();
                self.provider.handle_dialogue_lost();
            }
        }
    }

    /// Aborts the TCAP dialogue with the mobile, if a dialogue is open.
    fn abort_dialogue(&mut self, now: Instant, ss7: &mut Provider<Owner>) {
        if let Some(id) = self.transaction.take() {
            ss7.abort(now, id);
        }
    }

    /// Handles the end of the TCAP dialogue. A TC-END may carry a last string, and any other ending counts as
    /// a lost dialogue.
    pub fn handle_closed(&mut self, now: Instant, ss7: &mut Provider<Owner>, ending: &Ending) {
        self.transaction = None;
        let Ending::Ended(components) = ending else { return self.provider.handle_dialogue_lost() };
        self.handle_components(now, ss7, components);
        self.provider.handle_dialogue_ended();
    }

    /// Queues a datagram from an external node for the mobile. The datagram is dropped unless the mobile has
    /// sent to that node through `socket`.
    pub fn handle_udp(&mut self, now: Instant, socket: SocketKey, from: SocketAddr, data: &[u8]) {
        let binding = self.bindings.iter().find(|binding| binding.socket == socket);
        let Some(ReturnPath { address, ports }) =
            binding.and_then(|binding| binding.return_paths.get(&from)).cloned()
        else {
            return;
        };
        let final_data = data.strip_suffix(&[FINAL_MARK]).filter(|_| self.service.final_mark);
        let payload = Payload::Data(ports, final_data.unwrap_or(data).to_vec());
        if let Err(refused) = self.provider.send(Datagram { address, payload }) {
            tracing::warn!(%from, ?refused, "a datagram cannot be relayed");
        }
        // The final datagram of an earlier conversation must not release the current conversation's dialogue.
        if final_data.is_some() && self.is_current(socket) {
            self.provider.finish();
        }
        self.expires = now + LIFETIME;
    }

    /// Returns true if `socket` belongs to the port from which the mobile last sent.
    fn is_current(&self, socket: SocketKey) -> bool {
        self.bindings.back().is_some_and(|binding| binding.socket == socket)
    }

    /// Removes and returns the binding for `socket`, or creates it if it does not exist. If a new binding
    /// would exceed [`MAX_BINDINGS`], the least recently used binding is closed. The caller must put the
    /// result back.
    fn take_binding(&mut self, socket: SocketKey, udp: &mut VecDeque<UdpOutput>) -> Binding {
        let index = self.bindings.iter().position(|binding| binding.socket == socket);
        let known = index.and_then(|index| self.bindings.remove(index));
        if self.bindings.len() == MAX_BINDINGS
            && let Some(oldest) = self.bindings.pop_front()
        {
            udp.push_back(UdpOutput::Close(oldest.socket));
        }
        known.unwrap_or_else(|| Binding { socket, return_paths: HashMap::new() })
    }

    pub fn sockets(&self) -> impl Iterator<Item = SocketKey> {
        self.bindings.iter().map(|binding| binding.socket)
    }

    /// Builds an invoke of USSDRequest that carries `string`, with the next invoke ID.
    fn next_request(&mut self, string: Coded, msisdn: Option<Number>) -> [Component; 1] {
        self.last_invoke_id = self.last_invoke_id.wrapping_add(1);
        [Component::Invoke {
            id: self.last_invoke_id,
            operation: Operation::Request(UssdArg { msisdn, ..UssdArg::new(string) }),
        }]
    }

    /// Begins a dialogue from the network side, with `string` in its first USSDRequest.
    fn begin_dialogue(&mut self, now: Instant, ss7: &mut Provider<Owner>, string: Coded) {
        let Mobile { remote_address, open } = self.mobile.clone();
        let request = self.next_request(string, open.msisdn);
        // Only Ericsson's form of MAP-OPEN, which has a bare IMSI as its destination, also carries the
        // MSISDN.
        let msisdn = open.msisdn.filter(|_| matches!(open.destination, Some(Reference::BareImsi(_))));
        let open = Open { msisdn, origin: None, ..open };
        let id =
            ss7.begin(now, remote_address, Some((Context::Ussd, &open)), &request, Owner::Relay(self.key));
        self.transaction = Some(id);
        self.dial_invoke_id = None;
    }

    /// Carries out every action that UDCP has pending. USSD operations go to `ss7`, and datagrams for
    /// external nodes are queued on `udp`.
    pub fn run_actions(&mut self, now: Instant, ss7: &mut Provider<Owner>, udp: &mut VecDeque<UdpOutput>) {
        while let Some(action) = self.provider.poll_action(now) {
            match action {
                Action::Begin(string) => self.begin_dialogue(now, ss7, string),
                Action::Continue(string) => {
                    let request = self.next_request(string, None);
                    if let Some(id) = self.transaction {
                        ss7.send_continue(now, id, &request);
                    }
                }
                Action::End(string) => {
                    let result = self
                        .dial_invoke_id
                        .zip(string)
                        .map(|(id, string)| Component::Result { id, reply: Reply::ProcessRequest(string) });
                    if let Some(id) = self.transaction.take() {
                        ss7.end(now, id, result.as_slice());
                    }
                }
                Action::Abort => self.abort_dialogue(now, ss7),
                Action::Data { datagram, .. } => self.forward(now, datagram, udp),
                Action::Released(code, _) => tracing::debug!(?code, "UDCP dialogue released"),
                Action::Error(code) => tracing::debug!(?code, "UDCP error from the mobile"),
                Action::ReceiveReady => {}
            }
        }
    }

    /// Sends a datagram from the mobile to its external node, and records the return path. The relay itself
    /// answers a WCMP echo request, and answers with a WCMP error if the destination is unknown or not
    /// allowed.
    fn forward(
        &mut self,
        now: Instant,
        Datagram { address, payload }: Datagram,
        udp: &mut VecDeque<UdpOutput>,
    ) {
        self.expires = now + LIFETIME;
        let (ports, data) = match payload {
            Payload::Data(ports, data) => (ports, data),
            Payload::Wcmp(message) => {
                if let Some(reply) = wcmp::echo_reply(address, &message) {
                    let _ = self.provider.send(reply);
                }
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
                    // A different conversation is starting, so any pending release no longer applies.
                    self.provider.keep_open();
                }
                let mut binding = self.take_binding(socket, udp);
                binding
                    .return_paths
                    .insert(destination, ReturnPath { address, ports: ports.map(Ports::reversed) });
                self.bindings.push_back(binding);
                udp.push_back(UdpOutput::Send(socket, destination, data));
            }
            None => {
                tracing::warn!(?destination, "not relaying to an address outside node.udcp.allow");
                let _ = self.provider.send(wcmp::prohibited(address, ports));
            }
        }
    }

    /// Returns the time of the next UDCP timer or of the relay's expiry. Returns `None` if the relay has
    /// expired and no timer is running, which means that the relay can be removed.
    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        earliest([self.provider.next_deadline(), Some(self.expires).filter(|expires| *expires > now)])
    }
}
