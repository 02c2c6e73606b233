//! Fuzzes the stateless parsers of SIP messages and their XML bodies.

use crate::sip::net::{Frame, Framer};
use crate::sip::{Header, Message, Query, body};
use crate::ussd::typed::Typed;
use crate::ussd::{Numbering, Plan};
use crate::ussi::registration::{reginfo, third_party};
use crate::ussi::xml::{self, Document};
use crate::ussi::{Dial, identity};

/// Returns the messages that the framer finds in a stream that arrives `chunk_size` bytes at a time.
fn frames(data: &[u8], chunk_size: usize) -> Vec<Vec<u8>> {
    let mut framer = Framer::default();
    let mut messages = Vec::new();
    for chunk in data.chunks(chunk_size) {
        framer.buffer_mut().extend(chunk);
        while let Some(frame) = framer.next_frame() {
            match frame {
                Frame::Message(message) => messages.push(message),
                Frame::Ping => {}
                Frame::FramingLost(_) => return messages,
            }
        }
    }
    messages
}

/// Returns a numbering plan, so that the handling of national numbers is fuzzed too.
fn numbering() -> Numbering {
    Numbering(Some(Plan {
        country_code: "44".to_owned(),
        domain: "home1.net".to_owned(),
        trunk_prefix: "0".to_owned(),
        international_prefix: "00".to_owned(),
        bare_digits_are_national: false,
        sip_user_is_number: true,
    }))
}

/// Frames the input as a stream, parses it as one message, and reads its headers and body as the server
/// would.
pub fn sip(data: &[u8]) {
    assert_eq!(
        frames(data, 7),
        frames(data, usize::MAX),
        "framing must not depend on how the stream is split into reads"
    );
    let Some(message) = Message::parse(data) else { return };
    let _ = message.top_via();
    let _ = message.icid();
    let _ = Query::for_uri(message.uri());
    let _ = body::parts(&message);
    let numbering = numbering();
    for header in [Header::From, Header::To, Header::Contact, Header::RecordRoute, Header::Via] {
        assert!(
            message.headers(header).all(|value| !value.contains(['\r', '\n'])),
            "a header that the server echoes contains a line break"
        );
        for address in message.addresses(header) {
            drop(identity::parse(address.text, &numbering));
        }
    }
    let _ = identity::asserted(&message, &numbering);
    let _ = third_party::read(&message, &numbering);
    if let Ok(dial) = Dial::read(&message) {
        Typed::default().record_dial_string(&dial.text.string, &["*384*1"]);
    }
}

/// Parses the input as a reginfo document and as a USSD document. A USSD document is then written and parsed
/// again.
pub fn xml(data: &[u8]) {
    if let Some(info) = reginfo::read(&String::from_utf8_lossy(data), &numbering()) {
        info.update("sip:alice@home1.net", &[&Default::default()]);
    }
    let read = |body: &[u8]| {
        let head = format!("INFO sip:a SIP/2.0\r\nContent-Type: {}\r\n\r\n", xml::MEDIA_TYPE);
        Document::in_message(&Message::parse(&[head.as_bytes(), body].concat())?).ok()?
    };
    let Some(document) = read(data) else { return };
    let reparsed = read(document.to_xml().as_bytes()).expect("a document that ussid wrote must parse");
    assert!(
        (reparsed.error, reparsed.marker) == (document.error, document.marker),
        "text was written as XML markup, without escaping"
    );
}
