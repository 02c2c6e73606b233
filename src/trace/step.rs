//! Defines [`Step`], which is one message of a trace in a form that does not depend on the file's format,
//! and the [`Assembler`] that makes steps from packets.

use std::collections::HashSet;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::Signal;
use crate::backend::traced;
use crate::net::tap::{Packet, Protocol};
use crate::sip::{Message, find_blank_line};
use crate::ss7::sccp::Reassembler;

/// The most API requests that are remembered while they wait for their responses.
const MAX_PENDING_REQUESTS: usize = 65_536;

/// Says where a message or an error is in a trace file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Position {
    /// There is no position: the message is live traffic, or the error concerns the whole file.
    #[default]
    Nowhere,
    /// The number of a frame in a capture, counted from 1 as Wireshark does.
    Frame(usize),
    /// The number of a line in a text file, counted from 1.
    Line(usize),
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nowhere => write!(f, "the start"),
            Self::Frame(number) => write!(f, "frame {number}"),
            Self::Line(number) => write!(f, "line {number}"),
        }
    }
}

/// One message of a trace, with its time, its sender and its recipient.
#[derive(Clone)]
pub struct Step {
    /// Where the message is in the file that it was read from.
    pub position: Position,
    /// When the message was seen. The starting point depends on the file's format, so only differences
    /// between steps have a meaning.
    pub at: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub content: Content,
}

/// The message that a step holds. The API's HTTP headers are never kept, because one of them holds the API token.
#[derive(Clone)]
pub enum Content {
    /// A SIP message, as it was on the wire.
    Sip(Vec<u8>),
    /// A whole TCAP message with its addresses.
    Ss7(Box<Signal>),
    /// An HTTP request to the API that acts on a dialogue.
    ApiRequest { method: String, path: String, body: Value },
    /// The API's response to such a request.
    ApiResponse { status: u16, body: Value },
    /// A message to or from an HTTP, SMPP or GSUP application.
    Application(Box<traced::Message>),
}

impl Content {
    /// Parses the content as a SIP message. Returns `None` for any other content.
    pub fn sip(&self) -> Option<Message> {
        if let Self::Sip(data) = self { Message::parse(data) } else { None }
    }

    /// Returns the SS7 message, or `None` for any other content.
    pub fn signal(&self) -> Option<&Signal> {
        if let Self::Ss7(signal) = self { Some(signal) } else { None }
    }

    /// Returns the message of an application's leg, or `None` for any other content.
    pub fn application(&self) -> Option<&traced::Message> {
        if let Self::Application(message) = self { Some(message) } else { None }
    }

    /// Parses an HTTP message. Returns `None` unless it is a final response, or a POST or DELETE under
    /// `/v1/dialogues`.
    pub fn of_http(message: &[u8]) -> Option<Self> {
        let body = find_blank_line(message).map_or(&[][..], |(_, start)| &message[start..]);
        let body = serde_json::from_slice(body).unwrap_or_default();
        let mut words = str::from_utf8(message.split(|byte| *byte == b'\n').next()?).ok()?.split_whitespace();
        match (words.next()?, words.next()?) {
            (method @ ("POST" | "DELETE"), path) if path.starts_with("/v1/dialogues") => {
                Some(Self::ApiRequest { method: method.to_owned(), path: path.to_owned(), body })
            }
            (version, status) if version.starts_with("HTTP/") => {
                Some(Self::ApiResponse { status: status.parse().ok().filter(|status| *status >= 200)?, body })
            }
            _ => None,
        }
    }

    /// Returns the start line and the JSON body of an API request or response, or `None` for any other content.
    pub fn http_parts(&self) -> Option<(String, String)> {
        let (line, body) = match self {
            Self::ApiRequest { method, path, body } => (format!("{method} {path} HTTP/1.1"), body),
            Self::ApiResponse { status, body } => (format!("HTTP/1.1 {status}"), body),
            Self::Sip(_) | Self::Ss7(_) | Self::Application(_) => return None,
        };
        Some((line, if body.is_null() { String::new() } else { body.to_string() }))
    }
}

/// Turns packets into steps. It joins SCCP segments, and leaves out whatever belongs to no dialogue, such
/// as link management.
#[derive(Default)]
pub struct Assembler {
    reassembler: Reassembler,
    /// The client's and the server's address for each API request that has had no response yet. A response
    /// is kept only if its request is here.
    pending_requests: HashSet<(SocketAddr, SocketAddr)>,
}

impl Assembler {
    /// Takes the next packet, and returns the step that it completes, if any.
    pub fn handle_packet(&mut self, position: Position, packet: Packet) -> Option<Step> {
        let Packet { protocol, at, from, to, data, draft } = packet;
        let content = match protocol {
            Protocol::Sip => Message::parse(&data).map(|_| Content::Sip(data))?,
            Protocol::M3ua => Content::Ss7(Box::new(Signal::from_m3ua(&mut self.reassembler, &data)?)),
            Protocol::Http => Content::of_http(&data)?,
            Protocol::Application => {
                Content::Application(Box::new(Arc::unwrap_or_clone(draft?.downcast().ok()?)))
            }
        };
        match content {
            Content::ApiRequest { .. } => {
                if self.pending_requests.len() < MAX_PENDING_REQUESTS {
                    self.pending_requests.insert((from, to));
                }
            }
            Content::ApiResponse { .. } => {
                let was_pending = self.pending_requests.remove(&(to, from));
                if !was_pending {
                    return None;
                }
            }
            Content::Sip(_) | Content::Ss7(_) | Content::Application(_) => {}
        }
        Some(Step { position, at, from, to, content })
    }
}
