//! Tests of subscribers on 2G and 3G, and the helpers that play their HLR and MSC.
//!
//! The named test vectors were encoded by pycrate. In them, whoever begins a dialogue has the transaction ID
//! 0a000001, and the other side has 0b000002.

mod dialled;
mod euse;
mod payments;
mod pushes;

use super::map::{tlv, vector};
use super::rig::{CONFIG, Rig};
use crate::ss7::map::{Component, Operation, Reply};
use crate::ss7::{sccp, tcap};
use crate::ussd::dcs;

pub const HLR: &str = "15550108801";
pub const MSC: &str = "15550107701";
const BEGINNER: &str = "0a000001";
const RESPONDER: &str = "0b000002";

/// Creates a rig that takes dial strings from the HLR, with further TOML in `more`. `*100#` goes to a menu with
/// the texts of the test vectors, and `*101#` to the legacy node.
pub fn rig_with(more: &str) -> Rig {
    let routes = r#"{ code = "*100#", backend = "vectors" }, { code = "*101#", backend = "core" }"#;
    let config = CONFIG.replace(r#"{ code = "*100#", backend = "core" }"#, routes);
    Rig::from_config(&format!(
        r#"{config}
        cs.dial_from = ["155501088*"]
        backend.vectors.kind = "menu"
        backend.vectors.start = "ask"
        backend.vectors.screen.ask = {{ text = "1. Balance\n2. Top up", otherwise = "done" }}
        backend.vectors.screen.done = {{ text = "Balance: 12.50" }}
        {more}"#
    ))
}

/// Encodes a USSD-Arg or USSD-Res.
fn string(text: &str) -> String {
    let coded = dcs::encode(text, None);
    tlv("30", &format!("0401{:02x}{}", coded.dcs, tlv("04", &hex::encode(coded.octets))))
}

pub fn invoke(id: u8, operation: u8, text: &str) -> String {
    tlv("a1", &format!("0201{id:02x}0201{operation:02x}{}", string(text)))
}

pub fn result(id: u8, operation: u8, text: &str) -> String {
    tlv("a2", &format!("0201{id:02x}{}", tlv("30", &format!("0201{operation:02x}{}", string(text)))))
}

pub fn acknowledgement(id: u8) -> String {
    format!("a2030201{id:02x}")
}

pub fn error(id: u8, code: u8) -> String {
    format!("a3060201{id:02x}0201{code:02x}")
}

/// Describes a component in a few words, such as `request 2 Password:`.
pub fn describe(component: &Component) -> String {
    let text = |string| dcs::decode(string).unwrap().string;
    match component {
        Component::Invoke { id, operation: Operation::Request(argument) } => {
            format!("request {id} {}", text(&argument.string))
        }
        Component::Invoke { id, operation: Operation::Notify(argument) } => {
            format!("notify {id} {}", text(&argument.string))
        }
        Component::Invoke { id, operation: Operation::ProcessRequest(argument) } => {
            format!("dial {id} {}", text(&argument.string))
        }
        Component::Invoke { operation: Operation::SendRoutingInfo(_), .. } => "routing".to_owned(),
        Component::Result { id, reply: Reply::ProcessRequest(string) | Reply::Request(string) } => {
            format!("result {id} {}", text(string))
        }
        Component::Result { id, reply: Reply::ProcessData(text) } => format!("result {id} {}", text.string),
        Component::Result { id, reply: Reply::Empty } => format!("result {id}"),
        Component::Error { id, code } => format!("error {id} {code}"),
        Component::Reject(reject) => format!("reject {}", reject.problem),
        other => format!("{other:?}"),
    }
}

/// A remote node's end of one TCAP dialogue.
pub struct Peer {
    title: &'static str,
    /// The ID that the server has in the test vectors, and the ID that it really chose.
    server_ids: (&'static str, String),
    own_id: &'static str,
}

impl Peer {
    /// Begins a dialogue from the node with this global title. `begin` is the TC-BEGIN.
    pub fn begin(rig: &mut Rig, title: &'static str, begin: &str) -> Self {
        let peer = Self { title, server_ids: (RESPONDER, RESPONDER.to_owned()), own_id: BEGINNER };
        peer.send(rig, begin);
        peer
    }

    /// Passes on a dial string from the HLR, with the subscriber's number in the destination reference.
    pub fn dial(rig: &mut Rig, code: &str) -> Self {
        Self::begin(rig, HLR, &super::map_push::tc_begin("8007915155100000f1", &invoke(1, 59, code)))
    }

    /// Prepares for a dialogue that the server begins with the node that has this global title.
    pub fn called(title: &'static str) -> Self {
        Self { title, server_ids: (BEGINNER, BEGINNER.to_owned()), own_id: RESPONDER }
    }

    /// Delivers a TCAP message to the server's gsmSCF subsystem.
    pub fn send(&self, rig: &mut Rig, message: &str) {
        let message =
            message.replace(&format!("4904{}", self.server_ids.0), &format!("4904{}", self.server_ids.1));
        let called = sccp::address("15550109001", if self.own_id == BEGINNER { 147 } else { 6 });
        for segment in
            sccp::encode(&called, &sccp::address(self.title, 6), &hex::decode(message).unwrap(), 1).unwrap()
        {
            rig.receive_sccp(segment);
        }
    }

    /// Delivers a test vector that is addressed to the beginner of its dialogue.
    pub fn send_vector(&self, rig: &mut Rig, name: &str) {
        self.send(
            rig,
            &vector(name).replace(&format!("4904{BEGINNER}"), &format!("4904{}", self.server_ids.0)),
        );
    }

    pub fn proceed(&self, rig: &mut Rig, components: &str) {
        self.send(
            rig,
            &tlv("65", &format!("4804{}4904{}{}", self.own_id, self.server_ids.0, tlv("6c", components))),
        );
    }

    pub fn end(&self, rig: &mut Rig, components: &str) {
        self.send(rig, &tlv("64", &format!("4904{}{}", self.server_ids.0, tlv("6c", components))));
    }

    /// Takes the server's next message, with the server's transaction ID changed to match the test vectors.
    #[track_caller]
    pub fn take(&mut self, rig: &mut Rig) -> String {
        let sent = rig.tcap_sent();
        if sent.starts_with("62") || sent.starts_with("65") {
            self.server_ids.1 = sent.split_once("4804").unwrap().1[..8].to_owned();
        }
        sent.replace(&self.server_ids.1, self.server_ids.0)
    }

    /// Takes the server's next message, and describes it, as in `end: result 1 Goodbye`.
    #[track_caller]
    pub fn read(&mut self, rig: &mut Rig) -> String {
        let sent = self.take(rig);
        let kind = [("62", "begin"), ("64", "end"), ("65", "continue"), ("67", "abort")]
            .into_iter()
            .find(|(tag, _)| sent.starts_with(tag));
        let message = tcap::decode(&hex::decode(&sent).unwrap()).ok().unwrap();
        let components =
            message.components().iter().map(|component| describe(&Component::from_tcap(component).unwrap()));
        [kind.unwrap().1.to_owned()].into_iter().chain(components).collect::<Vec<_>>().join(": ")
    }
}

/// Dials `*101#` from 2G, and returns the HLR and the legacy node, which has taken its TC-BEGIN.
pub fn through_to_node(rig: &mut Rig) -> (Peer, Peer) {
    let hlr = Peer::dial(rig, "*101#");
    let mut node = Peer::called("15550109002");
    assert_eq!(node.read(rig), "begin: dial 1 *101#");
    (hlr, node)
}
