//! Two MAP nodes that do as they please, and the lab's UDCP node with an application behind it.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use rand::Rng;

use super::mark::Mark;
use super::ss7::{CORE, RESERVE, WAP, title_of};
use super::world::World;
use crate::config::Config;
use crate::ss7::m3ua::{self, Destination, Role};
use crate::ss7::map::{
    Component, Context, Open, Operation, Reference, Reply, SSN_GSM_SCF, SSN_HLR, UssdArg, error,
};
use crate::ss7::sccp;
use crate::ss7::{self, Ending, Event, LinkSettings, Peer, PointCode, Provider, TransactionId};
use crate::tools::node::{Node, SocketKey, Udp};
use crate::trace::Signal;
use crate::ussd::dcs::{self, Coded};

const BACKEND_TIMER_MS: u64 = 15_000;

#[derive(Clone, Copy)]
pub struct Call {
    mark: Mark,
    /// The invoke that the final text answers. A push has none.
    dial: Option<i8>,
    last_invoke: i8,
}

pub struct Nodes {
    /// By point code.
    map: BTreeMap<u32, Provider<Call>>,
    map_settings: ss7::Settings,
    /// The node that each dial string has reached, by its mark's serial number.
    dialled: HashMap<u32, u32>,
    udcp: Node,
    relayed: HashMap<SocketKey, Mark>,
}

fn coded(text: String) -> Coded {
    dcs::encode(&text, None)
}

fn check_replies(mark: Mark, components: &[Component]) {
    for component in components {
        if let Component::Result { reply: Reply::Request(string), .. } = component {
            mark.owns(&dcs::decode(string).unwrap().string);
        }
    }
}

impl Nodes {
    pub fn new(config: &Config, seed: &mut impl Rng) -> Self {
        let map_settings = ss7::Settings {
            point_code: PointCode::UNKNOWN,
            global_title: None,
            title_format: ss7::TitleFormat::default(),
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
            map_settings,
            dialled: HashMap::new(),
            udcp: Node::new(&udcp, seed),
            relayed: HashMap::new(),
        };
        nodes.restart(CORE, seed);
        nodes.restart(RESERVE, seed);
        nodes
    }

    pub fn restart(&mut self, node: u32, seed: &mut impl Rng) {
        let global_title = title_of(node).parse().ok();
        let settings =
            ss7::Settings { point_code: PointCode(node), global_title, ..self.map_settings.clone() };
        self.map.insert(node, Provider::new(&settings, Role::Gateway, seed));
    }

    fn map(&mut self, node: u32) -> &mut Provider<Call> {
        self.map.get_mut(&node).unwrap()
    }

    pub fn network(&mut self, node: u32) -> &mut m3ua::Network {
        if node == WAP { &mut self.udcp.provider.network } else { &mut self.map(node).network }
    }

    pub fn handle_message(&mut self, now: Instant, node: u32, data: &[u8]) {
        match node {
            WAP => self.udcp.provider.handle_message(now, 0, data),
            _ => self.map(node).handle_message(now, 0, data),
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.map.values_mut().for_each(|node| node.handle_timeout(now));
        self.udcp.handle_timeout(now);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.map.values().filter_map(Provider::next_deadline).chain(self.udcp.next_deadline()).min()
    }
}

impl World {
    pub fn push_from_node(&mut self) {
        let mut call = Call { mark: self.mark(), dial: None, last_invoke: 0 };
        let server = Destination::Exactly(PointCode(101));
        let peer = Peer { address: sccp::address("15550109001", SSN_HLR), destination: server };
        let open = Open { destination: Some(Reference::from(call.mark.number())), ..Open::default() };
        let screen = self.screen(&mut call);
        self.nodes.map(CORE).begin(self.now, peer, Some((Context::Ussd, &open)), &[screen], call);
    }

    fn screen(&mut self, call: &mut Call) -> Component {
        let operation = if self.chance(0.75) { Operation::Request } else { Operation::Notify };
        call.last_invoke = call.last_invoke.wrapping_add(1);
        Component::Invoke {
            id: call.last_invoke,
            operation: operation(UssdArg::new(coded(format!("Pay {}?", call.mark)))),
        }
    }

    pub fn serve_nodes(&mut self) {
        self.serve_map_node(CORE);
        self.serve_map_node(RESERVE);
        self.serve_udcp_node();
    }

    fn serve_map_node(&mut self, node: u32) {
        while let Some(event) = self.nodes.map(node).poll_event() {
            let id = match event {
                Event::Opened(id, opening) => {
                    let [Component::Invoke { id: dial, operation: Operation::ProcessRequest(argument) }] =
                        &opening.components[..]
                    else {
                        panic!("a TC-BEGIN without its dial string")
                    };
                    let subscriber =
                        opening.open.subscriber(argument.msisdn, crate::ussd::Numbering::NONE).msisdn;
                    let mark = Mark::of_opening(&dcs::decode(&argument.string).unwrap().string, subscriber);
                    let first = *self.nodes.dialled.entry(mark.serial).or_insert(node);
                    assert_eq!(first, node, "a dial string reached two nodes");
                    self.nodes.map(node).adopt(id, Call { mark, dial: Some(*dial), last_invoke: *dial });
                    id
                }
                Event::Continued(id, components) => {
                    check_replies(self.nodes.map(node).data(id).unwrap().mark, &components);
                    id
                }
                Event::Closed(call, Ending::Ended(components)) => {
                    check_replies(call.mark, &components);
                    continue;
                }
                Event::Closed(..) => continue,
            };
            if !(self.chance(0.5) && self.fault("node vanished")) {
                let pause = self.pause("node", BACKEND_TIMER_MS);
                self.plan(pause, move |world| world.take_nodes_turn(node, id));
            }
        }
    }

    fn serve_udcp_node(&mut self) {
        self.nodes.udcp.settle(self.now);
        while let Some(output) = self.nodes.udcp.udp.pop_front() {
            let Udp::Send(socket, application, data) = output else { continue };
            let text = String::from_utf8(data).unwrap();
            let mark = Mark::all_in(&text).next().expect("each text has a mark");
            self.nodes.relayed.entry(socket).or_insert(mark).owns(&text);
            let reply = if self.chance(0.5) { format!("Wap {mark}?") } else { format!("Wap {mark}\x04") };
            let pause = self.pause("application", BACKEND_TIMER_MS);
            self.plan(pause, move |world| {
                world.nodes.udcp.handle_udp(world.now, socket, application, reply.as_bytes())
            });
        }
    }

    fn take_nodes_turn(&mut self, node: u32, id: TransactionId) {
        let Some(&mut mut call) = self.nodes.map(node).data(id) else { return };
        let (screen, another) = (self.screen(&mut call), self.screen(&mut call));
        self.nodes.map(node).adopt(id, call);
        let result =
            |id| Component::Result { id, reply: Reply::ProcessRequest(coded(format!("Paid {}", call.mark))) };
        let lie = self.fault("node lied").then(|| self.one_of(&[0, 1, 2, 3, 4, 5, 6]));
        let now = self.now;
        let is_last = self.chance(0.5);
        let map = self.nodes.map(node);
        match lie {
            None if is_last => _ = map.end(now, id, call.dial.map(result).as_slice()),
            None => map.proceed(now, id, &[screen]),
            Some(0) => map.proceed(now, id, &[screen, another]),
            Some(1) => map.proceed(now, id, &[result(99)]),
            Some(2) => map.proceed(now, id, &[result(call.dial.unwrap_or(1)), screen]),
            Some(3) => _ = map.end(now, id, &[Component::Error { id: 1, code: error::SYSTEM_FAILURE }]),
            Some(4) => _ = map.end(now, id, &[screen]),
            Some(5) => _ = map.end(now, id, &[]),
            Some(_) => _ = map.abort(now, id),
        }
    }

    /// It may put a TC-CONTINUE into a dialogue that the server has with another of its transactions.
    pub fn let_node_lie(&mut self, signal: &mut Signal) {
        if let ((Some(_), Some(_)), Some(other)) = (signal.ids(), self.ledger.last_continued.clone())
            && self.chance(0.5)
            && self.fault("node lied")
        {
            signal.set_recipients_id(other);
        }
    }
}
