//! Cuts a byte stream into messages by Content-Length (RFC 3261 18.3), reading nothing else of
//! them, so a message that is wrong in any other way spoils only itself.

use crate::sip::Header;
use crate::sip::message::{MAX_MESSAGE, find_blank_line, unfold};
use crate::sip::syntax::number;

#[derive(Debug, PartialEq, Eq)]
pub enum Frame {
    Message(Vec<u8>),
    /// RFC 5626 4.4.1.
    Ping,
    /// The start of a message whose end cannot be found or is too far off. Nothing can follow.
    Last(Vec<u8>),
}

#[derive(Default)]
pub struct Framer {
    buffer: Vec<u8>,
    /// How much of the buffer has been given out.
    taken: usize,
    /// How much of the next message is known to hold no blank line.
    searched: usize,
    /// The next message's length, once its header fields are in.
    length: Option<usize>,
}

impl Framer {
    /// The buffer, with room to append to.
    pub fn space(&mut self) -> &mut Vec<u8> {
        self.buffer.drain(..std::mem::take(&mut self.taken));
        self.buffer.reserve(8192);
        &mut self.buffer
    }

    /// Whether no message has begun.
    pub fn is_empty(&self) -> bool {
        self.buffer[self.taken..].trim_ascii_start().is_empty()
    }

    pub fn next_frame(&mut self) -> Option<Frame> {
        loop {
            match self.buffer[self.taken..] {
                [b'\r', b'\n', b'\r', b'\n', ..] => {
                    self.taken += 4;
                    return Some(Frame::Ping);
                }
                [] | [b'\r'] | [b'\r', b'\n'] | [b'\r', b'\n', b'\r'] => return None,
                [b'\r' | b'\n' | b' ' | b'\t' | 0x0c, ..] => self.taken += 1,
                _ => break,
            }
        }
        let rest = &self.buffer[self.taken..];
        if self.length.is_none() {
            let from = self.searched;
            let Some((_, body_start)) = find_blank_line(&rest[from..]) else {
                self.searched = rest.len().saturating_sub(2);
                return (rest.len() > MAX_MESSAGE).then(|| Frame::Last(rest.to_vec()));
            };
            let head = &rest[..from + body_start];
            let length = content_length(head).and_then(|length| length.checked_add(head.len()));
            self.length = length.filter(|length| *length <= MAX_MESSAGE);
            if self.length.is_none() {
                return Some(Frame::Last(head.to_vec()));
            }
        }
        let message = rest.get(..self.length?)?.to_vec();
        (self.taken, self.searched, self.length) = (self.taken + message.len(), 0, None);
        Some(Frame::Message(message))
    }
}

/// Absent counts as 0. `None` if it is malformed or repeated.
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

    const ONE: &[u8] = b"INFO sip:a SIP/2.0\r\nl :\r\n 5\r\n\r\nab\r\n\r";
    const TWO: &[u8] = b"BYE not a uri SIP/2.0\nContent-Length: 0\n\n";

    fn frames(stream: &[u8], chunk: usize) -> Vec<Frame> {
        let (mut framer, mut frames) = (Framer::default(), Vec::new());
        for piece in stream.chunks(chunk) {
            framer.space().extend(piece);
            while let Some(frame) = framer.next_frame() {
                frames.push(frame);
                if matches!(frames.last(), Some(Frame::Last(_))) {
                    return frames;
                }
            }
        }
        frames
    }

    #[test]
    fn messages_come_out_whole_however_the_stream_is_cut() {
        let stream = [b"\r\n", ONE, b"\r\n\r\n", TWO, ONE].concat();
        for chunk in 1..=stream.len() {
            let expected = [
                Frame::Message(ONE.into()),
                Frame::Ping,
                Frame::Message(TWO.into()),
                Frame::Message(ONE.into()),
            ];
            assert_eq!(frames(&stream, chunk), expected, "{chunk}");
        }
    }

    #[test]
    fn a_length_that_cannot_be_used_ends_the_stream() {
        for length in ["65536", "-1", "99999999999999999999999", "1\r\nl: 2"] {
            let head = format!("INFO sip:a SIP/2.0\r\nContent-Length: {length}\r\n\r\n");
            assert_eq!(frames(head.as_bytes(), 7), [Frame::Last(head.into_bytes())]);
        }
        assert!(matches!(frames(&[b'x'; 200_000], 4096)[..], [Frame::Last(_)]));
    }
}
