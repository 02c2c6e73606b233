//! Test vectors that pycrate encoded, and the tests that check our SS7 codecs against them.
//!
//! Each vector in `tests/data/ss7-vectors.json` has one message as TCAP, SCCP and M3UA, and states its
//! meaning.

use std::time::Instant;

use m3ua::M3uaMessage;
use serde_json::{Value, json};

use super::map::{self, Component, Context, Open, Operation, Reference, Reply, UssdArg};
use super::tcap::{self, ProblemKind, TcapMessage};
use super::{PointCode, sccp};
use crate::ussd::dcs::{self, Coded};

/// Loads every vector.
pub fn all() -> Vec<Value> {
    serde_json::from_str(include_str!("../../tests/data/ss7-vectors.json")).unwrap()
}

fn octets(hex: &Value) -> Vec<u8> {
    hex::decode(hex.as_str().unwrap()).unwrap()
}

/// Returns the TCAP message of the vector with this name.
pub fn named(name: &str) -> Vec<u8> {
    octets(&all().iter().find(|vector| vector["name"] == name).unwrap()["tcap_hex"])
}

/// Writes a reference as the vectors do: its type octet in hexadecimal, a colon, and its digits.
fn reference(reference: Reference) -> String {
    match reference {
        Reference::Number(number) => format!("{:x}:{}", reference.encode()[0], number.digits()),
        Reference::Imsi(imsi) | Reference::BareImsi(imsi) => format!("96:{}", imsi.digits()),
    }
}

fn number(number: Option<impl Into<crate::ussd::Number>>) -> Option<String> {
    number.map(|number| reference(Reference::Number(number.into())))
}

fn without_nulls(mut object: Value) -> Value {
    object.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    object
}

/// Describes a USSD-Arg as the vectors do.
fn parameter(argument: &UssdArg) -> Value {
    without_nulls(json!({
        "dcs": argument.string.dcs,
        "ussd_hex": hex::encode(&argument.string.octets),
        "text": dcs::decode(&argument.string).unwrap().string,
        "alerting_pattern": argument.alerting_pattern,
        "msisdn": number(argument.msisdn),
    }))
}

/// Describes a component as the vectors do.
fn meaning(component: &Component) -> Value {
    let result = |string: &Coded| parameter(&UssdArg::new(string.clone()));
    match component {
        Component::Invoke { id, operation } => {
            let (op, param) = match operation {
                Operation::ProcessRequest(argument) => (59, parameter(argument)),
                Operation::Request(argument) => (60, parameter(argument)),
                Operation::Notify(argument) => (61, parameter(argument)),
                Operation::ProcessData(text) => (19, json!({"ia5": text.string})),
                Operation::BeginActivity(imsi, origin) => {
                    (54, json!({"ber": hex::encode(map::phase1::encode_activity(*imsi, *origin))}))
                }
                Operation::SendRoutingInfo(query) => (
                    45,
                    json!({"msisdn": number(query.msisdn), "pri": true, "sc": number(query.service_centre)}),
                ),
            };
            json!({"kind": "invoke", "id": id, "op": op, "param": param})
        }
        Component::Result { id, reply } => {
            let (op, param) = match reply {
                Reply::Empty => return json!({"kind": "result", "id": id}),
                Reply::ProcessRequest(string) => (59, result(string)),
                Reply::Request(string) => (60, result(string)),
                Reply::ProcessData(text) => (19, json!({"ia5": text.string})),
                Reply::RoutingInfo(info) => {
                    (45, json!({"imsi": info.imsi.digits(), "node": number(info.node)}))
                }
            };
            json!({"kind": "result", "id": id, "op": op, "param": param})
        }
        Component::Error { id, code } => json!({"kind": "error", "id": id, "error": code}),
        Component::Reject(reject) => {
            assert_eq!(reject.problem.kind, ProblemKind::Invoke, "no vector has {}", reject.problem);
            json!({"kind": "reject", "id": reject.invoke_id, "problem": ["invoke", reject.problem.code]})
        }
    }
}

#[test]
fn components_decode_to_their_meaning_and_encode_to_the_same_octets() {
    let vectors = all();
    assert_eq!(vectors.len(), 58);
    for vector in vectors {
        let name = &vector["name"];
        let message = tcap::decode(&octets(&vector["tcap_hex"])).unwrap();
        assert_eq!(message.otid().map(hex::encode).as_deref(), vector["otid"].as_str(), "{name}");
        assert_eq!(message.dtid().map(hex::encode).as_deref(), vector["dtid"].as_str(), "{name}");
        let stated = vector["components"].as_array().cloned().unwrap_or_default();
        assert_eq!(message.components().len(), stated.len(), "{name}");
        for (component, mut stated) in message.components().iter().zip(stated) {
            let ours = Component::from_tcap(component).unwrap();
            // An error's parameter changes nothing for the subscriber, so it is not read.
            let has_error_parameter =
                stated["kind"] == "error" && stated.as_object_mut().unwrap().remove("param").is_some();
            assert_eq!(meaning(&ours), stated, "{name}");
            assert!(has_error_parameter || ours.to_tcap() == *component, "{name}");
            if let Some(text) = vector["source_text"].as_str().or(stated["param"]["text"].as_str()) {
                let coded = dcs::encode(text, None);
                assert_eq!(
                    (json!(coded.dcs), json!(hex::encode(coded.octets))),
                    (stated["param"]["dcs"].clone(), stated["param"]["ussd_hex"].clone()),
                    "{name}"
                );
            }
        }
    }
}

#[test]
fn map_open_is_read_and_written() {
    let vectors: Vec<Value> =
        all().into_iter().filter(|vector| vector["dialogue"]["map"]["pdu"] == "open").collect();
    assert!(vectors.len() > 5);
    for vector in vectors {
        let message = tcap::decode(&octets(&vector["tcap_hex"])).unwrap();
        let portion = message.dialogue_portion().unwrap();
        let open = Open::from_portion(Some(portion));
        let read = json!({"pdu": "open", "dest_ref": open.destination.map(reference), "orig_ref": open.origin.map(reference)});
        assert_eq!(read, vector["dialogue"]["map"]);
        assert!(vector["dialogue"]["version"] == false || map::request(Context::Ussd, &open) == *portion);
    }
}

#[test]
fn aborts_are_named() {
    for (name, expected) in [
        ("u_abort_userSpecificReason", "MAP-U-ABORT userSpecificReason"),
        ("u_abort_callRelease", "MAP-U-ABORT applicationProcedureCancellation"),
        ("u_abort_resourceUnavailable", "MAP-U-ABORT resourceUnavailable"),
        ("u_abort_map_providerAbort", "MAP-P-ABORT abnormalDialogue"),
        ("p_abort_resourceLimitation", "TC-P-ABORT resourceLimitation"),
        ("refuse_ac_not_supported_offer_18_1", "application context refused, 0.4.0.0.1.0.18.1 offered"),
        ("refuse_invalidDestinationReference", "MAP-REFUSE invalidDestinationReference"),
    ] {
        let TcapMessage::Abort(abort) = tcap::decode(&named(name)).unwrap() else { panic!("{name}") };
        assert_eq!(map::abort_reason(abort.reason.as_ref()), expected);
    }
}

#[test]
fn sccp_and_m3ua_give_up_the_same_tcap_message() {
    let called = sccp::address("15550109002", 147);
    let calling = sccp::address("15550109001", 6);
    for vector in all() {
        let name = &vector["name"];
        let tcap = octets(&vector["tcap_hex"]);
        let messages = match vector["xudt_segments_hex"].as_array() {
            Some(segments) => segments.iter().map(octets).collect(),
            None => vec![
                M3uaMessage::decode(&octets(&vector["m3ua_hex"])).unwrap().protocol_data().unwrap().user_data,
            ],
        };
        let ours = sccp::encode(&called, &calling, &tcap, 1).unwrap();
        assert!(ours.iter().all(|message| message.len() <= 268), "{name}");
        assert!(ours.len() > 1 || ours == [octets(&vector["sccp_hex"])], "{name}");
        for messages in [messages, ours] {
            let mut reassembler = sccp::Reassembler::default();
            let receive = |message: &Vec<u8>| {
                reassembler.handle_message(Instant::now(), PointCode(101), message).unwrap()
            };
            let units: Vec<_> = messages.iter().filter_map(receive).collect();
            assert_eq!(
                (units.len(), &units[0].called, &units[0].calling, &units[0].data),
                (1, &called, &calling, &tcap),
                "{name}"
            );
        }
    }
}

#[test]
fn indefinite_lengths_and_unknown_members_are_read() {
    // This TC-END has a result whose USSD-Res has an indefinite length and an added private member.
    let message =
        hex::decode("642149040a0000016c19a217020101301202013b308004010f040131df810101000000").unwrap();
    let component = Component::from_tcap(&tcap::decode(&message).unwrap().components()[0]).unwrap();
    assert_eq!(meaning(&component)["param"]["text"], "1");
}
