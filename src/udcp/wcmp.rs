//! The few Wireless Control Message Protocol (WCMP) messages that we read or send.
//!
//! WCMP reports errors for WDP, as ICMP does for IP. A message starts with a type octet and a code octet.
//! UDCP carries these messages without interpreting them.

use super::pdu::Address;
use super::wdp::{Datagram, Payload, Ports};

const DESTINATION_UNREACHABLE: u8 = 51;
/// The Destination Unreachable code for "communication administratively prohibited". The other constants here
/// are message types.
const ADMINISTRATIVELY_PROHIBITED: u8 = 1;
const MESSAGE_TOO_BIG: u8 = 60;
const REASSEMBLY_FAILURE: u8 = 61;
const ECHO_REQUEST: u8 = 178;
const ECHO_REPLY: u8 = 179;

/// Returns the message's type if the message reports an error. Error messages have types below 128.
pub fn error_type(message: &[u8]) -> Option<u8> {
    message.first().copied().filter(|kind| *kind < 128)
}

/// Returns the ports of the datagram that caused an error, or `None` if the message does not quote them.
pub fn original_ports(message: &[u8]) -> Option<Ports> {
    let &[DESTINATION_UNREACHABLE | MESSAGE_TOO_BIG | REASSEMBLY_FAILURE, _code, a, b, c, d, ..] = message
    else {
        return None;
    };
    Some(Ports { destination: u16::from_be_bytes([a, b]), source: u16::from_be_bytes([c, d]) })
}

/// Returns the two octets that hold the source port of [`original_ports`], so that the port can be rewritten.
pub(super) fn original_source_mut(message: &mut [u8]) -> Option<&mut [u8; 2]> {
    original_ports(message)?;
    message.get_mut(4..)?.first_chunk_mut()
}

/// Builds the Echo Reply to `message`. Returns `None` if `message` is not an Echo Request.
pub fn echo_reply(address: Option<Address>, message: &[u8]) -> Option<Datagram> {
    let rest = message.strip_prefix(&[ECHO_REQUEST])?;
    Some(Datagram { address, payload: Payload::Wcmp([&[ECHO_REPLY], rest].concat()) })
}

/// Builds the Destination Unreachable error for a datagram that we are not allowed to relay to `address` and
/// `ports`.
pub fn prohibited(address: Option<Address>, ports: Option<Ports>) -> Datagram {
    let ports = ports.unwrap_or(Ports { destination: 0, source: 0 });
    let (kind, data) = address.as_ref().map(Address::type_and_octets).unwrap_or_default();
    let message = [
        &[DESTINATION_UNREACHABLE, ADMINISTRATIVELY_PROHIBITED][..],
        &ports.destination.to_be_bytes(),
        &ports.source.to_be_bytes(),
        &[kind, data.len() as u8],
        &data,
    ];
    Datagram { address, payload: Payload::Wcmp(message.concat()) }
}
