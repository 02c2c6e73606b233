//! A line or two that say what a message is, with its USSD text decoded.

use std::time::Instant;

use m3ua::M3uaMessage;
use tcap::{AbortReason, TcapMessage};

use crate::sip::Message;
use crate::ss7::PointCode;
use crate::ss7::map::{self, Component, Operation, Reply};
use crate::ss7::sccp::Reassembler;
use crate::tap::{Packet, Protocol};
use crate::ussd::dcs::{self, Coded};
use crate::ussi::xml::Document;

pub struct Description {
    pub title: String,
    pub text: Option<String>,
}

#[derive(Default)]
pub struct Describer {
    reassembler: Reassembler,
}

impl Describer {
    /// `None` for what belongs to no dialogue, such as link management.
    pub fn describe(&mut self, packet: &Packet) -> Option<Description> {
        match packet.protocol {
            Protocol::Sip => Message::parse(&packet.data).map(|message| sip(&message)),
            Protocol::M3ua => {
                let data = M3uaMessage::decode(&packet.data).ok()?.protocol_data().ok()?;
                let unit =
                    self.reassembler.receive(Instant::now(), PointCode(data.opc), &data.user_data).ok()??;
                tcap::decode(&unit.data).ok().map(|message| tcap(&message))
            }
        }
    }
}

fn sip(message: &Message) -> Description {
    let mut title = message
        .status()
        .map_or(message.method().to_owned(), |status| format!("{status} ({})", message.method()));
    let document = Document::in_message(message).ok().flatten().unwrap_or_default();
    title.extend(document.marker.map(|kind| format!(" {kind:?}")));
    title.extend(document.error.map(|failure| format!(" error-code {}", failure.error_code())));
    Description { title, text: document.string }
}

fn tcap(message: &TcapMessage) -> Description {
    let (kind, reason): (_, Option<Option<&AbortReason>>) = match message {
        TcapMessage::Begin(_) => ("BEGIN", None),
        TcapMessage::Continue(_) => ("CONTINUE", None),
        TcapMessage::End(_) => ("END", None),
        TcapMessage::Abort(abort) => ("ABORT", Some(abort.reason.as_ref())),
        TcapMessage::Unidirectional(_) => ("UNI", None),
    };
    let mut description = Description { title: kind.to_owned(), text: reason.map(map::abort_reason) };
    for component in message.components() {
        let component = Component::from_tcap(component);
        let (name, string) = component.as_ref().map_or(("unknown", None), name_and_string);
        description.title.extend([" ", name]);
        if let Some(string) = string {
            description.text = Some(
                dcs::decode(string)
                    .map_or_else(|| format!("{} octets", string.octets.len()), |text| text.string),
            );
        }
    }
    description
}

fn name_and_string(component: &Component) -> (&'static str, Option<&Coded>) {
    match component {
        Component::Invoke { operation: Operation::ProcessRequest(argument), .. } => {
            ("processUSS-Request", Some(&argument.string))
        }
        Component::Invoke { operation: Operation::Request(argument), .. } => {
            ("USS-Request", Some(&argument.string))
        }
        Component::Invoke { operation: Operation::Notify(argument), .. } => {
            ("USS-Notify", Some(&argument.string))
        }
        Component::Result { reply: Reply::ProcessRequest(string) | Reply::Request(string), .. } => {
            ("result", Some(string))
        }
        Component::Invoke { operation: Operation::ProcessData(_), .. } => ("processUSS-Data", None),
        Component::Invoke { operation: Operation::BeginActivity(..), .. } => ("beginActivity", None),
        Component::Invoke { operation: Operation::SendRoutingInfo(_), .. } => ("sendRoutingInfoForSM", None),
        Component::Result { .. } => ("result", None),
        Component::Error { code, .. } => (map::error::name(*code), None),
        Component::Reject(_) => ("reject", None),
    }
}
