//! Wraps steps in made-up IP packets that Wireshark decodes on any port.
//!
//! SIP is put in UDP, whichever transport really carried it. M3UA is put in SCTP. Each API request and its
//! response appear as a TCP connection of their own, and so does each leg to an HTTP, SMPP or GSUP application.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};

use etherparse::{IpNumber, PacketBuilder};

use crate::trace::{Content, Step, application};

const HOP_LIMIT: u8 = 64;
/// The most octets of an application's message that are put in a packet.
const MAX_PAYLOAD: usize = 65_000;

/// Turns steps into IP packets.
#[derive(Default)]
pub struct PacketEncoder {
    /// The transmission sequence number of the latest SCTP chunk. Each chunk needs a new number, because
    /// Wireshark skips a chunk whose number it has already seen.
    tsn: u32,
    /// How many octets of applications' legs have gone from each port to each other, because Wireshark also skips a
    /// TCP segment that it has seen. One of the two ports is fixed for each protocol, which bounds the table.
    tcp_octets: HashMap<(u16, u16), u32>,
}

impl PacketEncoder {
    /// Returns the IP packets for a step. An SS7 message has a packet for each SCCP segment. A message that
    /// is too large for an IP packet is left out.
    pub fn packets(&mut self, step: &Step) -> Vec<Vec<u8>> {
        let as_v6 = |ip: IpAddr| -> Ipv6Addr {
            match ip {
                IpAddr::V4(ip) => ip.to_ipv6_mapped(),
                IpAddr::V6(ip) => ip,
            }
        };
        let ip = || match (step.from.ip(), step.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT),
            (from, to) => PacketBuilder::ipv6(as_v6(from).octets(), as_v6(to).octets(), HOP_LIMIT),
        };
        let from = step.from.port();
        let to = step.to.port();
        let mut packet = Vec::new();
        let is_written = match &step.content {
            Content::Sip(data) => ip().udp(from, to).write(&mut packet, data).is_ok(),
            Content::Ss7(signal) => {
                let wrap = |message: Vec<u8>| {
                    let mut packet = Vec::new();
                    ip().write(&mut packet, IpNumber::SCTP, &self.sctp(from, to, &message))
                        .ok()
                        .map(|()| packet)
                };
                return signal.to_m3ua(0).into_iter().filter_map(wrap).collect();
            }
            Content::Application(message) => {
                let builder = |sequence: u32, acknowledged: u32| {
                    ip().tcp(from, to, sequence.wrapping_add(1), u16::MAX)
                        .psh()
                        .ack(acknowledged.wrapping_add(1))
                };
                let acknowledged = self.tcp_octets.get(&(to, from)).copied().unwrap_or(0);
                let sent = self.tcp_octets.entry((from, to)).or_default();
                // The comment still has the turns of a message that is too large.
                let payload =
                    Some(application::write_payload(message)).filter(|payload| payload.len() <= MAX_PAYLOAD);
                let payload = payload.unwrap_or_default();
                let is_written = builder(*sent, acknowledged).write(&mut packet, &payload).is_ok();
                *sent = sent.wrapping_add(payload.len() as u32);
                is_written
            }
            Content::ApiRequest { .. } | Content::ApiResponse { .. } => {
                let (line, body) = step.content.http_parts().unwrap_or_default();
                let text = format!(
                    "{line}\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
                    body.len()
                );
                ip().tcp(from, to, 1, u16::MAX).psh().write(&mut packet, text.as_bytes()).is_ok()
            }
        };
        Vec::from_iter(is_written.then_some(packet))
    }

    /// Builds an SCTP packet that holds `message` in one unfragmented DATA chunk, on stream 1 and with
    /// M3UA's payload protocol identifier, 3 (RFC 9260 3.3.1). The checksum is left as 0.
    fn sctp(&mut self, from: u16, to: u16, message: &[u8]) -> Vec<u8> {
        self.tsn = self.tsn.wrapping_add(1);
        // The common header has the two ports, a verification tag made from the destination port, and the
        // checksum.
        let common = [&from.to_be_bytes()[..], &to.to_be_bytes(), &[0, 1], &to.to_be_bytes(), &[0; 4]];
        let length = (16 + message.len() as u16).to_be_bytes();
        let chunk = [&[0, 3][..], &length, &self.tsn.to_be_bytes(), &[0, 1, 0, 0, 0, 0, 0, 3], message];
        [common.concat(), chunk.concat()].concat()
    }
}
