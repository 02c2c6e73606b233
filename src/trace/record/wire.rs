//! Dresses steps as IP packets that Wireshark decodes on any port: SIP in UDP whatever carried it,
//! M3UA in SCTP, and each API call in a TCP connection of its own.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{IpNumber, PacketBuilder};

use crate::trace::{Content, Step};

const HOPS: u8 = 64;

#[derive(Default)]
pub struct Wire {
    /// Wireshark passes over an SCTP chunk whose number it has seen.
    sequence: u32,
}

impl Wire {
    pub fn packets(&mut self, step: &Step) -> Vec<Vec<u8>> {
        let as_v6 = |ip: IpAddr| -> Ipv6Addr {
            match ip {
                IpAddr::V4(ip) => ip.to_ipv6_mapped(),
                IpAddr::V6(ip) => ip,
            }
        };
        let ip = || match (step.from.ip(), step.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), HOPS),
            (from, to) => PacketBuilder::ipv6(as_v6(from).octets(), as_v6(to).octets(), HOPS),
        };
        let (from, to, mut packet) = (step.from.port(), step.to.port(), Vec::new());
        let is_written = match (&step.content, step.content.http_parts()) {
            (Content::Sip(data), _) => ip().udp(from, to).write(&mut packet, data).is_ok(),
            (Content::Ss7(signal), _) => {
                let wrap = |message: Vec<u8>| {
                    let mut packet = Vec::new();
                    ip().write(&mut packet, IpNumber::SCTP, &self.sctp(from, to, &message))
                        .ok()
                        .map(|()| packet)
                };
                return signal.to_m3ua(0).into_iter().filter_map(wrap).collect();
            }
            (_, parts) => {
                let (line, body) = parts.unwrap_or_default();
                let text = format!(
                    "{line}\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
                    body.len()
                );
                ip().tcp(from, to, 1, u16::MAX).psh().write(&mut packet, text.as_bytes()).is_ok()
            }
        };
        Vec::from_iter(is_written.then_some(packet))
    }

    /// One whole DATA chunk on stream 1 with PPID 3 (RFC 9260 3.3.1). The checksum is left 0.
    fn sctp(&mut self, from: u16, to: u16, message: &[u8]) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(1);
        let common = [&from.to_be_bytes()[..], &to.to_be_bytes(), &[0, 1], &to.to_be_bytes(), &[0; 4]];
        let length = (16 + message.len() as u16).to_be_bytes();
        let chunk = [&[0, 3][..], &length, &self.sequence.to_be_bytes(), &[0, 1, 0, 0, 0, 0, 0, 3], message];
        [common.concat(), chunk.concat()].concat()
    }
}
