//! The simulated SS7 network between the server and the nodes.
//!
//! Links drop, signal transfer points report congestion, and nodes crash. A message goes only where its link
//! and destination point code lead, so a routing mistake in the server fails the test.

use std::collections::BTreeSet;

use m3ua::{M3uaMessage, MessageType};

use super::coverage::CsMode;
use super::label::Label;
use super::mobile_core::text_of;
use super::network::Path;
use super::world::{BUSY_PERIOD_MS, World};
use crate::ss7::m3ua::{Destination, Network, Output};
use crate::ss7::sccp::{self, Reassembler};
use crate::ss7::{PointCode, RemoteAddress};
use crate::trace::Signal;

/// The point code of the first-choice MAP node.
pub const CORE: u32 = 102;
/// The point code of the UDCP node.
pub const WAP: u32 = 103;
/// The point code of the MAP node to which the route fails over from `CORE`.
pub const RESERVE: u32 = 104;
pub const HLR: u32 = 105;
pub const MSC: u32 = 106;
const NODES: [u32; 5] = [CORE, WAP, RESERVE, HLR, MSC];
/// The global title of the server.
pub const SERVER_TITLE: &str = "15550109001";
/// The point codes of the mated pair of signal transfer points.
const TRANSFER_POINTS: [u32; 2] = [110, 111];
/// The SCCP return cause "subsystem failure" (Q.713 3.12).
const SUBSYSTEM_FAILURE: u8 = 3;

/// Returns the global title of the node with this point code.
pub fn title_of(node: u32) -> String {
    format!("1555010900{}", node - 100)
}

/// Returns the address at which a node reaches one of the server's subsystems.
pub fn server_address(ssn: u8) -> RemoteAddress {
    RemoteAddress {
        address: sccp::address(SERVER_TITLE, ssn),
        destination: Destination::Exactly(PointCode(101)),
    }
}

/// The topology of the server's links.
pub struct Layout {
    /// The point code at the far end of each link.
    links: &'static [u32],
    /// Whether the server's configuration gives the nodes' point codes. If it does not, the transfer points
    /// translate global titles.
    has_point_codes: bool,
}

/// The three topologies: a direct link to each node, a mated pair that translates global titles, and a mated
/// pair with a direct link to `CORE`.
pub const LAYOUTS: [Layout; 3] = [
    Layout { links: &NODES, has_point_codes: true },
    Layout { links: &TRANSFER_POINTS, has_point_codes: false },
    Layout { links: &[110, CORE, 111], has_point_codes: true },
];

impl Layout {
    /// Returns the part of the server's configuration that describes the links and the nodes' addresses.
    pub fn config(&self, cs_mode: Option<CsMode>) -> String {
        let link = |far_end: &u32| {
            // A link is taken to lead to a transfer point, unless the configuration names its far end as a node.
            // `[cs.msc]` does not, because its point code may be that of a translator.
            let kind = if *far_end == MSC { ", transfer_point = false" } else { "" };
            format!("{{ address = 'tcp://127.0.0.3:2905', remote_point_code = {far_end}{kind} }}")
        };
        let mut text =
            format!("ss7.link = [{}]\n", self.links.iter().map(link).collect::<Vec<_>>().join(", "));
        for (name, node) in
            [("backend.core", CORE), ("backend.wap", WAP), ("backend.reserve", RESERVE), ("ss7.hlr", HLR)]
        {
            text += &format!("{name}.global_title = '{}'\n", title_of(node));
            if self.has_point_codes {
                text += &format!("{name}.point_code = {node}\n");
            }
        }
        if cs_mode.is_some_and(|mode| mode.push == "msc") && self.has_point_codes {
            text += &format!("cs.msc.point_code = {MSC}\n");
        }
        text
    }
}

/// The network's topology and its current outages.
pub struct Ss7 {
    layout: &'static Layout,
    /// The index of the link in each current link outage. Outages can overlap, so a link can appear twice.
    dropped_links: Vec<usize>,
    /// The point code of the node in each current node outage. A node can also appear twice.
    dead_nodes: Vec<u32>,
    /// The TC-BEGINs and SCCP segments that have reached the HLR or the MSC.
    received: BTreeSet<Vec<u8>>,
}

impl Ss7 {
    pub fn new(layout: &'static Layout) -> Self {
        Self { layout, dropped_links: Vec::new(), dead_nodes: Vec::new(), received: BTreeSet::new() }
    }

    pub fn is_alive(&self, node: u32) -> bool {
        !self.dead_nodes.contains(&node)
    }

    /// Returns whether a link works, which also requires its far end to be alive.
    pub fn is_up(&self, link: usize) -> bool {
        !self.dropped_links.contains(&link) && self.is_alive(self.layout.links[link])
    }

    /// Returns the working links whose far end's point code satisfies `is_wanted`.
    fn links_where(&self, is_wanted: impl Fn(u32) -> bool) -> Vec<usize> {
        let links = self.layout.links;
        (0..links.len()).filter(|link| self.is_up(*link) && is_wanted(links[*link])).collect()
    }

    fn links_to_transfer_points(&self) -> Vec<usize> {
        self.links_where(|far_end| TRANSFER_POINTS.contains(&far_end))
    }

    /// Returns the working links that lead to a node, directly or through a transfer point.
    fn links_to(&self, node: u32) -> Vec<usize> {
        self.links_where(|far_end| far_end == node || TRANSFER_POINTS.contains(&far_end))
    }

    /// Returns the replies of a link's far end to an M3UA management message.
    fn answer(&self, request: &M3uaMessage) -> Vec<M3uaMessage> {
        let state = |code| {
            if self.is_alive(code) {
                M3uaMessage::dava(None, vec![code])
            } else {
                M3uaMessage::duna(None, vec![code])
            }
        };
        match request.message_type {
            MessageType::AspUp => vec![M3uaMessage::asp_up_ack(None)],
            MessageType::AspActive => vec![M3uaMessage::asp_active_ack(None, None)],
            MessageType::Heartbeat => vec![M3uaMessage::new(MessageType::HeartbeatAck, Vec::new())],
            MessageType::Daud => request.affected_point_codes().into_iter().map(state).collect(),
            _ => Vec::new(),
        }
    }
}

impl World {
    /// Brings up every link, and schedules random outages and congestion reports.
    pub fn start_ss7(&mut self) {
        for node in NODES {
            self.activate(node);
        }
        for link in 0..self.ss7.layout.links.len() {
            self.bridge.backends.provider().unwrap().network.handle_connected(self.now, link);
        }
        for _ in 0..4 {
            for failure in [Self::kill_node, Self::drop_link, Self::report_congestion] {
                if self.chance(2.0 * self.fault_rate) {
                    self.schedule(BUSY_PERIOD_MS, failure);
                }
            }
        }
    }

    /// Returns the server's M3UA layer.
    fn server_m3ua(&mut self) -> &mut Network {
        &mut self.bridge.backends.provider().unwrap().network
    }

    /// Brings up the link between a node and the simulated network. Only the server's links ever fail.
    fn activate(&mut self, node: u32) {
        self.nodes.network(node).handle_connected(self.now, 0);
        for request in [M3uaMessage::asp_up(None, None), M3uaMessage::asp_active(None, None)] {
            self.nodes.handle_message(self.now, node, &request.encode());
        }
    }

    /// Applies a change to the network, and tells the server about each link that goes down or comes up as a
    /// result.
    fn change_network(&mut self, change: impl FnOnce(&mut Ss7)) {
        let now = self.now;
        let before = self.ss7.links_where(|_| true);
        change(&mut self.ss7);
        for link in 0..self.ss7.layout.links.len() {
            match (before.contains(&link), self.ss7.is_up(link)) {
                (true, false) => self.server_m3ua().handle_disconnected(now, link),
                (false, true) => self.server_m3ua().handle_connected(now, link),
                _ => {}
            }
        }
    }

    /// Takes a random link down for up to 30 s.
    fn drop_link(&mut self) {
        self.count("link dropped".to_owned());
        let link = self.one_of(&Vec::from_iter(0..self.ss7.layout.links.len()));
        self.change_network(|ss7| ss7.dropped_links.push(link));
        self.schedule(100..30_000, move |world| {
            world.change_network(|ss7| remove_one(&mut ss7.dropped_links, link))
        });
    }

    /// Crashes a node for up to 30 s. The node loses all of its dialogues.
    fn kill_node(&mut self) {
        self.count("node died".to_owned());
        let node = self.one_of(&[CORE, CORE, CORE, RESERVE, HLR, MSC]);
        self.change_network(|ss7| ss7.dead_nodes.push(node));
        self.nodes.restart(node, &mut self.rng);
        self.activate(node);
        self.announce_availability(node);
        self.schedule(100..30_000, move |world| {
            world.change_network(|ss7| remove_one(&mut ss7.dead_nodes, node));
            world.announce_availability(node);
        });
    }

    /// Makes each transfer point tell the server whether a node is available, by DAVA or DUNA.
    fn announce_availability(&mut self, node: u32) {
        for link in self.ss7.links_to_transfer_points() {
            self.answer_server(link, &M3uaMessage::daud(None, vec![node]));
        }
    }

    /// Makes a transfer point report congestion of itself or of `CORE`.
    fn report_congestion(&mut self) {
        let links = self.ss7.links_to_transfer_points();
        if !links.is_empty() {
            self.count("congestion reported".to_owned());
            let link = self.one_of(&links);
            let point = self.one_of(&[self.ss7.layout.links[link], CORE]);
            // RFC 4666 3.4.4: SCON with one affected point code.
            self.deliver_to_server(
                link,
                &hex::decode(format!("010002040000001000120008{point:08x}")).unwrap(),
            );
        }
    }

    /// Delivers an M3UA message to the server at once, with no transport faults.
    fn deliver_to_server(&mut self, link: usize, data: &[u8]) {
        self.bridge.backends.provider().unwrap().handle_message(self.now, link, data);
    }

    /// Delivers the replies to an M3UA management message to the server.
    fn answer_server(&mut self, link: usize, request: &M3uaMessage) {
        for answer in self.ss7.answer(request) {
            self.deliver_to_server(link, &answer.encode());
        }
    }

    /// Routes the traffic that the server and the nodes have queued, and answers their management messages.
    pub fn transmit_ss7(&mut self) {
        let mut reassembler = Reassembler::default();
        let mut segments = Vec::new();
        while let Some((link, data)) = next_message(self.server_m3ua()) {
            if let Some(signal) = Signal::from_m3ua(&mut reassembler, &data) {
                segments.push(data);
                self.route_from_server(link, signal, std::mem::take(&mut segments));
                continue;
            }
            match M3uaMessage::decode(&data).unwrap() {
                segment if segment.message_type == MessageType::Data => segments.push(data),
                request => self.answer_server(link, &request),
            }
        }
        for node in NODES {
            while let Some((_, data)) = next_message(self.nodes.network(node)) {
                match Signal::from_m3ua(&mut Reassembler::default(), &data) {
                    Some(signal) => self.route_from_node(node, signal),
                    None => {
                        for answer in self.ss7.answer(&M3uaMessage::decode(&data).unwrap()) {
                            self.nodes.handle_message(self.now, node, &answer.encode());
                        }
                    }
                }
            }
            let is_reachable = self.ss7.is_alive(node) && !self.ss7.links_to(node).is_empty();
            self.checker.set_reachable(node, is_reachable);
        }
    }

    /// Transmits a message from the server, and asserts that its link and point code lead to the node with
    /// the called global title. If that node is dead, a translating transfer point returns the message;
    /// otherwise the transfer points send DUNA.
    fn route_from_server(&mut self, link: usize, mut signal: Signal, segments: Vec<Vec<u8>>) {
        self.checker.server_sent_ss7(&signal);
        assert_ne!(
            signal.to.address.global_title.digits(),
            Some(SERVER_TITLE),
            "a push looped: the server called itself"
        );
        let is_called = |node: &u32| signal.to.address.global_title.digits() == Some(&title_of(*node));
        let called = NODES.into_iter().find(is_called).expect("the called global title must be a node's");
        let far_end = self.ss7.layout.links[link];
        let dpc = signal.to.point_code.0;
        let is_translated = dpc == far_end && TRANSFER_POINTS.contains(&far_end);
        let reached = if is_translated {
            called
        } else if TRANSFER_POINTS.contains(&far_end) {
            dpc
        } else {
            far_end
        };
        assert_eq!(reached, called, "a message reached a node that it was not meant for");
        if self.ss7.is_alive(called) {
            for segment in segments {
                self.transmit(Path::Ss7ToNode(called), segment);
            }
        } else if is_translated {
            self.count("message returned".to_owned());
            std::mem::swap(&mut signal.from, &mut signal.to);
            signal.return_cause = Some(SUBSYSTEM_FAILURE);
            for returned in signal.to_m3ua(0) {
                self.transmit(Path::Ss7ToServer(link), returned);
            }
        } else {
            self.announce_availability(called);
        }
    }

    /// Shows the checker and the ledger an M3UA message that is about to reach the server.
    pub fn observe_ss7_to_server(&mut self, data: &[u8]) {
        let Some(signal) = Signal::from_m3ua(&mut Reassembler::default(), data) else { return };
        self.checker.server_receives_ss7(&signal);
        let Some(text) = signal.components().find_map(|component| text_of(&component)) else { return };
        let Some(label) = Label::all_in(&text).next().filter(|_| signal.return_cause.is_none()) else {
            return;
        };
        if signal.is_begin() && signal.from.address.global_title.digits() == Some(&title_of(CORE)) {
            self.note_push("core", label, None);
        } else if text.starts_with('*') && self.cs_mode.is_some() {
            self.ledger.note_dial_string(label, self.bridge.clock.micros_at(self.now), signal.is_begin());
        } else if signal.is_begin() && !text.starts_with('*') {
            self.ledger.note_return(label, self.bridge.clock.micros_at(self.now), signal.number().is_some());
        }
    }

    /// Returns whether the HLR or the MSC handles an M3UA message. The copy of a TC-BEGIN is dropped, because the
    /// handset would display it again through no fault of the server's.
    pub fn mobile_node_takes(&mut self, node: u32, data: &[u8]) -> bool {
        match Signal::from_m3ua(&mut Reassembler::default(), data) {
            Some(signal) if !signal.is_begin() => true,
            _ if !self.ss7.received.insert(data.to_vec()) => false,
            Some(begin) => !self.maybe_refuse_version(node, &begin),
            None => true,
        }
    }

    /// Transmits a node's message to the server over a random working link. Drops the message if there is no
    /// such link or the node is dead.
    pub fn route_from_node(&mut self, node: u32, mut signal: Signal) {
        let links = self.ss7.links_to(node);
        if links.is_empty() || !self.ss7.is_alive(node) {
            return;
        }
        let link = self.one_of(&links);
        if node != WAP {
            self.maybe_misdirect_continue(&mut signal);
        }
        // A transfer point that translates global titles puts its own point code in the OPC.
        let origin = if self.ss7.layout.has_point_codes { node } else { self.ss7.layout.links[link] };
        signal.from.point_code = PointCode(origin);
        self.transmit(Path::Ss7ToServer(link), signal.to_m3ua(0).remove(0));
    }
}

/// Removes one occurrence of `ended`, so that an overlapping outage stays in force.
fn remove_one<T: PartialEq>(outages: &mut Vec<T>, ended: T) {
    outages.remove(outages.iter().position(|outage| *outage == ended).unwrap());
}

/// Takes the next message that an M3UA layer has queued, with the index of its link.
fn next_message(network: &mut Network) -> Option<(usize, Vec<u8>)> {
    network.poll_output().map(|output| match output {
        Output::Send { link, data, .. } => (link, data),
        Output::Disconnect { .. } => panic!("an M3UA endpoint disconnected its link"),
    })
}
