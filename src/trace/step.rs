//! One message of a trace, whatever file it came from.

use std::collections::HashSet;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use serde_json::Value;

use super::Signal;
use crate::net::tap::{Packet, Protocol};
use crate::sip::{Message, find_blank_line};
use crate::ss7::sccp::Reassembler;

const MAX_OPEN_CALLS: usize = 65_536;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Place {
    #[default]
    Nowhere,
    Frame(usize),
    Line(usize),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nowhere => write!(f, "the start"),
            Self::Frame(number) => write!(f, "frame {number}"),
            Self::Line(number) => write!(f, "line {number}"),
        }
    }
}

#[derive(Clone)]
pub struct Step {
    pub place: Place,
    pub at: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub content: Content,
}

/// Of HTTP, no header is kept, because one holds the token.
#[derive(Clone)]
pub enum Content {
    Sip(Vec<u8>),
    Ss7(Box<Signal>),
    Call { method: String, path: String, body: Value },
    Reply { status: u16, body: Value },
}

impl Content {
    pub fn sip(&self) -> Option<Message> {
        if let Self::Sip(data) = self { Message::parse(data) } else { None }
    }

    pub fn signal(&self) -> Option<&Signal> {
        if let Self::Ss7(signal) = self { Some(signal) } else { None }
    }

    /// `None` unless it is a response, or a request that acts on a dialogue.
    pub fn of_http(message: &[u8]) -> Option<Self> {
        let body = find_blank_line(message).map_or(&[][..], |(_, start)| &message[start..]);
        let body = serde_json::from_slice(body).unwrap_or_default();
        let mut words = str::from_utf8(message.split(|byte| *byte == b'\n').next()?).ok()?.split_whitespace();
        match (words.next()?, words.next()?) {
            (method @ ("POST" | "DELETE"), path) if path.starts_with("/v1/dialogues") => {
                Some(Self::Call { method: method.to_owned(), path: path.to_owned(), body })
            }
            (version, status) if version.starts_with("HTTP/") => {
                Some(Self::Reply { status: status.parse().ok().filter(|status| *status >= 200)?, body })
            }
            _ => None,
        }
    }

    /// The start line and the body.
    pub fn http_parts(&self) -> Option<(String, String)> {
        let (line, body) = match self {
            Self::Call { method, path, body } => (format!("{method} {path} HTTP/1.1"), body),
            Self::Reply { status, body } => (format!("HTTP/1.1 {status}"), body),
            _ => return None,
        };
        Some((line, if body.is_null() { String::new() } else { body.to_string() }))
    }
}

/// Makes steps of packets, leaving out what belongs to no dialogue, such as link management.
#[derive(Default)]
pub struct Assembler {
    reassembler: Reassembler,
    /// By client and server.
    open_calls: HashSet<(SocketAddr, SocketAddr)>,
}

impl Assembler {
    pub fn step(&mut self, place: Place, packet: Packet) -> Option<Step> {
        let Packet { protocol, at, from, to, data } = packet;
        let content = match protocol {
            Protocol::Sip => Message::parse(&data).map(|_| Content::Sip(data))?,
            Protocol::M3ua => Content::Ss7(Box::new(Signal::from_m3ua(&mut self.reassembler, &data)?)),
            Protocol::Http => Content::of_http(&data)?,
        };
        match content {
            Content::Call { .. } if self.open_calls.len() < MAX_OPEN_CALLS => {
                _ = self.open_calls.insert((from, to))
            }
            Content::Reply { .. } if !self.open_calls.remove(&(to, from)) => return None,
            _ => {}
        }
        Some(Step { place, at, from, to, content })
    }
}
