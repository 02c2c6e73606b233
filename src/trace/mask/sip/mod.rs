//! Builds a SIP message again from its safe parts: the start line, each header field, and the body.
//!
//! A malformed message stays malformed, so that the server refuses it again in a replay.

mod body;
mod fields;
mod head;
mod names;
mod sdp;
mod vocabulary;
mod xml;

use self::head::{MALFORMED_FIELD, mask_head};
pub use self::names::{Names, SubscriberNames};
use super::strings::Strings;
use crate::net::tap::PacketDirection;
use crate::sip::Message;
use crate::trace::payload::Author;
use crate::trace::sip_text::SipText;
use crate::ussd::typed::MASK;
use crate::ussi::Dial;

/// Returns the masked form of a message.
pub fn mask(
    data: &[u8],
    direction: PacketDirection,
    names: &mut SubscriberNames<'_>,
    strings: &mut Strings,
) -> Vec<u8> {
    let Some(message) = Message::parse(data) else { return MASK.into() };
    let is_initial = message.status().is_none() && message.recipient_tag().is_empty();
    let author = match direction {
        PacketDirection::Sent => Author::Application,
        PacketDirection::Received if is_initial && message.method() == "INVITE" => Author::Dialler,
        PacketDirection::Received => Author::Answerer,
    };
    // The dial string may be only in the Request-URI, and a screen may still repeat its inputs.
    if author == Author::Dialler
        && let Ok(dial) = Dial::read(&message)
    {
        strings.mask(author, &dial.text.string);
    }
    let original = SipText::new(data);
    let mut masked = mask_head(&original, &message, direction, names);
    if !original.body.trim_ascii().is_empty() {
        masked.body = body::mask(&message, author, names, strings).unwrap_or(MASK.into());
    }
    let data = masked.to_bytes();
    if message.defect().is_none() || Message::parse(&data).is_some_and(|masked| masked.defect().is_some()) {
        return data;
    }
    masked.fields.push(MALFORMED_FIELD.to_owned());
    masked.to_bytes()
}
