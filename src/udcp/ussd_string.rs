//! The layout of a USSD string that carries UDCP (6.9.2).
//!
//! ```text
//! prefix │ UDL │ UDHL │ information elements │ data
//! ```
//!
//! The prefix is the service code in the mobile's first string of a dialogue that it begins, and the network
//! element identifier (NEI) in every string from the network. Other strings have no prefix. The user data
//! length (UDL) counts all the octets that follow it, and the user data header length (UDHL) counts the
//! octets of the information elements. One of those elements holds the UDCP PDU.

use super::pdu::{ErrorCode, Pdu};
use crate::ussd::dcs::Coded;
use crate::ussd::gsm7;

/// The data coding scheme of strings from the network: WAP, 8-bit data, no message class (6.3).
pub const WAP_DCS: u8 = 0xe4;

/// Returns true if `dcs` is in the WAP coding group.
fn is_wap_dcs(dcs: u8) -> bool {
    dcs >> 4 == WAP_DCS >> 4
}

/// Returns true if the string with which a node begins a dialogue carries UDCP rather than text (7.2).
///
/// With a WAP data coding scheme, it is enough that the UDCP element is present. The 1998 edition has no such
/// scheme, and allows any cell broadcast scheme (6.3 of that edition). A string with another scheme therefore
/// counts as UDCP only if its PDU is valid and its UDL covers the whole string, apart from at most one octet
/// of padding.
pub fn is_udcp_from_network(string: &Coded, iei: u8) -> bool {
    let Some((_nei, user_data)) = string.octets.split_first() else { return false };
    if is_wap_dcs(string.dcs) {
        return UserData::has_element(user_data, iei);
    }
    let padding = user_data.first().and_then(|udl| user_data.len().checked_sub(1 + usize::from(*udl)));
    matches!(padding, Some(0 | 1)) && UserData::decode(user_data, iei).is_ok()
}

/// An information element of the user data header: its identifier (IEI) and its data.
pub type Element = (u8, Vec<u8>);

/// The content of one USSD string after the service code or NEI: a UDCP PDU, other information elements, and
/// data.
#[derive(Clone, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub struct UserData {
    pub pdu: Pdu,
    /// The information elements other than the UDCP element, such as WDP's ports.
    pub elements: Vec<Element>,
    /// The octets after the header: a datagram's payload, or one segment of it.
    pub data: Vec<u8>,
}

impl UserData {
    /// Creates user data that holds only a PDU.
    pub fn from_pdu(pdu: Pdu) -> Self {
        Self { pdu, elements: Vec::new(), data: Vec::new() }
    }

    /// Encodes the user data from UDL onwards, with `iei` as the identifier of the UDCP element. Each length
    /// field is one octet and is not checked, so the caller must keep the content within the size of a USSD
    /// string.
    pub fn encode(&self, iei: u8) -> Vec<u8> {
        // The first two octets are UDL and UDHL, which are filled in below.
        let mut octets = vec![0, 0];
        for (identifier, data) in [&(iei, self.pdu.encode())].into_iter().chain(&self.elements) {
            octets.extend([*identifier, data.len() as u8]);
            octets.extend(data);
        }
        octets[1] = (octets.len() - 2) as u8;
        octets.extend(&self.data);
        octets[0] = (octets.len() - 1) as u8;
        octets
    }

    /// Returns true if encoded user data contains the UDCP element `iei`. The string is then meant as UDCP
    /// (7.2), even if the PDU inside is invalid.
    pub fn has_element(octets: &[u8], iei: u8) -> bool {
        split_user_data(octets)
            .is_some_and(|(elements, _)| elements.iter().any(|(identifier, _)| *identifier == iei))
    }

    /// Decodes user data that starts at UDL. On failure, returns the code for the Error PDU that must be sent
    /// in reply.
    pub fn decode(octets: &[u8], iei: u8) -> Result<Self, ErrorCode> {
        let (mut elements, data) = split_user_data(octets).ok_or(ErrorCode::Protocol)?;
        let udcp_index =
            elements.iter().position(|(identifier, _)| *identifier == iei).ok_or(ErrorCode::Protocol)?;
        Ok(Self { pdu: Pdu::decode(&elements.remove(udcp_index).1)?, elements, data: data.to_vec() })
    }
}

/// Splits encoded user data into its information elements and its data. Octets beyond UDL are ignored,
/// because a node that treats the string as 7-bit text may pad it.
fn split_user_data(octets: &[u8]) -> Option<(Vec<Element>, &[u8])> {
    fn split_length_prefixed(octets: &[u8]) -> Option<(&[u8], &[u8])> {
        let (length, rest) = octets.split_first()?;
        rest.split_at_checked(usize::from(*length))
    }
    let (mut header, data) = split_length_prefixed(split_length_prefixed(octets)?.0)?;
    let mut elements = Vec::new();
    while let Some((identifier, rest)) = header.split_first() {
        let (value, rest) = split_length_prefixed(rest)?;
        elements.push((*identifier, value.to_vec()));
        header = rest;
    }
    Some((elements, data))
}

/// Packs a service code as GSM 7-bit characters, filling the last octet with zero bits.
pub fn pack_service_code(code: &str) -> Vec<u8> {
    let mut octets = gsm7::pack(&gsm7::to_septets(code).unwrap_or_default());
    // When seven bits are spare, `gsm7::pack` fills them with a CR, which must be cleared.
    if let Some(last) = octets.last_mut().filter(|_| code.len() % 8 == 7) {
        *last &= 1;
    }
    octets
}

/// Splits the mobile's first string into its service code and the octets that follow. The service code ends
/// at the first `#` after a digit. Returns `None` if the string starts with no such code.
pub fn split_service_code(octets: &[u8]) -> Option<(String, &[u8])> {
    let septets = gsm7::unpack(&octets[..octets.len().min(16)]);
    let first_digit = septets.iter().position(u8::is_ascii_digit)?;
    let length = first_digit + 1 + septets[first_digit..].iter().position(|septet| *septet == b'#')?;
    Some((gsm7::from_septets(&septets[..length]), octets.get((length * 7).div_ceil(8)..)?))
}
