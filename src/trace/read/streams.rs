//! Reassembles one direction of a captured TCP connection, and splits it into SIP, HTTP or SIGTRAN
//! messages.
//!
//! Segments may be out of order, repeated or overlapping, and the capture may begin in the middle of a
//! message.

use std::collections::BTreeMap;

use etherparse::TcpSlice;

use super::mtp2::CLASS_M2PA;
use crate::net::tap::Protocol;
use crate::sip::net::{Frame, Framer};
use crate::trace::Position;
use crate::trace::error::ReadError;

/// The most segments that may wait behind a gap. With more, the missing segment is taken to be lost.
const MAX_OUT_OF_ORDER: usize = 256;
/// An unrecognised first line is dropped when it reaches this many bytes without a line end.
const MAX_START_LINE: usize = 1024;

/// The reassembly state of one direction of a TCP connection.
#[derive(Default)]
pub struct Stream {
    /// The protocol that the stream carries. It is `None` until a segment starts with a recognised message,
    /// because a capture may begin anywhere in a stream.
    protocol: Option<Protocol>,
    /// The TCP sequence number of the next byte in order.
    next_sequence: Option<u32>,
    /// The number of bytes that have been received in order. Unlike a sequence number, it does not wrap.
    offset: i64,
    /// The segments that wait for a gap before them to be filled, by their offset in the stream.
    out_of_order: BTreeMap<i64, Vec<u8>>,
    /// Splits SIP into messages. It splits HTTP too, which is framed in the same way.
    framer: Framer,
    /// The bytes of an incomplete SIGTRAN message or, while the protocol is unknown, of an incomplete first
    /// line.
    pending: Vec<u8>,
    /// The latest frame that had data for this stream, which an error names.
    last_position: Position,
}

/// Returns the length of the M3UA, M2UA or M2PA message that `data` starts with, if it starts with such a
/// header.
fn sigtran_length(data: &[u8]) -> Option<usize> {
    let header @ [1, 0, ..=CLASS_M2PA, ..] = *data.first_chunk::<8>()? else { return None };
    crate::ss7::m3ua::message_length(header)
}

/// Whether `data` starts with the common header that M3UA, M2UA and M2PA share.
pub fn is_sigtran(data: &[u8]) -> bool {
    sigtran_length(data).is_some()
}

/// Recognises the protocol from the start of a message. M2UA and M2PA count as `Protocol::M3ua`.
fn protocol_of(data: &[u8]) -> Option<Protocol> {
    let line = data.trim_ascii_start().split(|byte| *byte == b'\n').next()?.trim_ascii_end();
    let has_version = |version: &[u8]| line.starts_with(version) || line.ends_with(version);
    if is_sigtran(data) {
        Some(Protocol::M3ua)
    } else if has_version(b"SIP/2.0") {
        Some(Protocol::Sip)
    } else if has_version(b"HTTP/1.1") || has_version(b"HTTP/1.0") {
        Some(Protocol::Http)
    } else {
        None
    }
}

impl Stream {
    /// Handles a captured segment, and returns the messages that it completes. Fails if too many segments
    /// of a SIP or SIGTRAN stream are waiting behind a gap.
    pub fn handle_segment(
        &mut self,
        position: Position,
        segment: &TcpSlice<'_>,
    ) -> Result<Vec<(Protocol, Vec<u8>)>, ReadError> {
        // A SYN takes up one sequence number before the data.
        let sequence = segment.sequence_number().wrapping_add(segment.syn().into());
        let mut messages = Vec::new();
        if segment.syn() && self.next_sequence != Some(sequence) {
            *self = Self { next_sequence: Some(sequence), ..Self::default() };
        }
        if segment.payload().is_empty() {
            return Ok(messages);
        }
        self.last_position = position;
        let ahead = sequence.wrapping_sub(*self.next_sequence.get_or_insert(sequence)).cast_signed();
        // Of two segments that start at the same offset, the longer is kept.
        let kept = self.out_of_order.entry(self.offset + i64::from(ahead)).or_default();
        if segment.payload().len() > kept.len() {
            *kept = segment.payload().to_vec();
        }
        while let Some(entry) = self.out_of_order.first_entry().filter(|entry| *entry.key() <= self.offset) {
            let (start, data) = entry.remove_entry();
            let new_data = data.get((self.offset - start) as usize..).unwrap_or_default();
            self.offset += new_data.len() as i64;
            self.next_sequence = self.next_sequence.map(|next| next.wrapping_add(new_data.len() as u32));
            self.handle_data(new_data, &mut messages);
        }
        if self.out_of_order.len() > MAX_OUT_OF_ORDER {
            std::mem::take(self).loss_error().map_or(Ok(()), Err)?;
        }
        Ok(messages)
    }

    /// Handles the next bytes in order, and appends the messages that they complete to `messages`.
    fn handle_data(&mut self, data: &[u8], messages: &mut Vec<(Protocol, Vec<u8>)>) {
        self.pending.extend(data);
        self.protocol = self.protocol.or_else(|| protocol_of(&self.pending));
        match self.protocol {
            // The first line is not yet complete, so more data may still identify the protocol.
            None if self.pending.len() < MAX_START_LINE
                && !self.pending.trim_ascii_start().contains(&b'\n') => {}
            None => self.pending.clear(),
            Some(Protocol::M3ua) => {
                while let Some(length) =
                    sigtran_length(&self.pending).filter(|length| *length <= self.pending.len())
                {
                    messages.push((Protocol::M3ua, self.pending.drain(..length).collect()));
                }
                if self.pending.len() >= 8 && !is_sigtran(&self.pending) {
                    self.protocol = None;
                    self.pending = Vec::new();
                }
            }
            Some(protocol) => {
                self.framer.buffer_mut().append(&mut self.pending);
                while let Some(frame) = self.framer.next_frame() {
                    match frame {
                        Frame::Message(message) => messages.push((protocol, message)),
                        Frame::Ping => {}
                        Frame::FramingLost(_) => {
                            // The message's end cannot be found, so the stream must be recognised afresh.
                            self.protocol = None;
                            self.framer = Framer::default();
                            return;
                        }
                    }
                }
            }
        }
    }

    /// Returns an error if a SIP or SIGTRAN stream has a gap, or stops in the middle of a message. Losses
    /// in any other stream are ignored.
    pub fn loss_error(&self) -> Option<ReadError> {
        let cause = match self.protocol? {
            Protocol::Http => return None,
            _ if !self.out_of_order.is_empty() => "a TCP segment before this one is missing from the capture",
            _ if !self.framer.is_empty() || !self.pending.is_empty() => {
                "the capture stops in the middle of a message"
            }
            _ => return None,
        };
        Some(ReadError::new(self.last_position, cause))
    }
}
