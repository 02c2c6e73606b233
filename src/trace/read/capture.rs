//! pcap and pcapng files.

use std::error::Error;
use std::time::Duration;

use pcap_file::pcap::{PcapParser, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgParser};

use super::Fault;
use super::frames::{Frame, Frames};
use crate::trace::{Place, Step};

fn damaged(place: Place, data: &[u8], rest: &[u8], error: impl Error) -> Fault {
    Fault::new(
        place,
        format_args!("the file is cut off or damaged at byte {} ({error})", data.len() - rest.len()),
    )
}

pub fn pcap(data: &[u8], steps: &mut Vec<Step>) -> Result<(), Fault> {
    let (mut rest, parser) =
        PcapParser::new(data).map_err(|error| damaged(Place::Nowhere, data, data, error))?;
    let (mut frames, header) = (Frames::new(steps), parser.header());
    let nanos_per_unit = if matches!(header.ts_resolution, PcapTsResolution::MicroSecond) { 1000 } else { 1 };
    while !rest.is_empty() {
        // The checked form refuses packets past the snap length, which some tools write.
        let (after, packet) =
            parser.next_raw_packet(rest).map_err(|error| damaged(frames.next_place(), data, rest, error))?;
        let at = Duration::from_secs(packet.ts_sec.into())
            + Duration::from_nanos(u64::from(packet.ts_frac) * nanos_per_unit);
        frames.add(Frame { link: header.datalink, at, data: &packet.data, length: packet.orig_len })?;
        rest = after;
    }
    frames.finish()
}

pub fn pcapng(data: &[u8], steps: &mut Vec<Step>) -> Result<(), Fault> {
    let (mut rest, mut parser) =
        PcapNgParser::new(data).map_err(|error| damaged(Place::Nowhere, data, data, error))?;
    let mut frames = Frames::new(steps);
    while !rest.is_empty() {
        let (after, block) =
            parser.next_block(rest).map_err(|error| damaged(frames.next_place(), data, rest, error))?;
        rest = after;
        let (interface, at, data, length) = match &block {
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
            .get(interface)
            .ok_or(Fault::new(frames.next_place(), "it names no known interface"))?;
        frames.add(Frame { link: interface.linktype, at, data, length })?;
    }
    frames.finish()
}
