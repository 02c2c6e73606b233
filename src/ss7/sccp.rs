//! Connectionless SCCP (Q.713, Q.714): unit data, in segments where one message is too small.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use sccp::{
    ExtendedUnitData, ReturnCause, SccpAddress, SccpMessage, SubsystemNumber, UnitData, UnitDataService,
};

use super::{PointCode, TitleFormat};
use crate::util::table::Table;

/// A narrowband link's 272 octets less the routing label: any path can carry this much.
const MAX_MESSAGE: usize = 268;
const UDT: u8 = 0x09;
/// Protocol class 1 keeps a dialogue's messages in order.
const IN_SEQUENCE: u8 = 1;
const RETURN_ON_ERROR: u8 = 8;
const SEGMENTATION: u8 = 0x10;
/// Type, class, hop counter, four pointers, three lengths, and the optional part.
const XUDT_OVERHEAD: usize = 17;
/// T(reassembly), Q.714 annex C.
const REASSEMBLY_TIMER: Duration = Duration::from_secs(10);
const MAX_REASSEMBLIES: usize = 4096;
const MAX_REASSEMBLED: usize = 16 * 255;

pub type Address = SccpAddress;

/// Routed on an international E.164 global title.
pub fn address(digits: &str, ssn: u8) -> Address {
    titled_address(digits, ssn, TitleFormat::default())
}

/// Routed on a global title of any format.
pub fn titled_address(digits: &str, ssn: u8, format: TitleFormat) -> Address {
    let title = sccp::GlobalTitle::Gt0100 {
        translation_type: format.translation_type,
        numbering_plan: format.numbering_plan,
        encoding_scheme: if digits.len() % 2 == 1 { 1 } else { 2 },
        nature_of_address: format.nature_of_address,
        digits: digits.to_owned(),
    };
    SccpAddress::with_gt(title, Some(SubsystemNumber::from_u8(ssn)))
}

/// Routed on point code and subsystem number.
pub fn address_of_point(point_code: PointCode, ssn: u8) -> Address {
    SccpAddress::with_ssn(SubsystemNumber::from_u8(ssn), Some(point_code.0 as u16))
}

/// The subsystem of SCCP management.
pub const MANAGEMENT: u8 = 1;

pub fn ssn_of(address: &Address) -> Option<u8> {
    address.ssn.map(|ssn| ssn.value()).filter(|ssn| *ssn != 0)
}

/// The SSA that answers `unit`, if that is a test of a subsystem that we serve (Q.714 5.3.4).
pub fn answer_subsystem_test(unit: &Unit, own: PointCode, serves: impl Fn(u8) -> bool) -> Option<Vec<u8>> {
    let [3, ssn, low, high, _, ..] = unit.data[..] else { return None };
    let allowed =
        UnitData::new(unit.calling.clone(), address_of_point(own, MANAGEMENT), vec![1, ssn, low, high, 0]);
    allowed.encode().ok().filter(|_| ssn == MANAGEMENT || serves(ssn))
}

/// The SST that asks `point` whether its subsystem is back (Q.714 5.3.4).
pub fn subsystem_test(own: PointCode, point: PointCode, ssn: u8) -> Option<Vec<u8>> {
    let [low, high, ..] = point.0.to_le_bytes();
    let test = vec![3, ssn, low, high, 0];
    UnitData::new(address_of_point(point, MANAGEMENT), address_of_point(own, MANAGEMENT), test).encode().ok()
}

/// The data of a message that we wrote, or of its first segment.
pub fn data_of(message: &[u8]) -> Option<Vec<u8>> {
    let is_first = |unit: &ExtendedUnitData| {
        segmentation(&unit.optional_part).is_none_or(|[flags, ..]| flags & 0x80 != 0)
    };
    match SccpMessage::decode(message).ok()? {
        SccpMessage::Udt(unit) => Some(unit.data),
        SccpMessage::Xudt(unit) if is_first(&unit) => Some(unit.data),
        _ => None,
    }
}

/// The UDTS for a message to a subsystem that we do not have, if its sender asked for one.
pub fn return_unequipped(unit: Unit) -> Option<Vec<u8>> {
    let Unit { called, calling, data, .. } = Some(unit).filter(|unit| unit.wants_return)?;
    returned(4, calling, called, data)
}

/// A UDTS.
pub fn returned(cause: u8, called: Address, calling: Address, data: Vec<u8>) -> Option<Vec<u8>> {
    UnitDataService::new(ReturnCause::from_u8(cause), called, calling, data).encode().ok()
}

/// Q.713 4.10. The crate's would copy each part three times.
fn unit_data(parts @ [called, calling, _]: [&[u8]; 3]) -> Option<Vec<u8>> {
    let mut message = Vec::with_capacity(MAX_MESSAGE);
    message.extend([UDT, RETURN_ON_ERROR << 4 | IN_SEQUENCE]);
    for pointer in [3, 3 + called.len(), 3 + called.len() + calling.len()] {
        message.push(pointer.try_into().ok()?);
    }
    for part in parts {
        message.push(part.len().try_into().ok()?);
        message.extend(part);
    }
    Some(message).filter(|message| message.len() <= MAX_MESSAGE)
}

/// One UDT, or XUDT segments that share `reference`. `None` if the addresses or the size cannot be sent.
pub fn encode(called: &Address, calling: &Address, data: &[u8], reference: u32) -> Option<Vec<Vec<u8>>> {
    let parts = [&called.encode().ok()?[..], &calling.encode().ok()?, data];
    if let Some(message) = unit_data(parts) {
        return Some(vec![message]);
    }
    let addresses = parts[0].len() + parts[1].len();
    let room = MAX_MESSAGE.checked_sub(XUDT_OVERHEAD + addresses).filter(|room| *room > 0)?;
    let count = Some(data.len().div_ceil(room)).filter(|count| (1..=16).contains(count))?;
    let [a, b, c, _] = reference.to_le_bytes();
    let segment = |(index, piece): (usize, &[u8])| {
        // Q.713 3.17: first segment, class 1, and how many remain.
        let flags = if index == 0 { 0xc0 } else { 0x40 } | (count - 1 - index) as u8;
        let segment = ExtendedUnitData {
            protocol_class: IN_SEQUENCE,
            message_handling: if index == 0 { RETURN_ON_ERROR } else { 0 },
            optional_part: vec![SEGMENTATION, 4, flags, a, b, c, 0],
            ..ExtendedUnitData::new(called.clone(), calling.clone(), piece.to_vec())
        };
        segment.encode().ok()
    };
    // Segments of equal size, so that the first is never the smallest (Q.714 4.1.1.2.2).
    data.chunks(data.len().div_ceil(count)).enumerate().map(segment).collect()
}

pub struct Unit {
    pub called: Address,
    pub calling: Address,
    pub data: Vec<u8>,
    pub wants_return: bool,
    /// Set where this is a message of ours that could not be delivered (Q.713 3.12).
    pub return_cause: Option<u8>,
}

slotmap::new_key_type! { struct PartialKey; }

/// Origin, calling address and local reference.
type Sender = (PointCode, Vec<u8>, [u8; 3]);

struct Partial {
    sender: Sender,
    remaining: u8,
    data: Vec<u8>,
}

#[derive(Default)]
pub struct Reassembler {
    partials: Table<PartialKey, Partial>,
    by_sender: HashMap<Sender, PartialKey>,
}

impl Reassembler {
    /// `Ok(None)` while segments are missing.
    pub fn receive(
        &mut self,
        now: Instant,
        origin: PointCode,
        data: &[u8],
    ) -> Result<Option<Unit>, &'static str> {
        let message = SccpMessage::decode(data).map_err(|_| "malformed or connection-oriented SCCP")?;
        let wants_return = data.get(1).is_some_and(|class| class >> 4 == RETURN_ON_ERROR);
        let (optional_part, return_cause) = match message {
            SccpMessage::Udt(UnitData { called_party: called, calling_party: calling, data, .. }) => {
                return Ok(Some(Unit { called, calling, data, wants_return, return_cause: None }));
            }
            SccpMessage::Xudt(ref unit) => (&unit.optional_part[..], None),
            SccpMessage::Ludt(ref unit) => (&unit.optional_part[..], None),
            SccpMessage::Udts(ref unit) => (&[][..], Some(unit.return_cause.value())),
            SccpMessage::Xudts(ref unit) => (&[][..], Some(unit.return_cause.value())),
            SccpMessage::Ludts(ref unit) => (&[][..], Some(unit.return_cause.value())),
        };
        let data = match segmentation(optional_part) {
            None => Some(message.data().to_vec()),
            Some([flags, reference @ ..]) => {
                let calling = message.calling_party().encode().map_err(|_| "malformed calling address")?;
                self.add_segment(now, (origin, calling, reference), flags, message.data())?
            }
        };
        let (called, calling) = (message.called_party(), message.calling_party());
        Ok(data.map(|data| Unit {
            called: called.clone(),
            calling: calling.clone(),
            data,
            wants_return,
            return_cause,
        }))
    }

    fn add_segment(
        &mut self,
        now: Instant,
        sender: Sender,
        flags: u8,
        piece: &[u8],
    ) -> Result<Option<Vec<u8>>, &'static str> {
        let (is_first, remaining) = (flags & 0x80 != 0, flags & 0x0f);
        let earlier = self.by_sender.remove(&sender).and_then(|key| self.partials.remove(key));
        let mut data = match earlier {
            _ if is_first => Vec::new(),
            Some(partial) if partial.remaining == remaining + 1 => partial.data,
            _ => return Err("an SCCP segment is out of sequence"),
        };
        data.extend(piece);
        if data.len() > MAX_REASSEMBLED || (remaining > 0 && self.partials.len() >= MAX_REASSEMBLIES) {
            return Err("no room to reassemble SCCP segments");
        }
        if remaining == 0 {
            return Ok(Some(data));
        }
        let key = self.partials.insert(Partial { sender: sender.clone(), remaining, data });
        self.partials.set_deadline(key, now + REASSEMBLY_TIMER);
        self.by_sender.insert(sender, key);
        Ok(None)
    }

    /// Returns how many messages were given up.
    pub fn handle_timeout(&mut self, now: Instant) -> u64 {
        let mut expired = 0;
        while let Some(partial) = self.partials.pop_due(now).and_then(|key| self.partials.remove(key)) {
            self.by_sender.remove(&partial.sender);
            expired += 1;
        }
        expired
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.partials.next_deadline()
    }
}

fn segmentation(mut optional_part: &[u8]) -> Option<[u8; 4]> {
    while let [name @ 1..=255, length, rest @ ..] = optional_part {
        let (value, rest) = rest.split_at_checked(usize::from(*length))?;
        if *name == SEGMENTATION {
            return value.try_into().ok();
        }
        optional_part = rest;
    }
    None
}
