//! What lies between the server and its peers. It loses, repeats, reorders and stalls.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use super::ss7;
use super::world::{BUSY_TIME, World};
use crate::sim::rig::CORE;
use crate::sip::{self, Agent, Source, Transport};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Path {
    SipToServer,
    SipToHandsets,
    /// Over this link.
    Ss7ToServer(usize),
    /// With this point code.
    Ss7ToNode(u32),
}

pub struct Network {
    start: Instant,
    stall: Option<(Path, Instant)>,
    digest: DefaultHasher,
}

impl Network {
    pub fn new(start: Instant) -> Self {
        Self { start, stall: None, digest: DefaultHasher::new() }
    }

    /// Of every message and its time.
    pub fn digest(&self) -> u64 {
        self.digest.finish()
    }
}

impl World {
    pub fn start_network(&mut self) {
        self.start_ss7();
        for path in [Path::SipToServer, Path::SipToHandsets, Path::Ss7ToServer(0), Path::Ss7ToNode(ss7::CORE)]
        {
            if self.chance(2.0 * self.fault_rate) {
                let length = Duration::from_secs(self.one_of(&[1, 6, 20]));
                self.plan(BUSY_TIME, move |world| world.network.stall = Some((path, world.now + length)));
            }
        }
    }

    pub fn carry_all(&mut self) {
        for data in datagrams(&mut self.bridge.access.agent, self.now) {
            self.ledger.server_sent_sip(&data);
            self.carry(Path::SipToHandsets, data);
        }
        for data in datagrams(&mut self.crowd.handsets.agent, self.now) {
            let data = self.as_the_handset_sends(data);
            self.carry(Path::SipToServer, data);
        }
        self.carry_ss7();
    }

    pub fn carry(&mut self, path: Path, data: Vec<u8>) {
        (path, self.now - self.network.start, &data).hash(&mut self.network.digest);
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
            Path::Ss7ToServer(link) if !self.ss7.is_up(link) => {}
            Path::Ss7ToNode(node) if !self.ss7.is_alive(node) => {}
            Path::SipToServer if self.crowd.is_cut_off(data) || !self.ledger.server_gets_sip(now, data) => {}
            Path::SipToServer => self.bridge.access.agent.handle_message(now, from(CORE), data),
            Path::SipToHandsets if self.crowd.is_cut_off(data) => {}
            Path::SipToHandsets => {
                self.crowd.handsets.agent.handle_message(now, from("127.0.0.1:5060"), data)
            }
            Path::Ss7ToServer(link) => {
                self.ledger.server_gets_ss7(data);
                self.bridge.backends.provider().unwrap().handle_message(now, link, data);
            }
            Path::Ss7ToNode(node) => self.nodes.handle_message(now, node, data),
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
