//! Generates SS7 messages that have a secret somewhere, and damages them.

use proptest::prelude::*;
use proptest::sample::Index;

use super::{Observed, repeated};
use crate::net::tap::PacketDirection::{self, Received, Sent};
use crate::net::tap::Protocol;
use crate::ss7::ber::{self, IA5_STRING, OCTET_STRING, SEQUENCE};
use crate::ss7::map;
use crate::ss7::tcap::{self, Code, Component, DialoguePdu, DialoguePortion, External, TcapMessage};
use crate::trace::Signal;
use crate::trace::party::Party;
use crate::udcp::{Pdu, UserData};
use crate::ussd::dcs::Coded;
use crate::ussd::gsm7;

/// How many codings [`coded`] has. The first three are text.
pub const CODINGS: usize = 6;

fn packed(text: &str) -> Vec<u8> {
    gsm7::pack(&gsm7::to_septets(text).unwrap())
}

pub fn coded(text: &str, coding: usize) -> Coded {
    let ucs2 = || text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
    let (dcs, octets) = match coding {
        0 => (0x0f, packed(text)),
        1 => (0x48, ucs2()),
        2 => (0x10, packed(&format!("en\r{text}"))),
        3 => (0x44, text.into()),
        4 => (0x48, [ucs2(), vec![0]].concat()),
        // The text is in a user data header.
        _ => (0x98, [&[text.len() as u8], text.as_bytes(), b"\0a"].concat()),
    };
    Coded { dcs, octets }
}

/// Encodes USSD-Arg or USSD-Res, with further members after the string.
pub fn parameter(string: &Coded, more: &[u8]) -> Vec<u8> {
    let members = [ber::element(OCTET_STRING, &[string.dcs]), ber::element(OCTET_STRING, &string.octets)];
    ber::element(SEQUENCE, &[&members.concat(), more].concat())
}

pub fn invoke(code: i64, parameter: Vec<u8>) -> Component {
    let operation_code = Code::Local(code);
    Component::Invoke(tcap::Invoke {
        invoke_id: 1,
        linked_id: None,
        operation_code,
        parameter: Some(parameter),
    })
}

pub fn returned(code: i64, parameter: Vec<u8>) -> tcap::ReturnResult {
    let value = tcap::ReturnResultValue { operation_code: Code::Local(code), parameter: Some(parameter) };
    tcap::ReturnResult { invoke_id: 1, result: Some(value) }
}

pub fn answer(string: &Coded, more: &[u8]) -> Component {
    Component::ReturnResultLast(returned(60, parameter(string, more)))
}

/// Encodes a UDCP Data PDU after `prefix`.
fn udcp(dcs: u8, prefix: &[u8], elements: Vec<(u8, Vec<u8>)>, data: &[u8]) -> Coded {
    let unit = UserData { pdu: Pdu::Data { more: false, address: None }, elements, data: data.to_vec() };
    Coded { dcs, octets: [prefix, &unit.encode(0x80)].concat() }
}

pub fn begin(component: Component) -> TcapMessage {
    TcapMessage::Begin(tcap::Begin {
        otid: [1; 4].into(),
        dialogue_portion: None,
        components: Some(vec![component]),
    })
}

fn next(direction: PacketDirection, component: Component) -> TcapMessage {
    let [otid, dtid] = if direction == Sent { [1, 2] } else { [2, 1] }.map(|id| [id; 4].into());
    TcapMessage::Continue(tcap::Continue {
        otid,
        dtid,
        dialogue_portion: None,
        components: Some(vec![component]),
    })
}

/// Returns the M3UA messages that carry a TCAP message, one for each SCCP segment.
pub fn packets(direction: PacketDirection, tcap: TcapMessage, return_cause: Option<u8>) -> Vec<Observed> {
    let server = Party::parse("pc=1 ssn=6 gt=12120100002").unwrap();
    let node = Party::parse("pc=2 ssn=147 gt=12120100020").unwrap();
    let [from, to] = if direction == Sent { [server, node] } else { [node, server] };
    let messages = Signal { from, to, tcap, return_cause }.to_m3ua(0);
    messages.into_iter().map(|data| Observed { protocol: Protocol::M3ua, direction, data }).collect()
}

/// One message from the server's side, with the secret in one of its parts.
#[derive(Clone, Debug)]
pub struct Case {
    place: usize,
    coding: usize,
    is_returned: bool,
    /// The octets that are overwritten.
    damage: Vec<(Index, u8)>,
}

pub fn case() -> impl Strategy<Value = Case> {
    (0..15usize, 0..CODINGS, prop::bool::weighted(0.2), prop::collection::vec(any::<(Index, u8)>(), 0..3))
        .prop_map(|(place, coding, is_returned, damage)| Case { place, coding, is_returned, damage })
}

impl Case {
    pub fn messages(&self, secret: &str) -> Vec<Observed> {
        let string = coded(secret, self.coding);
        let element = ber::element(OCTET_STRING, &string.octets);
        let dial = |string: &Coded, more: &[u8]| begin(invoke(59, parameter(string, more)));
        let tcap = match self.place {
            0 => dial(&coded(&format!("*135*{secret}#"), self.coding), &[]),
            1 => dial(&string, &[]),
            2 => next(Sent, answer(&string, &[])),
            3 => begin(invoke(19, ber::element(IA5_STRING, format!("*135*{secret}#").as_bytes()))),
            4 => dial(&coded("*135#", 0), &ber::element(0xa5, &element)),
            5 => begin(invoke(99, element)),
            6 => {
                let error_code = Code::Local(36);
                let parameter = Some(ber::element(SEQUENCE, &element));
                next(Sent, Component::ReturnError(tcap::ReturnError { invoke_id: 1, error_code, parameter }))
            }
            7 => {
                let unidirectional = ber::element(0x61, &ber::element(0x6c, &answer(&string, &[]).encode()));
                tcap::decode(&unidirectional).unwrap()
            }
            8 => {
                let abort = ber::element(0xa4, &[vec![0x80, 0], ber::element(SEQUENCE, &element)].concat());
                let user_information = Some(vec![External::single_asn1_type(map::DIALOGUE_SYNTAX, &abort)]);
                let pdu = DialoguePdu::Abrt { source: tcap::AbortSource::User, user_information };
                TcapMessage::Abort(tcap::Abort::u_abort([2; 4].into(), Some(DialoguePortion::from_pdu(&pdu))))
            }
            9 => next(Sent, answer(&udcp(0x0f, &[], Vec::new(), &string.octets), &[])),
            10 => next(Sent, answer(&udcp(0x0f, &[], vec![(0x70, string.octets)], b""), &[])),
            11 => dial(&udcp(0x0f, &packed("*138#"), Vec::new(), format!("*138*{secret}#").as_bytes()), &[]),
            12 => dial(&udcp(0x0f, &packed(&format!("*138*{}#", &secret[..4])), Vec::new(), b""), &[]),
            13 => next(Sent, Component::ReturnResultNotLast(returned(60, parameter(&string, &[])))),
            // The message is too long for one SCCP segment.
            _ => next(Sent, answer(&string, &ber::element(0xa5, &element.repeat(300 / element.len())))),
        };
        let mut messages =
            if self.is_returned { packets(Received, tcap, Some(1)) } else { packets(Sent, tcap, None) };
        if let Some(message) = messages.last_mut() {
            for (at, octet) in &self.damage {
                *at.get_mut(&mut message.data) = *octet;
            }
        }
        messages
    }
}

/// A dialogue in which the secret is the answer, and the node then repeats it.
#[derive(Clone, Debug)]
pub struct Echo {
    place: usize,
    coding: usize,
    style: usize,
    /// Where a screen that takes two segments is cut.
    cut: Index,
}

pub fn echo() -> impl Strategy<Value = Echo> {
    (0..7usize, 0..CODINGS, 0..5usize, any::<Index>()).prop_map(|(place, coding, style, cut)| Echo {
        place,
        coding,
        style,
        cut,
    })
}

impl Echo {
    pub fn messages(&self, secret: &str) -> Vec<Observed> {
        let screen = format!("Got {}", repeated(secret, self.style));
        let (first, second) = screen.split_at(1 + self.cut.index(screen.len() - 1));
        let request = |string: Coded| invoke(60, parameter(&string, &[]));
        let segment =
            |number, text: &str| request(udcp(0xe4, &[0], vec![(0, vec![1, 2, number])], text.as_bytes()));
        let result = |text| returned(59, parameter(&coded(text, self.coding), &[]));
        let replies = match self.place {
            0 => vec![request(coded(&screen, self.coding))],
            1 => vec![Component::ReturnResultLast(returned(19, ber::element(IA5_STRING, screen.as_bytes())))],
            2 => vec![
                Component::ReturnResultNotLast(result(first)),
                Component::ReturnResultLast(result(second)),
            ],
            3 => vec![segment(1, first), segment(2, second)],
            4 => vec![request(udcp(0xe4, &[0], Vec::new(), &[b"\xff", screen.as_bytes()].concat()))],
            // A WCMP echo request, and octets after the end of the unit.
            5 => vec![request(udcp(
                0xe4,
                &[0],
                vec![(9, [b"\xb2\0\0\0\0\0", screen.as_bytes()].concat())],
                b"",
            ))],
            _ => {
                let mut string = udcp(0xe4, &[0], Vec::new(), b"Paid");
                string.octets.extend(screen.bytes());
                vec![request(string)]
            }
        };
        let mut messages = packets(Sent, begin(invoke(59, parameter(&coded("*135#", 0), &[]))), None);
        messages.extend(packets(Sent, next(Sent, answer(&coded(secret, self.coding % 3), &[])), None));
        for reply in replies {
            messages.extend(packets(Received, next(Received, reply), None));
        }
        messages
    }
}
