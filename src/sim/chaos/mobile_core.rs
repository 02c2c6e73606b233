//! The simulated HLR and MSC, with the 2G handsets behind them.
//!
//! Either node passes on dial strings and carries pushes. The HLR also answers sendRoutingInfoForSM. Both
//! misbehave at random, and sometimes route a push back to the server.

use super::coverage::Coverage;
use super::label::{self, Label};
use super::ss7::{HLR, MSC, SERVER_TITLE, server_address, title_of};
use super::world::World;
use crate::ss7::map::{
    Component, Context, Open, Operation, Reference, Reply, RoutingInfo, RoutingQuery, SSN_GSM_SCF, SSN_HLR,
    UssdArg, error,
};
use crate::ss7::tcap::{Abort, PAbortCause, Problem, Reject, TcapMessage};
use crate::ss7::{Ending, Event, Opening, TransactionId};
use crate::trace::Signal;
use crate::ussd::{Access, Msisdn, Numbering, Text, dcs};

/// How long the server waits for a subscriber's answer.
const USER_TIMEOUT_MS: u64 = 60_000;
/// How long the server waits for routing information.
const ROUTING_TIMEOUT_MS: u64 = 5000;
/// The longest string that is routed back. The nodes send nothing that needs SCCP segments.
const MAX_ROUTED_BACK: usize = 60;

/// The state of one dialogue in the HLR or the MSC.
#[derive(Clone)]
pub enum Connection {
    /// The dial string, which waits for the server to answer an empty TC-BEGIN.
    Dialling(Label, Box<Component>),
    /// A push whose first screen has not arrived.
    Opening(Open),
    /// A dialogue with a handset, which was at this place when the dialogue began.
    Handset(Label, Coverage),
    /// A dial string in phase 1, which can only get its result.
    Phase1(Label),
    /// An operation that has been routed back to the server. It came in this dialogue with this invoke ID.
    RoutedBack(TransactionId, i8),
}

/// What a node may send in place of a handset's proper reply.
#[derive(Clone, Copy)]
enum Lie {
    TwoResults,
    ResultForUnknownInvoke,
    ResultInEnd,
    SecondDialString,
    Error(i64),
    Reject,
    EmptyContinue,
    EmptyEnd,
    Abort,
}

impl Lie {
    const ALL: [Self; 10] = [
        Self::TwoResults,
        Self::ResultForUnknownInvoke,
        Self::ResultInEnd,
        Self::SecondDialString,
        Self::Error(error::SYSTEM_FAILURE),
        Self::Error(error::UNKNOWN_ALPHABET),
        Self::Reject,
        Self::EmptyContinue,
        Self::EmptyEnd,
        Self::Abort,
    ];
}

fn number_of(node: u32) -> Msisdn {
    Msisdn::from_digits(&title_of(node)).unwrap()
}

/// Returns the USSD string in a component, if it has one.
pub fn text_of(component: &Component) -> Option<String> {
    let text = match component {
        Component::Invoke { operation, .. } => match operation {
            Operation::ProcessRequest(argument)
            | Operation::Request(argument)
            | Operation::Notify(argument) => dcs::decode(&argument.string),
            Operation::ProcessData(text) => Some(text.clone()),
            Operation::BeginActivity(..) | Operation::SendRoutingInfo(_) => None,
        },
        Component::Result { reply, .. } => match reply {
            Reply::ProcessRequest(string) | Reply::Request(string) => dcs::decode(string),
            Reply::ProcessData(text) => Some(text.clone()),
            Reply::Empty | Reply::RoutingInfo(_) => None,
        },
        Component::Error { .. } | Component::Reject(_) => None,
    };
    text.map(|text| text.string)
}

impl World {
    /// Passes on a dial string from 2G. The subscriber is named in one of the ways that real nodes use.
    pub fn dial_over_map(&mut self, label: Label, string: String) {
        let node = self.one_of(&[HLR, MSC]);
        let imsi = label::imsi(label.subscriber);
        let number = Some(label.number().into());
        let by_imsi = Open { destination: Some(Reference::Imsi(imsi)), ..Open::default() };
        let (open, in_argument) = self.one_of(&[
            (by_imsi, number),
            (Open { destination: Some(label.number().into()), ..Open::default() }, None),
            (Open { msisdn: number, vlr: Some(number_of(MSC).into()), ..by_imsi }, None),
            (by_imsi, None),
        ]);
        let argument = UssdArg { msisdn: in_argument, ..UssdArg::new(dcs::encode(&string, None)) };
        let dial = Component::Invoke {
            id: self.one_of(&[0, 1, 127]),
            operation: Operation::ProcessRequest(argument),
        };
        let mut request = Some((Context::Ussd, &open));
        let (components, connection) = if self.chance(0.12) {
            request = None;
            let operations = [
                Operation::BeginActivity(imsi, number_of(node)),
                Operation::ProcessData(Text::new(string, None)),
            ];
            let invokes =
                operations.into_iter().zip(1..).map(|(operation, id)| Component::Invoke { id, operation });
            (invokes.collect(), Connection::Phase1(label))
        } else if self.chance(0.15) {
            (Vec::new(), Connection::Dialling(label, Box::new(dial)))
        } else {
            (vec![dial], Connection::Handset(label, self.coverage_of(label.subscriber)))
        };
        let server = server_address(if self.cs_mode.is_some() { SSN_GSM_SCF } else { SSN_HLR });
        let id = self.nodes.mobile(node).begin(self.now, server, request, &components, connection);
        if self.chance(0.1) {
            self.schedule(0..6000, move |world| _ = world.nodes.mobile(node).abort(world.now, id));
        }
    }

    /// Sometimes refuses a TC-BEGIN as a node does that speaks only an older version of MAP. Returns true if it did.
    pub fn maybe_refuse_version(&mut self, node: u32, begin: &Signal) -> bool {
        let Some(id) = begin.tcap.otid().filter(|_| self.chance(0.04)) else { return false };
        self.count("version refused".to_owned());
        let tcap = TcapMessage::Abort(Abort::p_abort(id.clone(), PAbortCause::INCORRECT_TRANSACTION_PORTION));
        self.route_from_node(
            node,
            Signal { from: begin.to.clone(), to: begin.from.clone(), tcap, return_cause: None },
        );
        true
    }

    /// Handles what the HLR or the MSC has received.
    pub fn serve_mobile_node(&mut self, node: u32) {
        while let Some(event) = self.nodes.mobile(node).poll_event() {
            match event {
                Event::Opened(id, opening) => self.handle_begin(node, id, opening),
                Event::Continued(id, components) => self.handle_continue(node, id, &components),
                Event::Closed(connection, ending) => self.handle_closed(node, connection, ending),
            }
        }
    }

    fn handle_begin(&mut self, node: u32, id: TransactionId, opening: Opening) {
        assert!(self.cs_mode.is_some(), "a server without [cs] began a dialogue with the HLR or the MSC");
        self.nodes.mobile(node).adopt(id, Connection::Opening(opening.open));
        match opening.components.first() {
            Some(&Component::Invoke { id: invoke, operation: Operation::SendRoutingInfo(ref query) }) => {
                assert_eq!(node, HLR, "a message reached a node that it was not meant for");
                self.handle_routing_query(id, invoke, opening.context, query.clone())
            }
            Some(_) => self.handle_continue(node, id, &opening.components),
            None if self.fault("mobile node lied") => _ = self.nodes.mobile(node).end(self.now, id, &[]),
            None => self.nodes.mobile(node).send_continue(self.now, id, &[]),
        }
    }

    /// Answers sendRoutingInfoForSM. The HLR may name the server itself, or pass the question on to the server.
    fn handle_routing_query(&mut self, id: TransactionId, invoke: i8, context: Context, query: RoutingQuery) {
        if self.chance(0.06) {
            self.count("routing query routed back".to_owned());
            let operation = Operation::SendRoutingInfo(query);
            return self.route_back(HLR, id, (context, &Open::default()), invoke, operation);
        }
        let imsi = label::imsi(label::index_of(&Numbering::NONE.subscriber(query.msisdn.unwrap())));
        let result =
            |node| Component::Result { id: invoke, reply: Reply::RoutingInfo(RoutingInfo { imsi, node }) };
        let reply = if self.chance(0.06) {
            self.count("server named as the MSC".to_owned());
            result(Msisdn::from_digits(SERVER_TITLE))
        } else if self.chance(0.06) {
            Component::Error {
                id: invoke,
                code: self.one_of(&[error::UNKNOWN_SUBSCRIBER, error::ABSENT_SUBSCRIBER_SM]),
            }
        } else {
            result(Some(number_of(MSC)))
        };
        let is_in_continue = self.fault("mobile node lied");
        let delay = self.reply_delay("mobile node", ROUTING_TIMEOUT_MS);
        self.schedule(delay, move |world| {
            if is_in_continue {
                world.nodes.mobile(HLR).send_continue(world.now, id, &[reply]);
            } else {
                world.nodes.mobile(HLR).end(world.now, id, &[reply]);
            }
        });
    }

    /// Sends an operation of the server's back to it, in a dialogue of the node's own.
    fn route_back(
        &mut self,
        node: u32,
        id: TransactionId,
        request: (Context, &Open),
        invoke: i8,
        operation: Operation,
    ) {
        let components = [Component::Invoke { id: invoke, operation }];
        let connection = Connection::RoutedBack(id, invoke);
        self.nodes.mobile(node).begin(
            self.now,
            server_address(SSN_HLR),
            Some(request),
            &components,
            connection,
        );
    }

    fn handle_continue(&mut self, node: u32, id: TransactionId, components: &[Component]) {
        let Some(connection) = self.nodes.mobile(node).data(id).cloned() else { return };
        match connection {
            Connection::Dialling(label, dial) => {
                let handset = Connection::Handset(label, self.coverage_of(label.subscriber));
                self.nodes.mobile(node).adopt(id, handset);
                self.nodes.mobile(node).send_continue(self.now, id, &[*dial]);
            }
            Connection::Opening(open) => {
                if let Some(screen @ Component::Invoke { .. }) = components.first() {
                    self.handle_first_screen(node, id, open, screen);
                }
            }
            Connection::Handset(label, _) => {
                for screen in components {
                    self.show_over_map(node, id, label, screen);
                }
            }
            Connection::Phase1(_) => panic!("a dialogue in phase 1 was continued: {components:?}"),
            Connection::RoutedBack(..) => _ = self.nodes.mobile(node).abort(self.now, id),
        }
    }

    /// Displays the first screen of a push, refuses it, or routes it back to the server.
    fn handle_first_screen(&mut self, node: u32, id: TransactionId, open: Open, screen: &Component) {
        let Component::Invoke { id: invoke, operation } = screen.clone() else { return };
        let text = text_of(screen).expect("a push must begin with a screen");
        let subscriber = label::index_of(&open.subscriber(None, Numbering::NONE));
        let label = Label::of_first_text(&text, subscriber);
        let coverage = self.coverage_of(subscriber);
        self.nodes.mobile(node).adopt(id, Connection::Handset(label, coverage));
        self.ledger.note_arrival_over_map(label);
        // Most handsets on IMS are attached to 2G as well, and would display a push for the second time there.
        let refusal_chance = if coverage == Coverage::Ims { 0.2 } else { 0.08 };
        if text.len() <= MAX_ROUTED_BACK && self.chance(0.1) {
            self.count("push routed back".to_owned());
            // An HLR that takes the server for the subscriber's VLR names them by their IMSI.
            let by_imsi = Open { destination: Some(Reference::Imsi(label::imsi(subscriber))), ..open };
            let open = self.one_of(&[open, by_imsi]);
            self.route_back(node, id, (Context::Ussd, &open), invoke, operation);
        } else if self.chance(refusal_chance) {
            let code =
                self.one_of(&[error::ABSENT_SUBSCRIBER, error::USSD_BUSY, error::FACILITY_NOT_SUPPORTED]);
            self.nodes.mobile(node).end(self.now, id, &[Component::Error { id: invoke, code }]);
        } else {
            self.ledger.note_display(label, Access::Cs);
            self.show_over_map(node, id, label, screen);
        }
    }

    /// Checks a component's text, and schedules the handset's reply if the component is a screen.
    fn show_over_map(&mut self, node: u32, id: TransactionId, label: Label, screen: &Component) {
        let text = text_of(screen).unwrap_or_default();
        label.assert_owns(&text);
        let Component::Invoke { id: invoke, operation } = screen else { return };
        let reply = if matches!(operation, Operation::Notify(_)) {
            Reply::Empty
        } else if text.ends_with("98 More") && self.chance(0.8) {
            self.count("page turned".to_owned());
            Reply::Request(dcs::encode("98", None))
        } else {
            Reply::Request(dcs::encode(&format!("PIN {label}"), None))
        };
        if !(self.chance(0.5) && self.fault("mobile node vanished")) {
            let invoke = *invoke;
            let delay = self.reply_delay("mobile node", USER_TIMEOUT_MS);
            self.schedule(delay, move |world| world.reply_over_map(node, id, invoke, reply));
        }
    }

    /// Sends a handset's reply or a `Lie`. The node aborts instead if the subscriber has moved in the meantime.
    fn reply_over_map(&mut self, node: u32, id: TransactionId, invoke: i8, reply: Reply) {
        let Some(&mut Connection::Handset(label, coverage)) = self.nodes.mobile(node).data(id) else {
            return;
        };
        let has_moved = self.coverage_of(label.subscriber) != coverage;
        let lie = self.fault("mobile node lied").then(|| self.one_of(&Lie::ALL));
        let result = |id| Component::Result { id, reply: reply.clone() };
        let now = self.now;
        let provider = self.nodes.mobile(node);
        match if has_moved { Some(Lie::Abort) } else { lie } {
            None => provider.send_continue(now, id, &[result(invoke)]),
            Some(Lie::TwoResults) => provider.send_continue(now, id, &[result(invoke), result(invoke)]),
            Some(Lie::ResultForUnknownInvoke) => provider.send_continue(now, id, &[result(99)]),
            Some(Lie::ResultInEnd) => _ = provider.end(now, id, &[result(invoke)]),
            Some(Lie::SecondDialString) => {
                let operation = Operation::ProcessRequest(UssdArg::new(dcs::encode("*135#", None)));
                provider.send_continue(now, id, &[Component::Invoke { id: 98, operation }, result(invoke)])
            }
            Some(Lie::Error(code)) => {
                provider.send_continue(now, id, &[Component::Error { id: invoke, code }])
            }
            Some(Lie::Reject) => {
                let reject = Reject::new(invoke, Problem::UNRECOGNIZED_OPERATION);
                provider.send_continue(now, id, &[Component::Reject(reject)])
            }
            Some(Lie::EmptyContinue) => provider.send_continue(now, id, &[]),
            Some(Lie::EmptyEnd) => _ = provider.end(now, id, &[]),
            Some(Lie::Abort) => _ = provider.abort(now, id),
        }
    }

    fn handle_closed(&mut self, node: u32, connection: Connection, ending: Ending) {
        let components = if let Ending::Ended(components) = ending { components } else { Vec::new() };
        match connection {
            Connection::Dialling(label, _) | Connection::Handset(label, _) | Connection::Phase1(label) => {
                for text in components.iter().filter_map(text_of) {
                    label.assert_owns(&text);
                    if matches!(connection, Connection::Phase1(_)) {
                        self.count("final text in phase 1".to_owned());
                    }
                }
            }
            Connection::Opening(_) => {}
            Connection::RoutedBack(id, invoke) => match components.first() {
                Some(&Component::Error { code, .. }) => {
                    self.nodes.mobile(node).end(self.now, id, &[Component::Error { id: invoke, code }]);
                }
                Some(Component::Result { reply: Reply::RoutingInfo(_), .. }) => {
                    panic!("a push looped: the server named itself in answer to its own question")
                }
                Some(_) | None => _ = self.nodes.mobile(node).abort(self.now, id),
            },
        }
    }
}
