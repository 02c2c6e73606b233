//! The parameters of USSD in MAP phase 1.
//!
//! processUnstructuredSS-Data carries the text as an IA5String. Phase 1 has no MAP-OPEN, so a separate
//! operation, beginSubscriberActivity, names the subscriber.

use super::Reference;
use crate::ss7::ber::{self, IA5_STRING};
use crate::ussd::{Imsi, Msisdn, Text};

/// The most characters that the text may have (maxSignalInfoLength).
pub const MAX_DATA: usize = 200;

/// Whether phase 1 can carry the text, which must be ASCII and neither empty nor too long.
pub fn fits_ia5(text: &Text) -> bool {
    text.string.is_ascii() && (1..=MAX_DATA).contains(&text.string.len())
}

/// Encodes the argument or the result of processUnstructuredSS-Data.
pub fn encode_data(text: &Text) -> Vec<u8> {
    ber::element(IA5_STRING, text.string.as_bytes())
}

/// Reads the argument or the result of processUnstructuredSS-Data.
pub fn decode_data(parameter: &[u8]) -> Option<Text> {
    let octets = ber::first(parameter).filter(|element| element.tag == IA5_STRING)?.content;
    Some(Text::new(String::from_utf8_lossy(octets), None))
}

/// Encodes the argument of beginSubscriberActivity. `origin` is the number of the sending node.
pub fn encode_activity(imsi: Imsi, origin: Msisdn) -> Vec<u8> {
    let members = [Reference::BareImsi(imsi), origin.into()]
        .map(|reference| ber::element(ber::OCTET_STRING, &reference.encode()));
    ber::element(ber::SEQUENCE, &members.concat())
}

/// Reads the argument of beginSubscriberActivity: the subscriber's IMSI and the sending node's number.
pub fn decode_activity(parameter: &[u8]) -> Option<(Imsi, Msisdn)> {
    let [imsi, origin, ..] = ber::sequence(parameter)?[..] else { return None };
    let imsi = Reference::decode_bare(imsi.content)?.imsi()?;
    let origin = Reference::decode(origin.content)?.number()?.international()?;
    Some((imsi, origin))
}
