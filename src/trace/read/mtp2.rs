//! Converts M2UA (RFC 3331) and M2PA (RFC 4165) to M3UA, so that the rest of the reader needs to know only
//! M3UA. Both protocols replace an MTP2 link, and so carry whole MTP3 messages.
//!
//! Both use M3UA's common header, but with message classes of their own. The class therefore tells the
//! three protocols apart, whatever the port and the SCTP payload protocol identifier are.

use m3ua::{M3uaMessage, ProtocolData};

use crate::ss7::m3ua::HEADER_LEN;

/// The class of M2UA's MTP2 User Adaptation messages, which include Data.
const CLASS_MAUP: u8 = 6;
/// The class of all M2PA messages. No class of M3UA or M2UA is higher.
pub const CLASS_M2PA: u8 = 11;
/// The message type of M2UA's Data, which is also the type of M2PA's User Data.
const DATA: u8 = 1;
/// The tag of the M2UA parameter that holds an MTP3 message.
const PROTOCOL_DATA_1: u16 = 0x0300;
/// The tag of the same parameter in its Japanese (TTC) form, which starts with one more octet.
const PROTOCOL_DATA_2: u16 = 0x0301;
/// The number of octets between M2PA's common header and the MTP3 message. They hold the backward and
/// forward sequence numbers and the priority (RFC 4165 2.3.1).
const M2PA_FIELDS: usize = 9;
/// The 14 bits of an ITU point code.
const POINT_CODE_MASK: u32 = 0x3fff;

/// Converts an M2UA or M2PA message to the equivalent M3UA DATA, and returns an M3UA message unchanged.
/// Returns `None` for M2UA or M2PA that carries no MTP3 message.
pub fn as_m3ua(message: Vec<u8>) -> Option<Vec<u8>> {
    let [_, _, class, kind, length @ ..] = *message.first_chunk::<HEADER_LEN>()?;
    // Senders differ on whether the length counts the last parameter's padding.
    let body = message.get(HEADER_LEN..message.len().min(u32::from_be_bytes(length) as usize))?;
    let mtp3 = match (class, kind) {
        (CLASS_MAUP, DATA) => protocol_data(body)?,
        (CLASS_M2PA, DATA) => body.get(M2PA_FIELDS..)?,
        (CLASS_MAUP | CLASS_M2PA, _) => return None,
        _ => return Some(message),
    };
    Some(M3uaMessage::data(None, None, read_mtp3(mtp3)?, None).encode())
}

/// Finds the MTP3 message among the parameters of M2UA's Data (RFC 3331 3.3.1.1).
fn protocol_data(mut parameters: &[u8]) -> Option<&[u8]> {
    loop {
        let tag = u16::from_be_bytes(*parameters.first_chunk()?);
        let length = usize::from(u16::from_be_bytes(*parameters.get(2..)?.first_chunk()?));
        let value = parameters.get(4..length)?;
        match tag {
            PROTOCOL_DATA_1 => return Some(value),
            // The octet that holds MTP2's length indicator comes before the MTP3 message.
            PROTOCOL_DATA_2 => return value.get(1..),
            _ => parameters = parameters.get(length.next_multiple_of(4)..)?,
        }
    }
}

/// Reads the service information octet and the ITU routing label (Q.704 14.2 and 2.2).
fn read_mtp3(message: &[u8]) -> Option<ProtocolData> {
    let (service, rest) = message.split_first()?;
    let (label, user_data) = rest.split_first_chunk()?;
    let label = u32::from_le_bytes(*label);
    let destination = label & POINT_CODE_MASK;
    let origin = label >> 14 & POINT_CODE_MASK;
    let sls = (label >> 28) as u8;
    Some(ProtocolData::new(origin, destination, service & 0x0f, service >> 6, 0, sls, user_data.to_vec()))
}
