//! What lies between the server and its peers. It loses, repeats, reorders and stalls.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use super::world::{BUSY_TIME, World};
use crate::sim::rig::CORE;
use crate::sip::{self, Agent, Source, Transport};
use crate::ss7::m3ua;

pub const MAP_LINK: usize = 0;
const UDCP_LINK: usize = 1;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Path {
    SipToServer,
    SipToHandsets,
    Ss7ToServer(usize),
    Ss7ToNode(usize),
}

pub struct Network {
    start: Instant,
    stall: Option<(Path, Instant)>,
    is_map_link_up: bool,
    digest: DefaultHasher,
}

impl Network {
    pub fn new(start: Instant) -> Self {
        Self { start, stall: None, is_map_link_up: false, digest: DefaultHasher::new() }
    }

    /// Of every message and its time.
    pub fn digest(&self) -> u64 {
        self.digest.finish()
    }
}

impl World {
    pub fn start_network(&mut self) {
        [MAP_LINK, UDCP_LINK].into_iter().for_each(|link| self.connect(link));
        for path in
            [Path::SipToServer, Path::SipToHandsets, Path::Ss7ToServer(MAP_LINK), Path::Ss7ToNode(MAP_LINK)]
        {
            if self.chance(2.0 * self.fault_rate) {
                let length = Duration::from_secs(self.one_of(&[1, 6, 20]));
                self.plan(BUSY_TIME, move |world| world.network.stall = Some((path, world.now + length)));
            }
        }
        if self.chance(3.0 * self.fault_rate) {
            self.plan(BUSY_TIME, Self::lose_map_node);
        }
    }

    fn link_end(&mut self, link: usize) -> &mut m3ua::Network {
        if link == MAP_LINK { &mut self.nodes.map.network } else { &mut self.nodes.udcp.provider.network }
    }

    fn connect(&mut self, link: usize) {
        let now = self.now;
        self.network.is_map_link_up |= link == MAP_LINK;
        self.link_end(link).handle_connected(now, 0);
        self.bridge.backends.provider().unwrap().network.handle_connected(now, link);
    }

    /// It comes back knowing nothing.
    fn lose_map_node(&mut self) {
        self.network.is_map_link_up = false;
        self.bridge.backends.provider().unwrap().network.handle_disconnected(self.now, MAP_LINK);
        self.nodes.restart_map(&mut self.rng);
        self.plan(100..20_000, |world| world.connect(MAP_LINK));
    }

    pub fn carry_all(&mut self) {
        for data in datagrams(&mut self.bridge.legs.agent, self.now) {
            self.ledger.server_sent_sip(&data);
            self.carry(Path::SipToHandsets, data);
        }
        for data in datagrams(&mut self.crowd.handsets.agent, self.now) {
            let data = self.as_the_handset_sends(data);
            self.carry(Path::SipToServer, data);
        }
        for (link, data) in link_messages(&mut self.bridge.backends.provider().unwrap().network) {
            // Either link leads to both nodes.
            let link = self
                .ledger
                .server_sent_ss7(&data)
                .map_or(link, |is_udcp| if is_udcp { UDCP_LINK } else { MAP_LINK });
            self.carry(Path::Ss7ToNode(link), data);
        }
        for link in [MAP_LINK, UDCP_LINK] {
            for (_, data) in link_messages(self.link_end(link)) {
                let data = if link == MAP_LINK { self.as_the_node_sends(data) } else { data };
                self.carry(Path::Ss7ToServer(link), data);
            }
        }
    }

    fn carry(&mut self, path: Path, data: Vec<u8>) {
        (path, self.now - self.network.start, &data).hash(&mut self.network.digest);
        // Traffic can be lost further on in the SS7 network, but the link itself is reliable.
        if matches!(path, Path::Ss7ToServer(_) | Path::Ss7ToNode(_)) && data[2] != 1 {
            return self.plan(1..2, move |world| world.deliver(path, &data));
        }
        let stall = self.network.stall.filter(|(stalled, until)| *stalled == path && *until > self.now);
        let stall = stall.map_or(0, |(_, until)| (until - self.now).as_millis() as u64);
        if stall > 0 {
            *self.counts.entry("message stalled".to_owned()).or_default() += 1;
        }
        let copies = usize::from(!self.fault("message lost")) + usize::from(self.fault("message repeated"));
        for data in std::iter::repeat_n(data, copies) {
            let delay = if self.fault("message overtaken") { 100..3000 } else { 1..20 };
            self.plan(stall + delay.start..stall + delay.end, move |world| world.deliver(path, &data));
        }
    }

    fn deliver(&mut self, path: Path, data: &[u8]) {
        let from =
            |peer: &str| Source { transport: Transport::Udp, listener: 0, peer: peer.parse().unwrap() };
        let now = self.now;
        match path {
            Path::Ss7ToServer(MAP_LINK) | Path::Ss7ToNode(MAP_LINK) if !self.network.is_map_link_up => {}
            Path::SipToServer if self.crowd.is_cut_off(data) || !self.ledger.server_gets_sip(now, data) => {}
            Path::SipToServer => self.bridge.legs.agent.handle_message(now, from(CORE), data),
            Path::SipToHandsets if self.crowd.is_cut_off(data) => {}
            Path::SipToHandsets => {
                self.crowd.handsets.agent.handle_message(now, from("127.0.0.1:5060"), data)
            }
            Path::Ss7ToServer(link) => {
                let provider = self.bridge.backends.provider().unwrap();
                if provider.network.links().nth(link).is_some_and(|(_, is_active)| is_active) || data[2] != 1
                {
                    self.ledger.server_gets_ss7(data);
                    provider.handle_message(now, link, data);
                }
            }
            Path::Ss7ToNode(MAP_LINK) => self.nodes.map.handle_message(now, 0, data),
            Path::Ss7ToNode(_) => self.nodes.udcp.provider.handle_message(now, 0, data),
        }
    }
}

/// There is no TCP here, so a long request falls back to UDP.
fn datagrams<T>(agent: &mut Agent<T>, now: Instant) -> Vec<Vec<u8>> {
    let mut sent = Vec::new();
    while let Some(output) = agent.poll_output() {
        let sip::Output::Send { hop, data, ticket } = output else { panic!("no name needs a lookup") };
        match ticket.filter(|_| hop.transport.is_reliable()) {
            Some(ticket) => agent.handle_send_failure(now, ticket),
            None => sent.push(data.to_vec()),
        }
    }
    sent
}

fn link_messages(network: &mut m3ua::Network) -> Vec<(usize, Vec<u8>)> {
    let sent = |output| match output {
        m3ua::Output::Send { link, data, .. } => (link, data),
        m3ua::Output::Disconnect { .. } => panic!("the link was given up"),
    };
    std::iter::from_fn(|| network.poll_output()).map(sent).collect()
}
