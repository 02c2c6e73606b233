//! The simulated transport between the server and the other parties. It loses, duplicates, reorders and
//! delays SIP and SS7 messages.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use super::ss7;
use super::world::{BUSY_PERIOD_MS, World};
use crate::sim::rig::CORE;
use crate::sip::{self, Agent, Source, Ticket, Transport};

/// The direction and destination of a message.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Path {
    SipToServer,
    SipToHandsets,
    /// To the server, from the S-CSCF itself.
    ScscfToServer,
    /// To the server, over the M3UA link with this index.
    Ss7ToServer(usize),
    /// To the node with this point code.
    Ss7ToNode(u32),
}

/// The state of the transport. Messages in flight are not here: each is an action scheduled in the `World`.
pub struct Network {
    /// When the world began.
    start: Instant,
    /// The path that stalled most recently, and the time until which it holds messages back.
    stall: Option<(Path, Instant)>,
    digest: DefaultHasher,
}

impl Network {
    pub fn new(start: Instant) -> Self {
        Self { start, stall: None, digest: DefaultHasher::new() }
    }

    /// Returns a hash of every message sent so far, with its path and time. Two runs of one seed must give
    /// the same hash.
    pub fn digest(&self) -> u64 {
        self.digest.finish()
    }
}

impl World {
    /// Brings up the SS7 network, and schedules random stalls of the paths.
    pub fn start_network(&mut self) {
        self.start_ss7();
        for path in [Path::SipToServer, Path::SipToHandsets, Path::Ss7ToServer(0), Path::Ss7ToNode(ss7::CORE)]
        {
            if self.chance(2.0 * self.fault_rate) {
                let length = Duration::from_secs(self.one_of(&[1, 6, 20]));
                self.schedule(BUSY_PERIOD_MS, move |world| {
                    world.network.stall = Some((path, world.now + length))
                });
            }
        }
    }

    /// Transmits every message that the server, the handsets and the nodes have queued.
    pub fn transmit_all(&mut self) {
        for (data, ticket) in take_datagrams(&mut self.bridge.networks.ims.agent, self.now) {
            self.checker.server_sent_sip(&data);
            match ticket
                .filter(|_| data.starts_with(b"INVITE") && self.chance(0.3) && self.fault("send failed"))
            {
                Some(ticket) => {
                    self.schedule(0..1, move |world| {
                        world.bridge.networks.ims.agent.handle_send_failure(world.now, ticket)
                    });
                }
                None => self.transmit(Path::SipToHandsets, data),
            }
        }
        for (data, _) in take_datagrams(&mut self.subscribers.handsets.agent, self.now) {
            let data = self.maybe_corrupt_sip(data);
            self.transmit(Path::SipToServer, data);
        }
        self.transmit_ss7();
    }

    /// Schedules the delivery of one message after a random delay. A fault may lose the message, duplicate
    /// it, or delay it so long that later messages overtake it.
    pub fn transmit(&mut self, path: Path, data: Vec<u8>) {
        (path, self.now - self.network.start, &data).hash(&mut self.network.digest);
        let stall = self.network.stall.filter(|(stalled, until)| *stalled == path && *until > self.now);
        let stall_ms = stall.map_or(0, |(_, until)| (until - self.now).as_millis() as u64);
        if stall_ms > 0 {
            *self.counts.entry("message stalled".to_owned()).or_default() += 1;
        }
        let copies = usize::from(!self.fault("message lost")) + usize::from(self.fault("message repeated"));
        for data in std::iter::repeat_n(data, copies) {
            let delay = if self.fault("message overtaken") { 100..3000 } else { 1..20 };
            self.schedule(stall_ms + delay.start..stall_ms + delay.end, move |world| {
                world.deliver(path, &data)
            });
        }
    }

    /// Hands a message to its recipient, unless the link is down, the node is dead, the handset has vanished,
    /// or the message is an INVITE that is too old.
    pub fn deliver(&mut self, path: Path, data: &[u8]) {
        let from =
            |peer: &str| Source { transport: Transport::Udp, listener: 0, peer: peer.parse().unwrap() };
        let now = self.now;
        match path {
            Path::Ss7ToServer(link) if !self.ss7.is_up(link) => {}
            Path::Ss7ToNode(node) if !self.ss7.is_alive(node) => {}
            Path::SipToServer
                if self.subscribers.has_vanished(data) || !self.checker.server_receives_sip(now, data) => {}
            Path::SipToServer => self.bridge.networks.ims.agent.handle_message(now, from(CORE), data),
            Path::ScscfToServer => {
                self.checker.server_receives_sip(now, data);
                self.bridge.networks.ims.agent.handle_message(now, from(CORE), data)
            }
            Path::SipToHandsets if !self.scscf_receives(data) => {}
            Path::SipToHandsets => {
                self.subscribers.handsets.agent.handle_message(now, from("127.0.0.1:5060"), data)
            }
            Path::Ss7ToServer(link) => {
                self.observe_ss7_to_server(data);
                self.bridge.backends.provider().unwrap().handle_message(now, link, data);
            }
            Path::Ss7ToNode(node @ (ss7::HLR | ss7::MSC)) if !self.mobile_node_takes(node, data) => {}
            Path::Ss7ToNode(node) => self.nodes.handle_message(now, node, data),
        }
    }
}

/// Takes the datagrams that a SIP agent has queued, with their tickets. The simulation has no TCP, so a send over TCP is reported
/// as failed and the agent falls back to UDP.
fn take_datagrams<T>(agent: &mut Agent<T>, now: Instant) -> Vec<(Vec<u8>, Option<Ticket>)> {
    let mut sent = Vec::new();
    while let Some(output) = agent.poll_output() {
        let sip::Output::Send { hop, data, ticket } = output else {
            panic!("the simulation expects no DNS lookup")
        };
        match ticket.filter(|_| hop.transport.is_reliable()) {
            Some(ticket) => agent.handle_send_failure(now, ticket),
            None => sent.push((data.to_vec(), ticket)),
        }
    }
    sent
}
