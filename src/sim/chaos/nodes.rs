//! The simulated legacy nodes: two MAP nodes that misbehave at random, and the UDCP node of `ussid node` with
//! a simulated UDP application behind it. The SS7 stacks of the HLR and the MSC are kept here too.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use rand::Rng;

use super::label::{self, Label};
use super::mobile_core::Connection;
use super::ss7::{CORE, HLR, MSC, RESERVE, WAP, server_address, title_of};
use super::world::World;
use crate::config::Config;
use crate::ss7::m3ua::{self, Role};
use crate::ss7::map::{
    Component, Context, Open, Operation, Reference, Reply, SSN_GSM_SCF, SSN_HLR, UssdArg, error,
};
use crate::ss7::{self, Ending, Event, LinkSettings, PointCode, Provider, TransactionId};
use crate::tools::node::{Node, SocketKey, UdpOutput};
use crate::trace::Signal;
use crate::ussd::dcs::{self, Coded};

/// How long the server waits for a back end's turn.
const BACKEND_TIMEOUT_MS: u64 = 15_000;

/// A MAP node's state for one dialogue.
#[derive(Clone, Copy)]
pub struct MapDialogue {
    label: Label,
    /// The invoke ID of the dial string, which the final text answers. `None` for a push.
    dial: Option<i8>,
    /// The latest invoke ID used in the dialogue.
    last_invoke: i8,
}

/// What a MAP node may send in place of a proper turn.
#[derive(Clone, Copy)]
enum Lie {
    TwoInvokes,
    ResultForUnknownInvoke,
    ResultThenInvoke,
    SystemFailure,
    InvokeInEnd,
    EmptyEnd,
    Abort,
}

impl Lie {
    const ALL: [Self; 7] = [
        Self::TwoInvokes,
        Self::ResultForUnknownInvoke,
        Self::ResultThenInvoke,
        Self::SystemFailure,
        Self::InvokeInEnd,
        Self::EmptyEnd,
        Self::Abort,
    ];
}

/// The state of the nodes.
pub struct Nodes {
    /// The SS7 stack of each MAP node, by point code.
    map: BTreeMap<u32, Provider<MapDialogue>>,
    /// The SS7 stacks of the HLR and the MSC, by point code.
    mobile: BTreeMap<u32, Provider<Connection>>,
    /// The settings that all of those stacks share.
    map_settings: ss7::Settings,
    /// The point code of the node that each dial string has reached, by its label's serial number.
    dialled: HashMap<u32, u32>,
    udcp: Node,
    /// The dialogue that first used each of the UDCP node's relay sockets. No other dialogue may use the
    /// socket.
    relayed: HashMap<SocketKey, Label>,
}

fn encode_text(text: String) -> Coded {
    dcs::encode(&text, None)
}

/// Asserts that the subscriber's answers among `components` belong to the labelled dialogue.
fn check_replies(label: Label, components: &[Component]) {
    for component in components {
        if let Component::Result { reply: Reply::Request(string), .. } = component {
            label.assert_owns(&dcs::decode(string).unwrap().string);
        }
    }
}

impl Nodes {
    pub fn new(config: &Config, rng: &mut impl Rng) -> Self {
        let map_settings = ss7::Settings {
            point_code: PointCode::UNKNOWN,
            global_title: None,
            title_format: ss7::GlobalTitleFormat::default(),
            ssn: SSN_GSM_SCF,
            network_indicator: 0,
            traffic_mode: None,
            links: vec![LinkSettings::new(config.node.listen.clone(), PointCode::UNKNOWN)],
        };
        let udcp = crate::config::node::Settings {
            point_code: PointCode(WAP),
            global_title: title_of(WAP).parse().ok(),
            ..config.node.clone()
        };
        let mut nodes = Self {
            map: BTreeMap::new(),
            mobile: BTreeMap::new(),
            map_settings,
            dialled: HashMap::new(),
            udcp: Node::new(&udcp, rng),
            relayed: HashMap::new(),
        };
        for node in [CORE, RESERVE, HLR, MSC] {
            nodes.restart(node, rng);
        }
        nodes
    }

    /// Gives a node a new SS7 stack, which has no dialogues.
    pub fn restart(&mut self, node: u32, rng: &mut impl Rng) {
        let global_title = title_of(node).parse().ok();
        let settings =
            ss7::Settings { point_code: PointCode(node), global_title, ..self.map_settings.clone() };
        match node {
            HLR | MSC => _ = self.mobile.insert(node, Provider::new(&settings, Role::Sgp, rng)),
            _ => _ = self.map.insert(node, Provider::new(&settings, Role::Sgp, rng)),
        }
    }

    /// Returns the SS7 stack of the HLR or the MSC.
    pub fn mobile(&mut self, node: u32) -> &mut Provider<Connection> {
        self.mobile.get_mut(&node).unwrap()
    }

    /// Returns the SS7 stack of the MAP node with this point code.
    fn map(&mut self, node: u32) -> &mut Provider<MapDialogue> {
        self.map.get_mut(&node).unwrap()
    }

    /// Returns the M3UA layer of the node with this point code.
    pub fn network(&mut self, node: u32) -> &mut m3ua::Network {
        match node {
            WAP => &mut self.udcp.provider.network,
            HLR | MSC => &mut self.mobile(node).network,
            _ => &mut self.map(node).network,
        }
    }

    pub fn handle_message(&mut self, now: Instant, node: u32, data: &[u8]) {
        match node {
            WAP => self.udcp.provider.handle_message(now, 0, data),
            HLR | MSC => self.mobile(node).handle_message(now, 0, data),
            _ => self.map(node).handle_message(now, 0, data),
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for node in self.map.values_mut() {
            node.handle_timeout(now);
        }
        for node in self.mobile.values_mut() {
            node.handle_timeout(now);
        }
        self.udcp.handle_timeout(now);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let mobile = self.mobile.values().filter_map(Provider::next_deadline);
        self.map
            .values()
            .filter_map(Provider::next_deadline)
            .chain(mobile)
            .chain(self.udcp.next_deadline())
            .min()
    }
}

impl World {
    /// Starts a push from the `CORE` node to a random subscriber.
    pub fn push_from_node(&mut self) {
        let mut dialogue = MapDialogue { label: self.new_label(), dial: None, last_invoke: 0 };
        let peer = server_address(SSN_HLR);
        let open = Open { destination: Some(Reference::from(dialogue.label.number())), ..Open::default() };
        let screen = self.next_invoke(&mut dialogue);
        self.nodes.map(CORE).begin(self.now, peer, Some((Context::Ussd, &open)), &[screen], dialogue);
        self.maybe_move_during_push(dialogue.label.subscriber);
    }

    /// Builds the dialogue's next invoke, which is a request or a notification at random.
    fn next_invoke(&mut self, dialogue: &mut MapDialogue) -> Component {
        let operation = if self.chance(0.75) { Operation::Request } else { Operation::Notify };
        dialogue.last_invoke = dialogue.last_invoke.wrapping_add(1);
        Component::Invoke {
            id: dialogue.last_invoke,
            operation: operation(UssdArg::new(encode_text(format!("Pay {}?", dialogue.label)))),
        }
    }

    pub fn serve_nodes(&mut self) {
        self.serve_map_node(CORE);
        self.serve_map_node(RESERVE);
        self.serve_udcp_node();
        self.serve_mobile_node(HLR);
        self.serve_mobile_node(MSC);
    }

    /// Checks what a MAP node has received, and schedules the node's next turn unless the node vanishes from
    /// that dialogue.
    fn serve_map_node(&mut self, node: u32) {
        while let Some(event) = self.nodes.map(node).poll_event() {
            let id = match event {
                Event::Opened(id, opening) => {
                    let [Component::Invoke { id: dial, operation: Operation::ProcessRequest(argument) }] =
                        &opening.components[..]
                    else {
                        panic!("a TC-BEGIN without its dial string")
                    };
                    let subscriber = label::index_of(
                        &opening.open.subscriber(argument.msisdn, crate::ussd::Numbering::NONE),
                    );
                    let label =
                        Label::of_first_text(&dcs::decode(&argument.string).unwrap().string, subscriber);
                    let first = *self.nodes.dialled.entry(label.serial).or_insert(node);
                    assert!(
                        first == node || self.ledger.is_repeated(label),
                        "a dial string reached two nodes"
                    );
                    self.nodes
                        .map(node)
                        .adopt(id, MapDialogue { label, dial: Some(*dial), last_invoke: *dial });
                    id
                }
                Event::Continued(id, components) => {
                    check_replies(self.nodes.map(node).data(id).unwrap().label, &components);
                    id
                }
                Event::Closed(dialogue, Ending::Ended(components)) => {
                    check_replies(dialogue.label, &components);
                    continue;
                }
                Event::Closed(..) => continue,
            };
            if !(self.chance(0.5) && self.fault("node vanished")) {
                let delay = self.reply_delay("node", BACKEND_TIMEOUT_MS);
                self.schedule(delay, move |world| world.take_node_turn(node, id));
            }
        }
    }

    /// Acts as the UDP application: checks each datagram that the UDCP node relays, and schedules a prompt or
    /// a final text in reply.
    fn serve_udcp_node(&mut self) {
        self.nodes.udcp.settle(self.now);
        while let Some(output) = self.nodes.udcp.udp_output.pop_front() {
            let UdpOutput::Send(socket, application, data) = output else { continue };
            let text = String::from_utf8(data).unwrap();
            let label = Label::all_in(&text).next().expect("a relayed text must have a label");
            self.nodes.relayed.entry(socket).or_insert(label).assert_owns(&text);
            let reply = if self.chance(0.5) { format!("Wap {label}?") } else { format!("Wap {label}\x04") };
            let delay = self.reply_delay("application", BACKEND_TIMEOUT_MS);
            self.schedule(delay, move |world| {
                world.nodes.udcp.handle_udp(world.now, socket, application, reply.as_bytes())
            });
        }
    }

    /// Sends a MAP node's turn: a screen, the end of the dialogue, or a `Lie`. Does nothing if the dialogue
    /// has already ended.
    fn take_node_turn(&mut self, node: u32, id: TransactionId) {
        let Some(&mut mut dialogue) = self.nodes.map(node).data(id) else { return };
        let screen = self.next_invoke(&mut dialogue);
        let second_screen = self.next_invoke(&mut dialogue);
        self.nodes.map(node).adopt(id, dialogue);
        let result = |id| Component::Result {
            id,
            reply: Reply::ProcessRequest(encode_text(format!("Paid {}", dialogue.label))),
        };
        let lie = self.fault("node lied").then(|| self.one_of(&Lie::ALL));
        let now = self.now;
        let is_last = self.chance(0.5);
        let map = self.nodes.map(node);
        match lie {
            None if is_last => _ = map.end(now, id, dialogue.dial.map(result).as_slice()),
            None => map.send_continue(now, id, &[screen]),
            Some(Lie::TwoInvokes) => map.send_continue(now, id, &[screen, second_screen]),
            Some(Lie::ResultForUnknownInvoke) => map.send_continue(now, id, &[result(99)]),
            Some(Lie::ResultThenInvoke) => {
                map.send_continue(now, id, &[result(dialogue.dial.unwrap_or(1)), screen])
            }
            Some(Lie::SystemFailure) => {
                _ = map.end(now, id, &[Component::Error { id: 1, code: error::SYSTEM_FAILURE }])
            }
            Some(Lie::InvokeInEnd) => _ = map.end(now, id, &[screen]),
            Some(Lie::EmptyEnd) => _ = map.end(now, id, &[]),
            Some(Lie::Abort) => _ = map.abort(now, id),
        }
    }

    /// Sometimes redirects a node's TC-CONTINUE to a different transaction of the server's. The server must
    /// not accept the message into that dialogue.
    pub fn maybe_misdirect_continue(&mut self, signal: &mut Signal) {
        if let ((Some(_), Some(_)), Some(other)) = (signal.ids(), self.checker.last_continued.clone())
            && self.chance(0.5)
            && self.fault("node lied")
        {
            signal.set_recipients_id(other);
        }
    }
}
