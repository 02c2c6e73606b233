//! Sends SIP messages to a capture server such as Homer, in HEP 3 over UDP.
//!
//! A datagram is `HEP3`, its total length, and chunks. A chunk is a vendor, a type, its own length and a value.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use super::settings::HepSettings;
use crate::trace::{Content, Step};

// The types of the generic chunks.
const IP_FAMILY: u16 = 1;
const IP_PROTOCOL: u16 = 2;
const SOURCE_V4: u16 = 3;
const DESTINATION_V4: u16 = 4;
const SOURCE_V6: u16 = 5;
const DESTINATION_V6: u16 = 6;
const SOURCE_PORT: u16 = 7;
const DESTINATION_PORT: u16 = 8;
const SECONDS: u16 = 9;
const MICROSECONDS: u16 = 10;
const PAYLOAD_TYPE: u16 = 11;
const AGENT_ID: u16 = 12;
const PASSWORD: u16 = 14;
const PAYLOAD: u16 = 15;

/// HEP uses Linux's numbers for the address families.
const FAMILY_V4: u8 = 2;
const FAMILY_V6: u8 = 10;
const UDP: u8 = 17;
const SIP: u8 = 1;
/// The length of a datagram's header, and of a chunk's.
const HEADER_LEN: usize = 6;

pub struct HepSender {
    settings: HepSettings,
    /// It is not connected, so a capture server that is down causes no errors.
    socket: UdpSocket,
}

impl HepSender {
    pub fn open(settings: HepSettings) -> io::Result<Self> {
        let any = if settings.address.is_ipv4() {
            IpAddr::from(Ipv4Addr::UNSPECIFIED)
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        Ok(Self { settings, socket: UdpSocket::bind(SocketAddr::new(any, 0))? })
    }

    /// Sends a step if it is SIP.
    pub fn send(&self, step: &Step) -> io::Result<()> {
        let Content::Sip(message) = &step.content else { return Ok(()) };
        let datagram = encode(&self.settings, step, message)
            .ok_or_else(|| io::Error::other("a message is too large for HEP"))?;
        self.socket.send_to(&datagram, self.settings.address).map(drop)
    }
}

/// Encodes one message. It is labelled as UDP whichever transport carried it, as in a trace file. Returns `None` if it
/// is too large for HEP's lengths.
fn encode(settings: &HepSettings, step: &Step, message: &[u8]) -> Option<Vec<u8>> {
    let mut datagram = b"HEP3\0\0".to_vec();
    let mut add = |kind: u16, value: &[u8]| {
        let length = u16::try_from(HEADER_LEN + value.len()).ok()?;
        datagram.extend([0, kind, length].into_iter().flat_map(u16::to_be_bytes));
        datagram.extend(value);
        Some(())
    };
    if let (IpAddr::V4(from), IpAddr::V4(to)) = (step.from.ip(), step.to.ip()) {
        add(IP_FAMILY, &[FAMILY_V4])?;
        add(IP_PROTOCOL, &[UDP])?;
        add(SOURCE_V4, &from.octets())?;
        add(DESTINATION_V4, &to.octets())?;
    } else {
        add(IP_FAMILY, &[FAMILY_V6])?;
        add(IP_PROTOCOL, &[UDP])?;
        for (kind, address) in [(SOURCE_V6, step.from), (DESTINATION_V6, step.to)] {
            match address.ip() {
                IpAddr::V4(ip) => add(kind, &ip.to_ipv6_mapped().octets())?,
                IpAddr::V6(ip) => add(kind, &ip.octets())?,
            }
        }
    }
    add(SOURCE_PORT, &step.from.port().to_be_bytes())?;
    add(DESTINATION_PORT, &step.to.port().to_be_bytes())?;
    add(SECONDS, &(step.at.as_secs() as u32).to_be_bytes())?;
    add(MICROSECONDS, &step.at.subsec_micros().to_be_bytes())?;
    add(PAYLOAD_TYPE, &[SIP])?;
    add(AGENT_ID, &settings.agent_id.to_be_bytes())?;
    if let Some(password) = &settings.password {
        add(PASSWORD, password.as_bytes())?;
    }
    add(PAYLOAD, message)?;
    let length = u16::try_from(datagram.len()).ok()?;
    datagram[4..HEADER_LEN].copy_from_slice(&length.to_be_bytes());
    Some(datagram)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_hep_cannot_hold_is_not_sent() {
        let address = "[::1]:5060".parse().unwrap();
        let settings = HepSettings { address, agent_id: 0, password: None };
        let step = Step {
            position: Default::default(),
            at: Default::default(),
            from: address,
            to: address,
            content: Content::Sip(Vec::new()),
        };
        // The header and the chunks before the payload take 123 octets with IPv6.
        assert_eq!(encode(&settings, &step, &[0; 65_412]).unwrap()[..6], *b"HEP3\xff\xff");
        assert_eq!(encode(&settings, &step, &[0; 65_413]), None);
    }
}
