//! Builds the messages that the server exchanges with an HLR, an MSC and an application's node.

use m3ua::{M3uaMessage, ProtocolData};

use super::Observed;
use super::ss7::{coded, invoke, parameter, returned};
use crate::net::tap::PacketDirection::{self, Received, Sent};
use crate::net::tap::Protocol;
use crate::ss7::map::{self, Context, Open, Operation, Reference, Reply, RoutingInfo, RoutingQuery};
use crate::ss7::tcap::{self, Component, TcapMessage};
use crate::ss7::{ber, sccp};
use crate::trace::Signal;
use crate::trace::party::Party;
use crate::ussd::dcs::Coded;
use crate::ussd::{Imsi, Msisdn};

pub const NUMBER: &str = "12120100001";
pub const IMSI: &str = "001010120100001";
pub const HLR: &str = "ssn=6 gt=12120100021";
pub const MSC: &str = "ssn=8 gt=12120100022";
pub const APPLICATION: &str = "ssn=147 gt=12120100020";

/// One TCAP dialogue between the server and a node. Every node is behind one transfer point, and gives each of its
/// dialogues the same ID.
pub struct Dialogue {
    node: &'static str,
    /// The octet that the server's transaction ID repeats.
    id: u8,
}

pub fn by_imsi(imsi: &str) -> Open {
    Open { destination: Imsi::from_digits(imsi).map(Reference::Imsi), ..Open::default() }
}

pub fn by_number(number: &str) -> Open {
    Open { destination: Msisdn::from_digits(number).map(Reference::from), ..Open::default() }
}

/// Makes an invoke of operation 59, 60 or 61.
pub fn ussd(code: i64, text: &str) -> Component {
    invoke(code, parameter(&coded(text, 0), &[]))
}

pub fn final_text(text: &str) -> Component {
    Component::ReturnResultLast(returned(59, parameter(&coded(text, 0), &[])))
}

/// Makes an invoke of operation 59 that has the subscriber's number.
pub fn dial_with_number(string: &Coded) -> Component {
    let number = Reference::from(Msisdn::from_digits(NUMBER).unwrap()).encode();
    invoke(59, parameter(string, &ber::element(0x80, &number)))
}

pub fn begin_activity() -> Component {
    let origin = Msisdn::from_digits("12120100022").unwrap();
    let operation = Operation::BeginActivity(Imsi::from_digits(IMSI).unwrap(), origin);
    map::Component::Invoke { id: 0, operation }.to_tcap()
}

pub fn api(direction: PacketDirection, line: &str, body: serde_json::Value) -> Vec<Observed> {
    vec![Observed { protocol: Protocol::Http, direction, data: format!("{line}\n\n{body}").into() }]
}

/// Returns the server's routing query and the HLR's answer.
pub fn routing_query(id: u8, number: &str, imsi: &str) -> Vec<Observed> {
    let hlr = Dialogue::new(HLR, id);
    let msisdn = Msisdn::from_digits(number).map(Into::into);
    let query = RoutingQuery { msisdn, service_centre: None, wants_only_imsi: false };
    let info =
        RoutingInfo { imsi: Imsi::from_digits(imsi).unwrap(), node: Msisdn::from_digits("12120100022") };
    let invoke = map::Component::Invoke { id: 1, operation: Operation::SendRoutingInfo(query) };
    let result = map::Component::Result { id: 1, reply: Reply::RoutingInfo(info) };
    [hlr.begin(Sent, None, vec![invoke.to_tcap()]), hlr.end(Received, result.to_tcap())].concat()
}

impl Dialogue {
    pub fn new(node: &'static str, id: u8) -> Self {
        Self { node, id }
    }

    fn ids(&self, direction: PacketDirection) -> [tcap::TransactionId; 2] {
        if direction == Sent { [self.id, 0] } else { [0, self.id] }.map(|id| [id; 4].into())
    }

    fn signal(&self, direction: PacketDirection, tcap: TcapMessage) -> Signal {
        let server = Party::parse("pc=1 ssn=147 gt=12120100002").unwrap();
        let node = Party::parse(&format!("pc=2 {}", self.node)).unwrap();
        let [from, to] = if direction == Sent { [server, node] } else { [node, server] };
        Signal { from, to, tcap, return_cause: None }
    }

    fn packets(&self, direction: PacketDirection, tcap: TcapMessage) -> Vec<Observed> {
        let messages = self.signal(direction, tcap).to_m3ua(0);
        messages.into_iter().map(|data| Observed { protocol: Protocol::M3ua, direction, data }).collect()
    }

    pub fn begin(
        &self,
        direction: PacketDirection,
        open: Option<Open>,
        components: Vec<Component>,
    ) -> Vec<Observed> {
        let [otid, _] = self.ids(direction);
        let dialogue_portion = open.map(|open| map::request(Context::Ussd, &open));
        self.packets(
            direction,
            TcapMessage::Begin(tcap::Begin { otid, dialogue_portion, components: Some(components) }),
        )
    }

    fn continued(&self, direction: PacketDirection, components: Vec<Component>) -> TcapMessage {
        let [otid, dtid] = self.ids(direction);
        TcapMessage::Continue(tcap::Continue {
            otid,
            dtid,
            dialogue_portion: None,
            components: Some(components),
        })
    }

    pub fn next(&self, direction: PacketDirection, components: Vec<Component>) -> Vec<Observed> {
        self.packets(direction, self.continued(direction, components))
    }

    pub fn end(&self, direction: PacketDirection, component: Component) -> Vec<Observed> {
        let [_, dtid] = self.ids(direction);
        self.packets(
            direction,
            TcapMessage::End(tcap::End { dtid, dialogue_portion: None, components: Some(vec![component]) }),
        )
    }

    /// Returns a message from the node in which `component` is followed by a component that TCAP cannot read.
    pub fn next_with_rubbish(&self, component: Component) -> Vec<Observed> {
        let last = invoke(99, ber::element(ber::OCTET_STRING, &[]));
        let last_len = last.encode().len();
        let signal = self.signal(Received, self.continued(Received, vec![component, last]));
        let mut data = signal.encode_tcap();
        let tag = data.len() - last_len;
        data[tag] = 0xa9;
        assert!(matches!(tcap::decode(&data), Err(tcap::DecodeError::Component { .. })));
        let unit = sccp::encode(&signal.to.address, &signal.from.address, &data, 0).unwrap().remove(0);
        let data = M3uaMessage::data(None, None, ProtocolData::new(2, 1, 3, 0, 0, 0, unit), None).encode();
        vec![Observed { protocol: Protocol::M3ua, direction: Received, data }]
    }
}
