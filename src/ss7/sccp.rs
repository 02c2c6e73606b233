//! Connectionless SCCP (ITU-T Q.713 and Q.714): addresses, encoding, segmentation and reassembly.
//!
//! User data is sent in one unitdata message (UDT) if it fits, and otherwise in up to 16 extended unitdata
//! (XUDT) segments. [`Reassembler`] decodes received messages and joins their segments. This module also
//! builds the messages that SCCP itself sends: returned messages (UDTS), subsystem status tests and their
//! replies.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use sccp::{
    ExtendedUnitData, ReturnCause, SccpAddress, SccpMessage, SubsystemNumber, UnitData, UnitDataService,
};

use super::{GlobalTitleFormat, PointCode};
use crate::util::table::Table;

/// The length of the longest message that we send. Any path can carry this much: it is the 272 octets of a
/// narrowband link, less the routing label.
const MAX_MESSAGE_LEN: usize = 268;
/// The message type code of a unitdata message.
const UDT: u8 = 0x09;
/// Protocol class 1, which delivers a dialogue's messages in order.
const IN_SEQUENCE: u8 = 1;
/// The message handling option that asks for an undeliverable message to be returned. It occupies the upper
/// four bits of the protocol class octet.
const RETURN_ON_ERROR: u8 = 8;
/// The parameter name code of the Segmentation parameter (Q.713 3.17).
const SEGMENTATION: u8 = 0x10;
/// The bit that marks a first segment, in the first octet of the Segmentation parameter.
const FIRST_SEGMENT: u8 = 0x80;
/// The octets of an XUDT segment that are neither addresses nor user data: the message type, protocol class,
/// hop counter, four pointers, three lengths, and the optional part.
const XUDT_OVERHEAD: usize = 17;
/// T(reassembly): how long we wait for a message's next segment (Q.714 annex C).
const T_REASSEMBLY: Duration = Duration::from_secs(10);
/// The maximum number of messages that may be partly reassembled at once.
const MAX_REASSEMBLIES: usize = 4096;
/// The maximum length of reassembled user data: 16 segments of 255 octets.
const MAX_REASSEMBLED_LEN: usize = 16 * 255;

/// The return cause for a message to a subsystem that does not exist (Q.713 3.12).
const UNEQUIPPED_USER: u8 = 4;

/// The format identifier of the management message "subsystem allowed" (Q.713 5.1.1).
pub const SSA: u8 = 1;
/// The format identifier of the management message "subsystem prohibited".
pub const SSP: u8 = 2;
/// The format identifier of the management message "subsystem status test".
const SST: u8 = 3;
/// The format identifier of the management message "SCCP/subsystem congested".
pub const SSC: u8 = 6;

/// A called or calling party address (Q.713 3.4).
pub type Address = SccpAddress;

/// Builds an address that is routed on an international E.164 global title.
pub fn address(digits: &str, ssn: u8) -> Address {
    global_title_address(digits, ssn, GlobalTitleFormat::default())
}

/// Builds an address that is routed on a global title of the given format.
pub fn global_title_address(digits: &str, ssn: u8, format: GlobalTitleFormat) -> Address {
    let title = sccp::GlobalTitle::Gt0100 {
        translation_type: format.translation_type,
        numbering_plan: format.numbering_plan,
        // Scheme 1 is BCD with an odd number of digits, and scheme 2 is BCD with an even number.
        encoding_scheme: if digits.len() % 2 == 1 { 1 } else { 2 },
        nature_of_address: format.nature_of_address,
        digits: digits.to_owned(),
    };
    SccpAddress::with_gt(title, Some(SubsystemNumber::from_u8(ssn)))
}

/// Builds an address that is routed on point code and subsystem number.
pub fn point_code_address(point_code: PointCode, ssn: u8) -> Address {
    SccpAddress::with_ssn(SubsystemNumber::from_u8(ssn), Some(point_code.0 as u16))
}

/// The subsystem number of SCCP management.
pub const SSN_MANAGEMENT: u8 = 1;

/// Returns the subsystem number in an address, or `None` if it is absent or is 0, which means "not known".
pub fn ssn_of(address: &Address) -> Option<u8> {
    address.ssn.map(|ssn| ssn.value()).filter(|ssn| *ssn != 0)
}

/// Encodes the SSA that answers a subsystem status test (Q.714 5.3.4). Returns `None` unless `unit` is an SST
/// for SCCP management or for a subsystem that `serves` accepts.
pub fn answer_subsystem_test(
    unit: &Indication,
    own: PointCode,
    serves: impl Fn(u8) -> bool,
) -> Option<Vec<u8>> {
    let [SST, ssn, low, high, _, ..] = unit.data[..] else { return None };
    let allowed = UnitData::new(
        unit.calling.clone(),
        point_code_address(own, SSN_MANAGEMENT),
        vec![SSA, ssn, low, high, 0],
    );
    allowed.encode().ok().filter(|_| ssn == SSN_MANAGEMENT || serves(ssn))
}

/// Encodes an SST, which asks `point` whether its subsystem `ssn` is available again (Q.714 5.3.4).
pub fn encode_sst(own: PointCode, point: PointCode, ssn: u8) -> Option<Vec<u8>> {
    let [low, high, ..] = point.0.to_le_bytes();
    let test = vec![SST, ssn, low, high, 0];
    UnitData::new(point_code_address(point, SSN_MANAGEMENT), point_code_address(own, SSN_MANAGEMENT), test)
        .encode()
        .ok()
}

/// Extracts the user data from a UDT or a first XUDT segment that we encoded. Returns `None` for later
/// segments and for other messages.
pub fn user_data_of(message: &[u8]) -> Option<Vec<u8>> {
    let is_first = |unit: &ExtendedUnitData| {
        find_segmentation(&unit.optional_part).is_none_or(|[flags, ..]| flags & FIRST_SEGMENT != 0)
    };
    match SccpMessage::decode(message).ok()? {
        SccpMessage::Udt(unit) => Some(unit.data),
        SccpMessage::Xudt(unit) if is_first(&unit) => Some(unit.data),
        _ => None,
    }
}

/// Encodes the UDTS that returns a message addressed to a subsystem that we do not have. Returns `None` if
/// the sender did not ask for undeliverable messages to be returned.
pub fn return_unequipped(unit: Indication) -> Option<Vec<u8>> {
    if !unit.wants_return {
        return None;
    }
    encode_udts(UNEQUIPPED_USER, unit.calling, unit.called, unit.data)
}

/// Encodes a unitdata service message (UDTS), which returns undeliverable data with a return cause.
pub fn encode_udts(cause: u8, called: Address, calling: Address, data: Vec<u8>) -> Option<Vec<u8>> {
    UnitDataService::new(ReturnCause::from_u8(cause), called, calling, data).encode().ok()
}

/// Encodes a UDT from encoded addresses and user data (Q.713 4.10). Returns `None` if they do not fit in one
/// message. The `sccp` crate's encoder is not used, because it copies each part three times.
fn encode_udt(called: &[u8], calling: &[u8], data: &[u8]) -> Option<Vec<u8>> {
    let mut message = Vec::with_capacity(MAX_MESSAGE_LEN);
    message.extend([UDT, RETURN_ON_ERROR << 4 | IN_SEQUENCE]);
    for pointer in [3, 3 + called.len(), 3 + called.len() + calling.len()] {
        message.push(pointer.try_into().ok()?);
    }
    for part in [called, calling, data] {
        message.push(part.len().try_into().ok()?);
        message.extend(part);
    }
    Some(message).filter(|message| message.len() <= MAX_MESSAGE_LEN)
}

/// Encodes user data as one UDT, or as XUDT segments that share the local reference `reference`. Returns
/// `None` if an address cannot be encoded or the data needs more than 16 segments.
pub fn encode(called: &Address, calling: &Address, data: &[u8], reference: u32) -> Option<Vec<Vec<u8>>> {
    let called_octets = called.encode().ok()?;
    let calling_octets = calling.encode().ok()?;
    if let Some(message) = encode_udt(&called_octets, &calling_octets, data) {
        return Some(vec![message]);
    }
    let addresses_len = called_octets.len() + calling_octets.len();
    let capacity =
        MAX_MESSAGE_LEN.checked_sub(XUDT_OVERHEAD + addresses_len).filter(|capacity| *capacity > 0)?;
    let count = Some(data.len().div_ceil(capacity)).filter(|count| (1..=16).contains(count))?;
    let [a, b, c, _] = reference.to_le_bytes();
    let segment = |(index, segment_data): (usize, &[u8])| {
        // This octet holds the first-segment bit, the class 1 bit, and the number of segments that remain
        // (Q.713 3.17).
        let flags = if index == 0 { 0xc0 } else { 0x40 } | (count - 1 - index) as u8;
        let segment = ExtendedUnitData {
            protocol_class: IN_SEQUENCE,
            message_handling: if index == 0 { RETURN_ON_ERROR } else { 0 },
            optional_part: vec![SEGMENTATION, 4, flags, a, b, c, 0],
            ..ExtendedUnitData::new(called.clone(), calling.clone(), segment_data.to_vec())
        };
        segment.encode().ok()
    };
    // The data is divided evenly, so that the first segment is never the smallest (Q.714 4.1.1.2.2).
    data.chunks(data.len().div_ceil(count)).enumerate().map(segment).collect()
}

/// A complete received message, after any reassembly: an N-UNITDATA indication, or an N-NOTICE indication if
/// `return_cause` is set.
pub struct Indication {
    pub called: Address,
    pub calling: Address,
    pub data: Vec<u8>,
    /// True if the sender asked for the message to be returned if it cannot be delivered.
    pub wants_return: bool,
    /// Why the message could not be delivered, if it is one of our own messages that the network has returned
    /// (Q.713 3.12).
    pub return_cause: Option<u8>,
}

slotmap::new_key_type! { struct ReassemblyKey; }

/// The values that all segments of one message share, and that identify the message during reassembly.
#[derive(Clone, PartialEq, Eq, Hash)]
struct MessageId {
    origin: PointCode,
    /// The encoded calling party address.
    calling: Vec<u8>,
    /// The segmentation local reference.
    reference: [u8; 3],
}

/// A segmented message that has partly arrived.
struct Reassembly {
    id: MessageId,
    /// The number of segments still expected.
    remaining: u8,
    data: Vec<u8>,
}

/// Decodes received SCCP messages, and joins segmented messages together.
#[derive(Default)]
pub struct Reassembler {
    reassemblies: Table<ReassemblyKey, Reassembly>,
    by_id: HashMap<MessageId, ReassemblyKey>,
}

impl Reassembler {
    /// Processes one encoded SCCP message from the point `origin`. Returns the complete message, or
    /// `Ok(None)` if more segments are expected. An error gives the reason why the message was dropped.
    pub fn handle_message(
        &mut self,
        now: Instant,
        origin: PointCode,
        data: &[u8],
    ) -> Result<Option<Indication>, &'static str> {
        let message = SccpMessage::decode(data).map_err(|_| "malformed or connection-oriented SCCP")?;
        let wants_return = data.get(1).is_some_and(|class| class >> 4 == RETURN_ON_ERROR);
        let (optional_part, return_cause) = match message {
            SccpMessage::Udt(UnitData { called_party: called, calling_party: calling, data, .. }) => {
                return Ok(Some(Indication { called, calling, data, wants_return, return_cause: None }));
            }
            SccpMessage::Xudt(ref unit) => (&unit.optional_part[..], None),
            SccpMessage::Ludt(ref unit) => (&unit.optional_part[..], None),
            SccpMessage::Udts(ref unit) => (&[][..], Some(unit.return_cause.value())),
            SccpMessage::Xudts(ref unit) => (&[][..], Some(unit.return_cause.value())),
            SccpMessage::Ludts(ref unit) => (&[][..], Some(unit.return_cause.value())),
        };
        let data = match find_segmentation(optional_part) {
            None => Some(message.data().to_vec()),
            Some([flags, reference @ ..]) => {
                let calling = message.calling_party().encode().map_err(|_| "malformed calling address")?;
                self.add_segment(now, MessageId { origin, calling, reference }, flags, message.data())?
            }
        };
        Ok(data.map(|data| Indication {
            called: message.called_party().clone(),
            calling: message.calling_party().clone(),
            data,
            wants_return,
            return_cause,
        }))
    }

    /// Adds a segment to its message, and returns the whole user data if this was the last segment. `flags`
    /// is the first octet of the Segmentation parameter. An error also discards the earlier segments.
    fn add_segment(
        &mut self,
        now: Instant,
        id: MessageId,
        flags: u8,
        segment_data: &[u8],
    ) -> Result<Option<Vec<u8>>, &'static str> {
        let is_first = flags & FIRST_SEGMENT != 0;
        let remaining = flags & 0x0f;
        let earlier = self.by_id.remove(&id).and_then(|key| self.reassemblies.remove(key));
        let mut data = match earlier {
            _ if is_first => Vec::new(),
            Some(reassembly) if reassembly.remaining == remaining + 1 => reassembly.data,
            _ => return Err("an SCCP segment is out of sequence"),
        };
        data.extend(segment_data);
        if data.len() > MAX_REASSEMBLED_LEN || (remaining > 0 && self.reassemblies.len() >= MAX_REASSEMBLIES)
        {
            return Err("no room to reassemble SCCP segments");
        }
        if remaining == 0 {
            return Ok(Some(data));
        }
        let key = self.reassemblies.insert(Reassembly { id: id.clone(), remaining, data });
        self.reassemblies.set_deadline(key, now + T_REASSEMBLY);
        self.by_id.insert(id, key);
        Ok(None)
    }

    /// Discards the incomplete messages whose T(reassembly) has expired, and returns how many there were.
    pub fn handle_timeout(&mut self, now: Instant) -> u64 {
        let mut expired = 0;
        while let Some(reassembly) =
            self.reassemblies.pop_due(now).and_then(|key| self.reassemblies.remove(key))
        {
            self.by_id.remove(&reassembly.id);
            expired += 1;
        }
        expired
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.reassemblies.next_deadline()
    }
}

/// Finds the Segmentation parameter in a message's optional part. Its value is one octet of flags followed by
/// three octets of local reference.
fn find_segmentation(mut optional_part: &[u8]) -> Option<[u8; 4]> {
    while let [name @ 1..=255, length, rest @ ..] = optional_part {
        let (value, rest) = rest.split_at_checked(usize::from(*length))?;
        if *name == SEGMENTATION {
            return value.try_into().ok();
        }
        optional_part = rest;
    }
    None
}
