//! Splits a byte stream into SIP messages by their Content-Length (RFC 3261 18.3).
//!
//! No other header is examined, so any other fault in a message does not affect the messages after it.

use crate::sip::Header;
use crate::sip::message::{MAX_MESSAGE, find_blank_line, unfold};
use crate::sip::syntax::number;

/// One unit that was read from a stream.
#[derive(Debug, PartialEq, Eq)]
pub enum Frame {
    /// A complete message, not yet parsed.
    Message(Vec<u8>),
    /// A keep-alive ping, which is a double CRLF (RFC 5626 4.4.1).
    Ping,
    /// The start of a message that is too large or has an unusable Content-Length. The next message cannot
    /// be found, so the caller must stop reading the stream.
    FramingLost(Vec<u8>),
}

/// Buffers the bytes of one stream and splits them into frames.
#[derive(Default)]
pub struct Framer {
    buffer: Vec<u8>,
    /// The number of bytes at the start of the buffer that have already been returned or skipped.
    consumed: usize,
    /// The number of bytes of the next message that have already been searched for the empty line.
    searched: usize,
    /// The total length of the next message, which is known once all its header fields have arrived.
    length: Option<usize>,
}

impl Framer {
    /// Returns the buffer to which the caller appends received bytes. First discards the consumed bytes and
    /// reserves room for more.
    pub fn buffer_mut(&mut self) -> &mut Vec<u8> {
        self.buffer.drain(..std::mem::take(&mut self.consumed));
        self.buffer.reserve(8192);
        &mut self.buffer
    }

    /// Returns true if the buffer holds no part of a message. White space between messages does not count.
    pub fn is_empty(&self) -> bool {
        self.buffer[self.consumed..].trim_ascii_start().is_empty()
    }

    /// Returns the next frame, or `None` if more bytes are needed.
    pub fn next_frame(&mut self) -> Option<Frame> {
        loop {
            match self.buffer[self.consumed..] {
                [b'\r', b'\n', b'\r', b'\n', ..] => {
                    self.consumed += 4;
                    return Some(Frame::Ping);
                }
                [] | [b'\r'] | [b'\r', b'\n'] | [b'\r', b'\n', b'\r'] => return None,
                [b'\r' | b'\n' | b' ' | b'\t' | 0x0c, ..] => self.consumed += 1,
                _ => break,
            }
        }
        let rest = &self.buffer[self.consumed..];
        if self.length.is_none() {
            let from = self.searched;
            let Some((_, body_start)) = find_blank_line(&rest[from..]) else {
                self.searched = rest.len().saturating_sub(2);
                return (rest.len() > MAX_MESSAGE).then(|| Frame::FramingLost(rest.to_vec()));
            };
            let head = &rest[..from + body_start];
            let length = content_length(head).and_then(|length| length.checked_add(head.len()));
            self.length = length.filter(|length| *length <= MAX_MESSAGE);
            if self.length.is_none() {
                return Some(Frame::FramingLost(head.to_vec()));
            }
        }
        let message = rest.get(..self.length?)?.to_vec();
        self.consumed += message.len();
        self.searched = 0;
        self.length = None;
        Some(Frame::Message(message))
    }
}

/// Reads Content-Length from a message's header fields, and takes an absent header as 0. Returns `None` if
/// the header is malformed or repeated.
fn content_length(head: &[u8]) -> Option<usize> {
    let head = unfold(head);
    let fields = head.lines().filter_map(|line| line.split_once(':'));
    let mut lengths =
        fields.filter(|(name, _)| Header::from_name(name.trim_ascii_end()) == Some(Header::ContentLength));
    let length = lengths.next().map_or(Some(0), |(_, value)| number(value.trim_ascii()));
    length.filter(|_| lengths.next().is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    const INFO: &[u8] = b"INFO sip:a SIP/2.0\r\nl :\r\n 5\r\n\r\nab\r\n\r";
    const BYE: &[u8] = b"BYE not a uri SIP/2.0\nContent-Length: 0\n\n";

    /// Feeds `stream` to a framer in pieces of `chunk` bytes, and returns the frames.
    fn frames(stream: &[u8], chunk: usize) -> Vec<Frame> {
        let mut framer = Framer::default();
        let mut frames = Vec::new();
        for piece in stream.chunks(chunk) {
            framer.buffer_mut().extend(piece);
            while let Some(frame) = framer.next_frame() {
                frames.push(frame);
                if matches!(frames.last(), Some(Frame::FramingLost(_))) {
                    return frames;
                }
            }
        }
        frames
    }

    #[test]
    fn messages_come_out_whole_however_the_stream_is_cut() {
        let stream = [b"\r\n", INFO, b"\r\n\r\n", BYE, INFO].concat();
        for chunk in 1..=stream.len() {
            let expected = [
                Frame::Message(INFO.into()),
                Frame::Ping,
                Frame::Message(BYE.into()),
                Frame::Message(INFO.into()),
            ];
            assert_eq!(frames(&stream, chunk), expected, "{chunk}");
        }
    }

    #[test]
    fn a_length_that_cannot_be_used_ends_the_stream() {
        for length in ["65536", "-1", "99999999999999999999999", "1\r\nl: 2"] {
            let head = format!("INFO sip:a SIP/2.0\r\nContent-Length: {length}\r\n\r\n");
            assert_eq!(frames(head.as_bytes(), 7), [Frame::FramingLost(head.into_bytes())]);
        }
        assert!(matches!(frames(&[b'x'; 200_000], 4096)[..], [Frame::FramingLost(_)]));
    }
}
