//! Reads the container formats pcap and pcapng, and passes each captured frame to the [`Dissector`].

use std::error::Error;
use std::time::Duration;

use pcap_file::pcap::{PcapParser, PcapTsResolution};
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketOption;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::{Block, PcapNgParser};

use super::frames::{Dissector, Frame};
use crate::net::tap::PacketDirection;
use crate::trace::error::ReadError;
use crate::trace::{Position, Step};

/// The name of the interface in ussid's own recordings. A packet's direction on it shows which end is the server.
pub const OWN_INTERFACE: &str = "ussid";
/// The value of a packet's `epb_flags` for a packet that was received.
pub const INBOUND: u32 = 1;
/// The value of a packet's `epb_flags` for a packet that was sent.
pub const OUTBOUND: u32 = 2;

/// Says whether the server sent or received a packet, if the packet is in one of ussid's own recordings.
fn own_direction(interface: &InterfaceDescriptionBlock<'_>, block: &Block<'_>) -> Option<PacketDirection> {
    let Block::EnhancedPacket(packet) = block else { return None };
    let is_own = interface.options.contains(&InterfaceDescriptionOption::IfName(OWN_INTERFACE.into()));
    let directions = [(INBOUND, PacketDirection::Received), (OUTBOUND, PacketDirection::Sent)];
    let has = |flags| is_own && packet.options.contains(&EnhancedPacketOption::Flags(flags));
    directions.into_iter().find_map(|(flags, direction)| has(flags).then_some(direction))
}

/// Returns a packet's first comment.
fn comment_of<'a>(block: &'a Block<'_>) -> Option<&'a str> {
    let Block::EnhancedPacket(packet) = block else { return None };
    packet.options.iter().find_map(|option| {
        if let EnhancedPacketOption::Common(CommonOption::Comment(text)) = option {
            Some(&**text)
        } else {
            None
        }
    })
}

/// Makes the error for a file that cannot be parsed. `rest` is the part of `data` that has not been read.
fn damaged(position: Position, data: &[u8], rest: &[u8], error: impl Error) -> ReadError {
    ReadError::new(
        position,
        format_args!("the file is cut off or damaged at byte {} ({error})", data.len() - rest.len()),
    )
}

/// Reads a pcap file, and appends its messages to `steps`.
pub fn pcap(data: &[u8], steps: &mut Vec<Step>) -> Result<(), ReadError> {
    let (mut rest, parser) =
        PcapParser::new(data).map_err(|error| damaged(Position::Nowhere, data, data, error))?;
    let mut dissector = Dissector::new(steps);
    let header = parser.header();
    let nanos_per_unit = if matches!(header.ts_resolution, PcapTsResolution::MicroSecond) { 1000 } else { 1 };
    while !rest.is_empty() {
        // `next_packet` would refuse a packet that is longer than the file's snap length, and some tools
        // write such packets.
        let (after, packet) = parser
            .next_raw_packet(rest)
            .map_err(|error| damaged(dissector.next_position(), data, rest, error))?;
        let at = Duration::from_secs(packet.ts_sec.into())
            + Duration::from_nanos(u64::from(packet.ts_frac) * nanos_per_unit);
        dissector.handle_frame(Frame {
            link: header.datalink,
            at,
            data: &packet.data,
            original_length: packet.orig_len,
        })?;
        rest = after;
    }
    dissector.finish()
}

/// Reads a pcapng file, and appends its messages to `steps`.
pub fn pcapng(data: &[u8], steps: &mut Vec<Step>) -> Result<(), ReadError> {
    let (mut rest, mut parser) =
        PcapNgParser::new(data).map_err(|error| damaged(Position::Nowhere, data, data, error))?;
    let mut dissector = Dissector::new(steps);
    while !rest.is_empty() {
        let (after, block) =
            parser.next_block(rest).map_err(|error| damaged(dissector.next_position(), data, rest, error))?;
        rest = after;
        let (interface_id, at, data, original_length) = match &block {
            Block::EnhancedPacket(packet) => {
                (packet.interface_id as usize, packet.timestamp, &packet.data, packet.original_len)
            }
            Block::Packet(packet) => {
                (packet.interface_id.into(), packet.timestamp, &packet.data, packet.original_len)
            }
            Block::SimplePacket(packet) => (0, Duration::ZERO, &packet.data, packet.original_len),
            _ => continue,
        };
        let interface = parser
            .interfaces()
            .get(interface_id)
            .ok_or(ReadError::new(dissector.next_position(), "it names no known interface"))?;
        let position = dissector.next_position();
        let frame = Frame { link: interface.linktype, at, data, original_length };
        if let Some(comment) = comment_of(&block)
            && dissector.handle_commented(&frame, comment)?
        {
            continue;
        }
        dissector.handle_frame(frame)?;
        if let Some(direction) = own_direction(interface, &block) {
            dissector.mark_server(position, direction);
        }
    }
    dissector.finish()
}
