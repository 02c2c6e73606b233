//! From captured frames, through IP and its fragments, to whole messages.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, TcpSlice, UdpSlice};
use pcap_file::DataLink;

use super::streams::{Stream, is_sigtran};
use super::{Fault, MAX_STEPS, mtp2};
use crate::net::tap::{Packet, Protocol};
use crate::trace::{Assembler, Place, Step};

/// How many frames an IP fragment waits for the rest.
const FRAGMENT_PATIENCE: usize = 4096;
const MAX_FLOWS: usize = crate::util::bound::scaled(100_000, 1000);
const MAX_SCTP_MESSAGE: usize = 64 * 1024;

pub struct Frame<'a> {
    pub link: DataLink,
    pub at: Duration,
    pub data: &'a [u8],
    /// On the wire.
    pub length: u32,
}

type Flow = (SocketAddr, SocketAddr);

pub struct Frames<'a> {
    steps: &'a mut Vec<Step>,
    count: usize,
    at: Duration,
    assembler: Assembler,
    fragments: IpDefragPool<usize, ()>,
    streams: HashMap<Flow, Stream>,
    /// By verification tag, because a multi-homed association resends on another path.
    chunks_seen: HashSet<([u8; 4], [u8; 4])>,
    partial_chunks: HashMap<[u8; 4], Vec<u8>>,
    unknown_link: Option<Fault>,
}

impl<'a> Frames<'a> {
    pub fn new(steps: &'a mut Vec<Step>) -> Self {
        Self {
            steps,
            count: 0,
            at: Duration::ZERO,
            assembler: Assembler::default(),
            fragments: IpDefragPool::new(),
            streams: HashMap::new(),
            chunks_seen: HashSet::new(),
            partial_chunks: HashMap::new(),
            unknown_link: None,
        }
    }

    pub fn next_place(&self) -> Place {
        Place::Frame(self.count + 1)
    }

    pub fn add(&mut self, frame: Frame<'_>) -> Result<(), Fault> {
        let place = self.next_place();
        (self.count, self.at) = (self.count + 1, frame.at);
        if self.steps.len() >= MAX_STEPS || self.streams.len() >= MAX_FLOWS {
            return Err(Fault::new(
                place,
                "there are too many messages or connections: cut the file down with tshark",
            ));
        }
        if frame.data.len() < frame.length as usize && memchr::memmem::find(frame.data, b"SIP/2.0").is_some()
        {
            return Err(Fault::new(place, "a SIP message is cut short: capture with a snap length of 0"));
        }
        if self.count.is_multiple_of(FRAGMENT_PATIENCE) {
            let oldest = self.count - FRAGMENT_PATIENCE;
            self.fragments.retain(|seen| *seen > oldest);
        }
        let Some(packet) = self.slice(place, &frame) else { return Ok(()) };
        let (from, to): (IpAddr, IpAddr) = match &packet.net {
            Some(NetSlice::Ipv4(ip)) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            Some(NetSlice::Ipv6(ip)) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            _ => return Ok(()),
        };
        match (self.fragments.process_sliced_packet(&packet, self.count, ()), packet.ip_payload()) {
            (Ok(Some(whole)), _) => self.transport(whole.ip_number, (from, to), &whole.payload),
            (_, Some(payload)) if !payload.fragmented => {
                self.transport(payload.ip_number, (from, to), payload.payload)
            }
            _ => Ok(()),
        }
    }

    fn slice<'f>(&mut self, place: Place, frame: &Frame<'f>) -> Option<SlicedPacket<'f>> {
        let typed = |type_at: usize, start: usize| {
            let ether_type = EtherType(u16::from_be_bytes(*frame.data.get(type_at..)?.first_chunk()?));
            SlicedPacket::from_ether_type(ether_type, frame.data.get(start..)?).ok()
        };
        match frame.link {
            DataLink::ETHERNET => typed(12, 14),
            DataLink::LINUX_SLL => typed(14, 16),
            DataLink::LINUX_SLL2 => typed(0, 20),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => SlicedPacket::from_ip(frame.data).ok(),
            DataLink::NULL | DataLink::LOOP => SlicedPacket::from_ip(frame.data.get(4..)?).ok(),
            other => {
                self.unknown_link.get_or_insert_with(|| {
                    Fault::new(place, format_args!("the link type {other:?} cannot be read"))
                });
                None
            }
        }
    }

    fn transport(
        &mut self,
        protocol: IpNumber,
        (from, to): (IpAddr, IpAddr),
        data: &[u8],
    ) -> Result<(), Fault> {
        let Some(&[a, b, c, d]) = data.first_chunk() else { return Ok(()) };
        let flow = ((from, u16::from_be_bytes([a, b])).into(), (to, u16::from_be_bytes([c, d])).into());
        match protocol {
            IpNumber::UDP => UdpSlice::from_slice(data)
                .into_iter()
                .for_each(|udp| self.emit(Protocol::Sip, flow, udp.payload().to_vec())),
            IpNumber::TCP => {
                let Ok(segment) = TcpSlice::from_slice(data) else { return Ok(()) };
                let place = Place::Frame(self.count);
                for (protocol, message) in self.streams.entry(flow).or_default().add(place, &segment)? {
                    self.emit(protocol, flow, message);
                }
            }
            IpNumber::SCTP => _ = self.sctp(flow, data),
            _ => {}
        }
        Ok(())
    }

    /// RFC 9260 3.3.1.
    fn sctp(&mut self, flow: Flow, packet: &[u8]) -> Option<()> {
        let (tag, mut chunks) = (*packet.get(4..)?.first_chunk()?, packet.get(12..)?);
        while let [kind, flags, high, low, ..] = *chunks {
            let length = usize::from(u16::from_be_bytes([high, low])).max(4);
            let chunk = chunks.get(..length)?;
            chunks = chunks.get(length.next_multiple_of(4)..).unwrap_or_default();
            if self.chunks_seen.len() >= MAX_STEPS || self.partial_chunks.len() >= 1024 {
                (self.chunks_seen, self.partial_chunks) = Default::default();
            }
            if kind != 0 || !self.chunks_seen.insert((tag, *chunk.get(4..)?.first_chunk()?)) {
                continue;
            }
            let (is_first, is_last) = (flags & 2 != 0, flags & 1 != 0);
            let mut message = self.partial_chunks.remove(&tag).filter(|_| !is_first).unwrap_or_default();
            message.extend(chunk.get(16..)?);
            match is_last {
                true if is_sigtran(&message) => self.emit(Protocol::M3ua, flow, message),
                false if message.len() < MAX_SCTP_MESSAGE => _ = self.partial_chunks.insert(tag, message),
                _ => {}
            }
        }
        Some(())
    }

    fn emit(&mut self, protocol: Protocol, (from, to): Flow, data: Vec<u8>) {
        let data = match protocol {
            Protocol::M3ua => mtp2::as_m3ua(data),
            Protocol::Sip | Protocol::Http => Some(data),
        };
        let Some(data) = data else { return };
        self.steps.extend(
            self.assembler.step(Place::Frame(self.count), Packet { protocol, at: self.at, from, to, data }),
        );
    }

    pub fn finish(self) -> Result<(), Fault> {
        let unknown_link = self.unknown_link.filter(|_| self.steps.is_empty());
        self.streams.values().find_map(Stream::unfinished).or(unknown_link).map_or(Ok(()), Err)
    }
}
