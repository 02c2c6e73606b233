//! One direction of a TCP connection, put in order and cut into messages.

use std::collections::BTreeMap;

use etherparse::TcpSlice;

use super::Fault;
use super::mtp2::CLASS_M2PA;
use crate::net::tap::Protocol;
use crate::sip::net::{Frame, Framer};
use crate::trace::Place;

const MAX_EARLY_SEGMENTS: usize = 256;

#[derive(Default)]
pub struct Stream {
    /// `None` until a segment starts with a message that we know, as a capture may begin anywhere.
    protocol: Option<Protocol>,
    next_sequence: Option<u32>,
    /// How many bytes have been taken in order.
    position: i64,
    early: BTreeMap<i64, Vec<u8>>,
    framer: Framer,
    /// M3UA, or a first line that is not yet whole.
    pending: Vec<u8>,
    last_place: Place,
}

fn sigtran_length(data: &[u8]) -> Option<usize> {
    let header @ [1, 0, ..=CLASS_M2PA, ..] = *data.first_chunk::<8>()? else { return None };
    crate::ss7::m3ua::message_length(header)
}

/// Whether it starts with the header that M3UA, M2UA and M2PA share.
pub fn is_sigtran(data: &[u8]) -> bool {
    sigtran_length(data).is_some()
}

fn protocol_of(data: &[u8]) -> Option<Protocol> {
    let line = data.trim_ascii_start().split(|byte| *byte == b'\n').next()?.trim_ascii_end();
    let is = |version: &[u8]| line.starts_with(version) || line.ends_with(version);
    match () {
        () if is_sigtran(data) => Some(Protocol::M3ua),
        () if is(b"SIP/2.0") => Some(Protocol::Sip),
        () => (is(b"HTTP/1.1") || is(b"HTTP/1.0")).then_some(Protocol::Http),
    }
}

impl Stream {
    pub fn add(&mut self, place: Place, segment: &TcpSlice<'_>) -> Result<Vec<(Protocol, Vec<u8>)>, Fault> {
        let (sequence, mut messages) =
            (segment.sequence_number().wrapping_add(segment.syn().into()), Vec::new());
        if segment.syn() && self.next_sequence != Some(sequence) {
            *self = Self { next_sequence: Some(sequence), ..Self::default() };
        }
        if segment.payload().is_empty() {
            return Ok(messages);
        }
        self.last_place = place;
        let ahead = sequence.wrapping_sub(*self.next_sequence.get_or_insert(sequence)).cast_signed();
        let kept = self.early.entry(self.position + i64::from(ahead)).or_default();
        if segment.payload().len() > kept.len() {
            *kept = segment.payload().to_vec();
        }
        while let Some(entry) = self.early.first_entry().filter(|entry| *entry.key() <= self.position) {
            let (start, data) = entry.remove_entry();
            let fresh = data.get((self.position - start) as usize..).unwrap_or_default();
            self.position += fresh.len() as i64;
            self.next_sequence = self.next_sequence.map(|next| next.wrapping_add(fresh.len() as u32));
            self.take(fresh, &mut messages);
        }
        if self.early.len() > MAX_EARLY_SEGMENTS {
            std::mem::take(self).unfinished().map_or(Ok(()), Err)?;
        }
        Ok(messages)
    }

    fn take(&mut self, data: &[u8], messages: &mut Vec<(Protocol, Vec<u8>)>) {
        self.pending.extend(data);
        self.protocol = self.protocol.or_else(|| protocol_of(&self.pending));
        match self.protocol {
            None if self.pending.len() < 1024 && !self.pending.trim_ascii_start().contains(&b'\n') => {}
            None => self.pending.clear(),
            Some(Protocol::M3ua) => {
                while let Some(length) =
                    sigtran_length(&self.pending).filter(|length| *length <= self.pending.len())
                {
                    messages.push((Protocol::M3ua, self.pending.drain(..length).collect()));
                }
                if self.pending.len() >= 8 && !is_sigtran(&self.pending) {
                    (self.protocol, self.pending) = (None, Vec::new());
                }
            }
            Some(protocol) => {
                self.framer.space().append(&mut self.pending);
                while let Some(frame) = self.framer.next_frame() {
                    match frame {
                        Frame::Message(message) => messages.push((protocol, message)),
                        Frame::Ping => {}
                        Frame::Last(_) => return (self.protocol, self.framer) = Default::default(),
                    }
                }
            }
        }
    }

    /// What has been lost of a SIP or M3UA stream, if anything.
    pub fn unfinished(&self) -> Option<Fault> {
        let cause = match self.protocol? {
            Protocol::Http => return None,
            _ if !self.early.is_empty() => "a TCP segment before this one is missing from the capture",
            _ if !self.framer.is_empty() || !self.pending.is_empty() => {
                "the capture stops in the middle of a message"
            }
            _ => return None,
        };
        Some(Fault::new(self.last_place, cause))
    }
}
