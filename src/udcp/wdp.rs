//! The Wireless Datagram Protocol (WDP) over GSM USSD: ports, segmentation and reassembly.
//!
//! WDP has no header of its own on this bearer. It uses the information elements of the SMS user data header
//! (GSM 03.40 9.2.3.24), each named by an information element identifier (IEI).

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::pdu::{Address, ErrorCode, Pdu};
use super::ussd_string::{Element, UserData};

/// The IEI of a segment's concatenation element, with an 8-bit reference number.
const CONCATENATION_8: u8 = 0x00;
/// The IEI of a pair of 8-bit ports.
const PORTS_8: u8 = 0x04;
/// The IEI of a pair of 16-bit ports.
pub const PORTS_16: u8 = 0x05;
/// The IEI of a segment's concatenation element, with a 16-bit reference number.
const CONCATENATION_16: u8 = 0x08;
/// The IEI of a WCMP message.
pub const WCMP: u8 = 0x09;
/// All the IEIs that WDP uses. The UDCP element must have a different identifier.
pub const IEIS: [u8; 5] = [CONCATENATION_8, PORTS_8, PORTS_16, CONCATENATION_16, WCMP];

/// The encoded length of the concatenation element that we send: IEI, length, reference number, number of
/// segments, and segment number.
const CONCATENATION_8_LEN: usize = 5;
/// The maximum number of datagrams that may be partly reassembled at once. The datagram that has gone longest
/// without a segment is discarded first.
const MAX_REASSEMBLIES: usize = 4;
/// The maximum length of a reassembled datagram, in octets.
const MAX_DATAGRAM_LEN: usize = 16 * 1024;
/// The time allowed for all of a datagram's segments to arrive. It is long enough for the dialogue to be
/// released and re-established between two segments.
const REASSEMBLY_TIMEOUT: Duration = Duration::from_secs(60);

/// The destination and source ports of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub destination: u16,
    pub source: u16,
}

impl Ports {
    /// Swaps the destination and the source, which gives the ports for a reply.
    pub fn reversed(self) -> Self {
        Self { destination: self.source, source: self.destination }
    }

    /// Decodes a port element. Returns `None` if the element is of another kind or has the wrong length.
    fn decode((identifier, value): &Element) -> Option<Self> {
        match (*identifier, &value[..]) {
            (PORTS_8, &[to, from]) => Some(Self { destination: to.into(), source: from.into() }),
            (PORTS_16, &[a, b, c, d]) => {
                Some(Self { destination: u16::from_be_bytes([a, b]), source: u16::from_be_bytes([c, d]) })
            }
            _ => None,
        }
    }

    /// Encodes the ports as a 16-bit port element.
    fn encode(self) -> Element {
        (PORTS_16, [self.destination.to_be_bytes(), self.source.to_be_bytes()].concat())
    }
}

impl UserData {
    /// Returns the ports in the header. If there are several port elements, the last applies, as it does in
    /// reassembly.
    pub fn ports(&self) -> Option<Ports> {
        self.elements.iter().rev().find_map(Ports::decode)
    }
}

/// The content of a datagram. It may contain a PIN, so it implements `Debug` only in tests.
#[derive(Clone, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub enum Payload {
    /// Application data and its ports, which a peer may omit.
    Data(Option<Ports>, Vec<u8>),
    /// An encoded WCMP message.
    Wcmp(Vec<u8>),
}

/// A whole WDP datagram or WCMP message.
#[derive(Clone, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub struct Datagram {
    /// The external node that the datagram goes to or comes from. With `None`, the datagram travels in a Data
    /// PDU and the service code alone identifies the node.
    pub address: Option<Address>,
    pub payload: Payload,
}

/// Splits a datagram into segments that each encode to at most `max_len` octets and share the reference
/// number `reference`. A datagram that fits in one string gets no concatenation element. Returns `None` if
/// the header leaves too little space, or if more than 255 segments would be needed.
pub fn segment(datagram: Datagram, max_len: usize, reference: u8) -> Option<Vec<UserData>> {
    let mut template = UserData::from_pdu(Pdu::Data { more: false, address: datagram.address });
    let data = match datagram.payload {
        Payload::Wcmp(message) => {
            template.elements.push((WCMP, message));
            Vec::new()
        }
        Payload::Data(ports, data) => {
            template.elements.extend(ports.map(Ports::encode));
            data
        }
    };
    let capacity = max_len.checked_sub(template.encode(0).len())?;
    if data.len() <= capacity {
        return Some(vec![UserData { data, ..template }]);
    }
    let segments = data.chunks(capacity.checked_sub(CONCATENATION_8_LEN).filter(|len| *len > 0)?);
    let total = u8::try_from(segments.len()).ok()?;
    let numbered = |(segment, number): (&[u8], u8)| {
        let elements =
            [template.elements.clone(), vec![(CONCATENATION_8, vec![reference, total, number])]].concat();
        UserData { pdu: template.pdu.clone(), elements, data: segment.to_vec() }
    };
    Some(segments.zip(1..=total).map(numbered).collect())
}

/// The values that all segments of one datagram share, and that identify the datagram during reassembly.
#[derive(PartialEq, Eq)]
struct DatagramId {
    address: Option<Address>,
    reference: u16,
    /// The number of segments in the datagram.
    total: u8,
}

/// A segmented datagram that has partly arrived.
struct Reassembly {
    id: DatagramId,
    ports: Option<Ports>,
    /// The data received so far, by segment number.
    segments: BTreeMap<u8, Vec<u8>>,
    started: Instant,
}

/// Joins received segments into datagrams. Segments may arrive in any order.
#[derive(Default)]
pub struct Reassembler(VecDeque<Reassembly>);

impl Reassembler {
    /// Processes the information elements and data of one received string. Returns the whole datagram, or
    /// `Ok(None)` if segments are still missing. On failure, returns the code for an Error PDU.
    ///
    /// Unknown information elements are ignored (6.9).
    pub fn handle_segment(
        &mut self,
        now: Instant,
        address: Option<Address>,
        elements: &[Element],
        data: Vec<u8>,
    ) -> Result<Option<Datagram>, ErrorCode> {
        let mut ports = None;
        let mut concatenation = None;
        for element @ (identifier, value) in elements {
            match (*identifier, &value[..]) {
                (WCMP, message) => {
                    return Ok(Some(Datagram { address, payload: Payload::Wcmp(message.to_vec()) }));
                }
                (PORTS_8 | PORTS_16, _) => ports = Some(Ports::decode(element).ok_or(ErrorCode::Protocol)?),
                (CONCATENATION_8, &[reference, total, number]) => {
                    concatenation = Some((reference.into(), total, number))
                }
                (CONCATENATION_16, &[a, b, total, number]) => {
                    concatenation = Some((u16::from_be_bytes([a, b]), total, number))
                }
                (known, _) if IEIS.contains(&known) => return Err(ErrorCode::Protocol),
                _ => {}
            }
        }
        let Some((reference, total, number)) = concatenation else {
            return Ok(Some(Datagram { address, payload: Payload::Data(ports, data) }));
        };
        if !(1..=total).contains(&number) {
            return Err(ErrorCode::Protocol);
        }
        self.0.retain(|reassembly| now < reassembly.started + REASSEMBLY_TIMEOUT);
        let id = DatagramId { address, reference, total };
        let earlier =
            self.0.iter().position(|reassembly| reassembly.id == id).and_then(|index| self.0.remove(index));
        let mut reassembly =
            earlier.unwrap_or(Reassembly { id, ports, segments: BTreeMap::new(), started: now });
        reassembly.ports = reassembly.ports.or(ports);
        reassembly.segments.insert(number, data);
        if reassembly.segments.values().map(Vec::len).sum::<usize>() > MAX_DATAGRAM_LEN {
            return Err(ErrorCode::Unknown);
        }
        if reassembly.segments.len() == usize::from(total) {
            let data = reassembly.segments.into_values().flatten().collect();
            return Ok(Some(Datagram {
                address: reassembly.id.address,
                payload: Payload::Data(reassembly.ports, data),
            }));
        }
        if self.0.len() == MAX_REASSEMBLIES {
            self.0.pop_front();
        }
        self.0.push_back(reassembly);
        Ok(None)
    }

    /// Returns true if some, but not all, of a datagram's segments have arrived.
    pub fn is_reassembling(&self) -> bool {
        !self.0.is_empty()
    }
}
