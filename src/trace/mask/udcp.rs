//! Masks a USSD string that carries UDCP. The string keeps its length, because segments must keep theirs.
//!
//! The PDU, the ports and the segment numbers are kept. Every other octet is either masked text or `x`.

use super::strings::Strings;
use crate::trace::payload::{Author, is_binary, udcp_start, udcp_unit};
use crate::udcp::{self, Pdu, wcmp};
use crate::ussd::dcs::Coded;
use crate::ussd::typed::Cuts;

const FILLER: u8 = b'x';

/// Returns the masked octets of a string, or `None` if it is not UDCP.
pub fn mask(author: Author, string: &Coded, strings: &mut Strings) -> Option<Vec<u8>> {
    let (pdu, data) = udcp_unit(author, string)?;
    let start = udcp_start(author, string)?;
    // A dial string with input in it could be followed by octets that only look like UDCP.
    if author == Author::Dialler && !strings.is_service_code(&udcp::split_service_code(&string.octets)?.0) {
        return None;
    }
    // The header's elements follow two octets, which give the lengths of the unit and of the header.
    let mut masked = string.octets.get(..start + 2)?.to_vec();
    let mut header = string.octets.get(start + 2..data.start)?;
    let mut cuts = Cuts::default();
    while let [identifier, length, rest @ ..] = header {
        let (value, rest) = rest.split_at_checked(usize::from(*length))?;
        let kept = match (identifier, value) {
            // WDP's segmentation element has a reference of 8 or 16 bits.
            (0x00, [_, count, number]) | (0x08, [_, _, count, number]) => {
                cuts = Cuts { start: *number > 1, end: number < count };
                value.len()
            }
            // WDP's ports have 8 or 16 bits.
            (0x04, [_, _]) | (0x05, [_, _, _, _]) => value.len(),
            // A WCMP message keeps its type, its code and the ports that an error quotes.
            (0x09, _) if wcmp::original_ports(value).is_some() => 6,
            (0x09, _) => value.len().min(2),
            _ if Pdu::decode(value).as_ref() == Ok(&pdu) => value.len(),
            _ => 0,
        };
        masked.extend([identifier, length].into_iter().chain(&value[..kept]));
        masked.resize(masked.len() + value.len() - kept, FILLER);
        header = rest;
    }
    masked.extend(mask_data(author, string.octets.get(data)?, cuts, strings));
    masked.resize(string.octets.len(), FILLER);
    Some(masked)
}

/// Masks a datagram or one segment of it, and keeps its length.
fn mask_data(author: Author, data: &[u8], cuts: Cuts, strings: &mut Strings) -> Vec<u8> {
    if is_binary(data) {
        // An octet that is not UTF-8 makes a replay fail on this datagram as the original did.
        return [0xff].into_iter().chain(std::iter::repeat(FILLER)).take(data.len()).collect();
    }
    let mut masked = Vec::with_capacity(data.len());
    for chunk in data.utf8_chunks() {
        let text = chunk.valid();
        // A conversation outlasts its USSD dialogues, so the first datagram of a dialogue may be an answer.
        let is_dialled = strings.starts_with_route(text)
            || (strings.is_service_code(text) && !strings.repeats_input(text));
        let author = if author == Author::Dialler && !is_dialled { Author::Answerer } else { author };
        masked.extend(strings.mask_keeping_length(author, text, cuts).bytes());
        // The rest is a part of a character that the end of a segment has cut in two.
        let is_safe = author == Author::Application && !strings.may_repeat_input();
        masked.extend(chunk.invalid().iter().map(|octet| if is_safe { *octet } else { FILLER }));
    }
    masked
}
