//! Describes a message of a trace in a few words, with its USSD text decoded.
//!
//! A ladder diagram shows these descriptions. A replay compares them to decide whether two messages mean the
//! same.

use serde_json::Value;

use super::payload::{Payload, payload_of, udcp_unit};
use super::{Content, Signal, application};
use crate::sip::Message;
use crate::ss7::map::{self, Component, Operation};
use crate::ss7::tcap::TcapMessage;
use crate::udcp::Pdu;
use crate::ussd::dcs;
use crate::ussi::xml::Document;

/// What a message means.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Description {
    /// One line that names the message, such as `200 (INVITE)` or `END result`.
    pub title: String,
    /// The USSD text that the message carries, or the reason for an abort.
    pub text: Option<String>,
}

pub fn describe(content: &Content) -> Description {
    match content {
        Content::Sip(_) => content.sip().map(|message| describe_sip(&message)).unwrap_or_default(),
        Content::Ss7(signal) => describe_ss7(signal),
        Content::ApiRequest { method, body, .. } => describe_json(method.clone(), body),
        Content::ApiResponse { status, body } => describe_json(format!("HTTP {status}"), body),
        Content::Application(message) => {
            let (title, text) = application::describe(message);
            Description { title, text }
        }
    }
}

/// Describes a request or a response of the HTTP API, by adding the main fields of its body to `title`.
fn describe_json(mut title: String, body: &Value) -> Description {
    for name in ["kind", "outcome", "code"] {
        if let Some(value) = body[name].as_str() {
            title.extend([" ", value]);
        }
    }
    title.extend(body["error_code"].as_u64().map(|code| format!(" error-code {code}")));
    Description { title, text: body["text"].as_str().map(str::to_owned) }
}

fn describe_sip(message: &Message) -> Description {
    let mut title = message
        .status()
        .map_or(message.method().to_owned(), |status| format!("{status} ({})", message.method()));
    let document = Document::in_message(message).unwrap_or_else(|_| {
        title += " unreadable body";
        None
    });
    let document = document.unwrap_or_default();
    title.extend(document.marker.map(|kind| format!(" {kind:?}")));
    title.extend(document.error.map(|failure| format!(" error-code {}", failure.error_code())));
    Description { title, text: document.string }
}

fn describe_ss7(signal: &Signal) -> Description {
    let (kind, text) = match (&signal.tcap, signal.return_cause) {
        (_, Some(cause)) => return Description { title: format!("UDTS cause {cause}"), text: None },
        (TcapMessage::Begin(_), _) => ("BEGIN", None),
        (TcapMessage::Continue(_), _) => ("CONTINUE", None),
        (TcapMessage::End(_), _) => ("END", None),
        (TcapMessage::Abort(abort), _) => ("ABORT", Some(map::abort_reason(abort.reason.as_ref()))),
        (TcapMessage::Unidirectional(_), _) => ("UNI", None),
    };
    let mut title = kind.to_owned();
    let mut lines = Vec::from_iter(text);
    for component in signal.tcap.components() {
        let Ok(component) = Component::from_tcap(component) else {
            title += " unknown";
            continue;
        };
        title.extend([" ", component_name(&component)]);
        match payload_of(&component) {
            Some((_, Payload::Plain(text))) => lines.push(text.string.clone()),
            Some((author, Payload::Coded(string))) => lines.push(match udcp_unit(author, string) {
                Some((pdu, data)) => {
                    format!("[{}] {}", pdu_name(&pdu), String::from_utf8_lossy(&string.octets[data]))
                        .trim_end()
                        .to_owned()
                }
                None => dcs::decode(string)
                    .map_or_else(|| format!("{} octets", string.octets.len()), |text| text.string),
            }),
            None => {}
        }
    }
    Description { title, text: (!lines.is_empty()).then(|| lines.join("\n")) }
}

/// Names a UDCP PDU. `MTS` is its More To Send flag.
fn pdu_name(pdu: &Pdu) -> String {
    match pdu {
        Pdu::Data { more, address } => {
            [if address.is_some() { "Data_Long" } else { "Data" }, if *more { " MTS" } else { "" }].concat()
        }
        Pdu::ReceiveReady => "Receive Ready".to_owned(),
        Pdu::Error(code) => format!("Error {code:?}"),
        Pdu::Release(code) => format!("Release {code:?}"),
    }
}

fn component_name(component: &Component) -> &'static str {
    match component {
        Component::Invoke { operation, .. } => match operation {
            Operation::ProcessRequest(_) => "processUSS-Request",
            Operation::Request(_) => "USS-Request",
            Operation::Notify(_) => "USS-Notify",
            Operation::ProcessData(_) => "processUSS-Data",
            Operation::BeginActivity(..) => "beginActivity",
            Operation::SendRoutingInfo(_) => "sendRoutingInfoForSM",
        },
        Component::Result { .. } => "result",
        Component::Error { code, .. } => map::error::name(*code),
        Component::Reject(_) => "reject",
    }
}
