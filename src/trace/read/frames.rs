//! Extracts whole messages from captured frames. It removes the link layer, joins IP fragments, and then
//! reads UDP, TCP or SCTP.
//!
//! Protocols are recognised by their content, so any port may be used. Frames that hold anything else are
//! skipped.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, TcpSlice, TransportSlice, UdpSlice};
use pcap_file::DataLink;

use super::mtp2;
use super::streams::{Stream, is_sigtran};
use crate::net::tap::{Packet, PacketDirection, Protocol};
use crate::trace::error::{MAX_STEPS, ReadError, push_step};
use crate::trace::{Assembler, Content, Position, Step, application};

/// An IP fragment is kept for at least this many frames while the rest of its packet is awaited.
const FRAGMENT_LIFETIME: usize = 4096;
/// The most TCP streams that one capture may have. Each direction of a connection is a stream.
const MAX_FLOWS: usize = crate::util::bound::scaled(100_000, 1000);
/// An incomplete SCTP message is dropped when its fragments reach this many bytes.
const MAX_SCTP_MESSAGE: usize = 64 * 1024;
/// The most SCTP messages that may be waiting for further fragments. At this limit they are all dropped.
const MAX_PARTIAL_MESSAGES: usize = 1024;
/// The type of SCTP's DATA chunk.
const CHUNK_DATA: u8 = 0;

/// One frame of a capture.
pub struct Frame<'a> {
    /// The type of the link layer with which `data` starts.
    pub link: DataLink,
    pub at: Duration,
    pub data: &'a [u8],
    /// The frame's length on the wire. It exceeds the length of `data` if the capture cut the frame short.
    pub original_length: u32,
}

/// One direction of traffic between two sockets.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Flow {
    from: SocketAddr,
    to: SocketAddr,
}

/// Takes the frames of one capture in order, and appends a step for each message that they complete.
pub struct Dissector<'a> {
    steps: &'a mut Vec<Step>,
    /// The number of the current frame, counted from 1.
    frame_number: usize,
    /// The time of the current frame.
    at: Duration,
    assembler: Assembler,
    /// The IP packets that still lack fragments. A frame number serves as each packet's timestamp.
    fragments: IpDefragPool<usize, ()>,
    streams: HashMap<Flow, Stream>,
    /// The verification tag and the TSN of each SCTP DATA chunk so far, by which retransmissions are
    /// skipped. The tag is used instead of the addresses, because a multi-homed association retransmits on
    /// another path.
    chunks_seen: HashSet<([u8; 4], [u8; 4])>,
    /// The fragments so far of each incomplete SCTP message, by verification tag.
    partial_messages: HashMap<[u8; 4], Vec<u8>>,
    /// The error for the first frame whose link type cannot be read. It is reported only if the capture
    /// yields no message at all.
    unknown_link: Option<ReadError>,
}

impl<'a> Dissector<'a> {
    pub fn new(steps: &'a mut Vec<Step>) -> Self {
        Self {
            steps,
            frame_number: 0,
            at: Duration::ZERO,
            assembler: Assembler::default(),
            fragments: IpDefragPool::new(),
            streams: HashMap::new(),
            chunks_seen: HashSet::new(),
            partial_messages: HashMap::new(),
            unknown_link: None,
        }
    }

    /// Returns the position of the frame that will be handled next.
    pub fn next_position(&self) -> Position {
        Position::Frame(self.frame_number + 1)
    }

    /// Marks the server in the SS7 message that the frame at `position` has just completed, if there is one.
    pub fn mark_server(&mut self, position: Position, direction: PacketDirection) {
        let step = self.steps.last_mut().filter(|step| step.position == position);
        if let Some(Step { content: Content::Ss7(signal), .. }) = step {
            match direction {
                PacketDirection::Sent => signal.from.is_server = true,
                PacketDirection::Received => signal.to.is_server = true,
            }
        }
    }

    /// Handles the next frame if its comment says that it is a message of an application's leg. Returns false if it
    /// is not.
    pub fn handle_commented(&mut self, frame: &Frame<'_>, comment: &str) -> Result<bool, ReadError> {
        let Ok(SlicedPacket { transport: Some(TransportSlice::Tcp(segment)), .. }) =
            SlicedPacket::from_ip(frame.data)
        else {
            return Ok(false);
        };
        let Some(message) = application::read_packet(comment, segment.payload()) else { return Ok(false) };
        let [from, to] = [segment.source_port(), segment.destination_port()]
            .map(|port| (Ipv4Addr::LOCALHOST, port).into());
        let position = self.next_position();
        self.frame_number += 1;
        let content = Content::Application(Box::new(message));
        push_step(self.steps, Step { position, at: frame.at, from, to, content }).map(|()| true)
    }

    /// Handles the next frame. Fails if a limit is reached, or if the capture has lost part of a message.
    pub fn handle_frame(&mut self, frame: Frame<'_>) -> Result<(), ReadError> {
        let position = self.next_position();
        self.frame_number += 1;
        self.at = frame.at;
        if self.steps.len() >= MAX_STEPS || self.streams.len() >= MAX_FLOWS {
            return Err(ReadError::new(
                position,
                "there are too many messages or connections: cut the file down with tshark",
            ));
        }
        if frame.data.len() < frame.original_length as usize
            && memchr::memmem::find(frame.data, b"SIP/2.0").is_some()
        {
            return Err(ReadError::new(
                position,
                "a SIP message is cut short: capture with a snap length of 0",
            ));
        }
        if self.frame_number.is_multiple_of(FRAGMENT_LIFETIME) {
            let oldest = self.frame_number - FRAGMENT_LIFETIME;
            self.fragments.retain(|seen| *seen > oldest);
        }
        let Some(packet) = self.strip_link_layer(position, &frame) else { return Ok(()) };
        let [from, to] = match &packet.net {
            Some(NetSlice::Ipv4(ip)) => {
                [ip.header().source_addr(), ip.header().destination_addr()].map(IpAddr::V4)
            }
            Some(NetSlice::Ipv6(ip)) => {
                [ip.header().source_addr(), ip.header().destination_addr()].map(IpAddr::V6)
            }
            _ => return Ok(()),
        };
        match (self.fragments.process_sliced_packet(&packet, self.frame_number, ()), packet.ip_payload()) {
            (Ok(Some(whole)), _) => self.handle_transport(whole.ip_number, from, to, &whole.payload),
            (_, Some(payload)) if !payload.fragmented => {
                self.handle_transport(payload.ip_number, from, to, payload.payload)
            }
            _ => Ok(()),
        }
    }

    /// Removes a frame's link-layer header, and parses the packet inside. Returns `None` if the packet is
    /// malformed or the link type is unknown.
    fn strip_link_layer<'f>(&mut self, position: Position, frame: &Frame<'f>) -> Option<SlicedPacket<'f>> {
        // Parses a frame whose EtherType is at the offset `type_at`, and whose payload begins at `start`.
        let by_ether_type = |type_at: usize, start: usize| {
            let ether_type = EtherType(u16::from_be_bytes(*frame.data.get(type_at..)?.first_chunk()?));
            SlicedPacket::from_ether_type(ether_type, frame.data.get(start..)?).ok()
        };
        match frame.link {
            DataLink::ETHERNET => by_ether_type(12, 14),
            DataLink::LINUX_SLL => by_ether_type(14, 16),
            DataLink::LINUX_SLL2 => by_ether_type(0, 20),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => SlicedPacket::from_ip(frame.data).ok(),
            DataLink::NULL | DataLink::LOOP => SlicedPacket::from_ip(frame.data.get(4..)?).ok(),
            other => {
                self.unknown_link.get_or_insert_with(|| {
                    ReadError::new(position, format_args!("the link type {other:?} cannot be read"))
                });
                None
            }
        }
    }

    /// Handles the payload of a whole IP packet.
    fn handle_transport(
        &mut self,
        protocol: IpNumber,
        from: IpAddr,
        to: IpAddr,
        data: &[u8],
    ) -> Result<(), ReadError> {
        // UDP, TCP and SCTP all start with the source port and the destination port.
        let Some(&[a, b, c, d]) = data.first_chunk() else { return Ok(()) };
        let flow = Flow {
            from: SocketAddr::new(from, u16::from_be_bytes([a, b])),
            to: SocketAddr::new(to, u16::from_be_bytes([c, d])),
        };
        match protocol {
            IpNumber::UDP => {
                if let Ok(datagram) = UdpSlice::from_slice(data) {
                    self.emit(Protocol::Sip, flow, datagram.payload().to_vec());
                }
            }
            IpNumber::TCP => {
                let Ok(segment) = TcpSlice::from_slice(data) else { return Ok(()) };
                let position = Position::Frame(self.frame_number);
                for (protocol, message) in
                    self.streams.entry(flow).or_default().handle_segment(position, &segment)?
                {
                    self.emit(protocol, flow, message);
                }
            }
            IpNumber::SCTP => _ = self.handle_sctp(flow, data),
            _ => {}
        }
        Ok(())
    }

    /// Handles the DATA chunks of an SCTP packet (RFC 9260 3.3.1). Stops and returns `None` at a chunk that
    /// is cut short.
    fn handle_sctp(&mut self, flow: Flow, packet: &[u8]) -> Option<()> {
        let tag = *packet.get(4..)?.first_chunk()?;
        let mut chunks = packet.get(12..)?;
        while let [kind, flags, high, low, ..] = *chunks {
            let length = usize::from(u16::from_be_bytes([high, low])).max(4);
            let chunk = chunks.get(..length)?;
            chunks = chunks.get(length.next_multiple_of(4)..).unwrap_or_default();
            if self.chunks_seen.len() >= MAX_STEPS || self.partial_messages.len() >= MAX_PARTIAL_MESSAGES {
                self.chunks_seen = HashSet::new();
                self.partial_messages = HashMap::new();
            }
            if kind != CHUNK_DATA {
                continue;
            }
            let tsn = *chunk.get(4..)?.first_chunk()?;
            let is_retransmission = !self.chunks_seen.insert((tag, tsn));
            if is_retransmission {
                continue;
            }
            // The B and E flags mark the first and the last fragment of a message.
            let is_first = flags & 2 != 0;
            let is_last = flags & 1 != 0;
            let mut message = self.partial_messages.remove(&tag).filter(|_| !is_first).unwrap_or_default();
            message.extend(chunk.get(16..)?);
            if is_last && is_sigtran(&message) {
                self.emit(Protocol::M3ua, flow, message);
            } else if !is_last && message.len() < MAX_SCTP_MESSAGE {
                self.partial_messages.insert(tag, message);
            }
        }
        Some(())
    }

    /// Passes a whole message to the assembler, and appends the step that results, if any. M2UA and M2PA
    /// arrive here as `Protocol::M3ua`, and are converted first.
    fn emit(&mut self, protocol: Protocol, flow: Flow, data: Vec<u8>) {
        let data = match protocol {
            Protocol::M3ua => mtp2::as_m3ua(data),
            Protocol::Sip | Protocol::Http | Protocol::Application => Some(data),
        };
        let Some(data) = data else { return };
        self.steps.extend(self.assembler.handle_packet(
            Position::Frame(self.frame_number),
            Packet { protocol, at: self.at, from: flow.from, to: flow.to, data, draft: None },
        ));
    }

    /// Ends the capture. Fails if a TCP stream is incomplete, or if no message was found and a link type
    /// was unknown.
    pub fn finish(self) -> Result<(), ReadError> {
        let unknown_link = self.unknown_link.filter(|_| self.steps.is_empty());
        self.streams.values().find_map(Stream::loss_error).or(unknown_link).map_or(Ok(()), Err)
    }
}
