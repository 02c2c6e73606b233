//! Writes SIP requests and responses.
//!
//! The sender puts the header fields and the body that it chooses into a [`Draft`]. [`response`] completes
//! a draft with the fields that are copied from the request. [`UnsentRequest`] completes a draft with the
//! fields of an [`Envelope`], and adds the Via once the next hop is known.

use std::borrow::Cow;
use std::fmt::{Display, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use super::syntax::parse_ip;
use super::via::Via;
use super::{Header, Message, syntax};

/// The bytes that are reserved for a draft's header fields, which is enough for most drafts.
const HEADERS_CAPACITY: usize = 384;

/// The header fields and the body that the sender of a message chooses. The transaction and dialog layers
/// add their own fields later.
#[derive(Clone, Default)]
pub struct Draft {
    /// The header lines as they will be sent, each ending in CRLF.
    pub(super) headers: String,
    pub(super) body: String,
}

impl Draft {
    /// Appends a header field. Line breaks in the value become spaces.
    pub fn with(mut self, header: Header, value: impl Display) -> Self {
        self.headers.reserve(if self.headers.is_empty() { HEADERS_CAPACITY } else { 0 });
        push_header(&mut self.headers, header, value);
        self
    }

    /// Appends a header field as [`Self::with`] does, but without the cost of formatting.
    pub(super) fn with_text(self, header: Header, value: &str) -> Self {
        self.with_pieces(header, &[value])
    }

    /// Appends a header field whose value is the concatenation of the strings in `value`.
    pub(super) fn with_pieces(mut self, header: Header, value: &[&str]) -> Self {
        self.headers.reserve(if self.headers.is_empty() { HEADERS_CAPACITY } else { 0 });
        push_field(&mut self.headers, header, |text| text.extend(value.iter().copied()));
        self
    }

    /// Sets the body and appends its Content-Type.
    pub fn with_body(self, media_type: &str, body: String) -> Self {
        Self { body, ..self.with_text(Header::ContentType, media_type) }
    }

    /// Appends the header fields, Content-Length, the empty line and the body to `text`, which completes a
    /// message.
    fn write_to(&self, text: &mut String) {
        text.push_str(&self.headers);
        let _ = write!(text, "Content-Length: {}\r\n\r\n", self.body.len());
        text.push_str(&self.body);
    }
}

/// Appends a header line whose value is written by `push_value`. Line breaks in the value become spaces, so
/// that no value can inject another header field.
fn push_field(text: &mut String, header: Header, push_value: impl FnOnce(&mut String)) {
    text.extend([header.name(), ": "]);
    let start = text.len();
    push_value(text);
    if memchr::memchr2(b'\r', b'\n', &text.as_bytes()[start..]).is_some() {
        let value = text.split_off(start);
        text.push_str(&value.replace(['\r', '\n'], " "));
    }
    text.push_str("\r\n");
}

/// Appends a header line with a formatted value.
fn push_header(text: &mut String, header: Header, value: impl Display) {
    push_field(text, header, |text| _ = write!(text, "{value}"));
}

/// Appends a header line without the cost of formatting.
fn push_text(text: &mut String, header: Header, value: &str) {
    push_field(text, header, |text| text.push_str(value));
}

/// A failure response with which to reject a request.
#[derive(Clone)]
pub struct Refusal {
    pub status: u16,
    /// The reason for the rejection. It goes into a Warning header and the log, so it must never quote the
    /// request.
    pub cause: Cow<'static, str>,
    /// Further header fields for the response.
    pub(super) draft: Draft,
}

impl Refusal {
    pub fn new(status: u16, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { status, cause: cause.into(), draft: Draft::default() }
    }

    /// Appends a header field to the response.
    pub fn with(self, header: Header, value: impl Display) -> Self {
        Self { draft: self.draft.with(header, value), ..self }
    }
}

impl std::fmt::Debug for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({})", self.status, self.cause)
    }
}

/// Returns true if a response must record the request's source address in the top Via. That is so when the
/// Via has `rport` (RFC 3581), or when its host is not the source IP address (RFC 3261 18.2.1).
pub fn needs_received(via: &Via<'_>, peer: SocketAddr) -> bool {
    via.params.has("rport") || parse_ip(via.host) != Some(peer.ip())
}

/// Writes a response to `request` (RFC 3261 8.2.6).
///
/// `tag` is added to To if the request's To has no tag. If `received` is given, the top Via gets its IP
/// address as the `received` parameter, and its port as `rport` if the request asked for that.
pub fn response(
    request: &Message,
    received: Option<SocketAddr>,
    status: u16,
    tag: impl Display,
    draft: &Draft,
) -> Arc<[u8]> {
    let mut text = String::with_capacity(1024);
    let _ = write!(text, "SIP/2.0 {status} {}\r\n", reason_phrase(status));
    let mut vias = request.headers(Header::Via).filter(|line| !line.is_empty());
    if let Some((peer, top, first_line)) =
        received.and_then(|peer| Some((peer, request.top_via()?, vias.next()?)))
    {
        text.extend(["Via: ", top.protocol_and_sent_by]);
        let is_replaced =
            |name: &str| ["rport", "received"].iter().any(|replaced| replaced.eq_ignore_ascii_case(name));
        for (name, value) in top.params.iter().filter(|(name, _)| !is_replaced(name)) {
            text.extend([";", name, if value.is_empty() { "" } else { "=" }, value]);
        }
        let _ = write!(text, ";received={}", peer.ip());
        if top.params.has("rport") {
            let _ = write!(text, ";rport={}", peer.port());
        }
        text.extend(syntax::list(first_line).skip(1).flat_map(|via| [", ", via]));
        text.push_str("\r\n");
    }
    for via in vias {
        text.extend(["Via: ", via, "\r\n"]);
    }
    let creates_dialog = status < 300 && request.method() == "INVITE";
    for route in request.headers(Header::RecordRoute).filter(|_| creates_dialog) {
        text.extend(["Record-Route: ", route, "\r\n"]);
    }
    for header in [Header::From, Header::To, Header::CallId, Header::CSeq] {
        let Some(value) = request.header(header) else { continue };
        text.extend([header.name(), ": ", value]);
        if header == Header::To && request.recipient_tag().is_empty() {
            let _ = write!(text, ";tag={tag}");
        }
        text.push_str("\r\n");
    }
    draft.write_to(&mut text);
    text.as_bytes().into()
}

/// The request line and the header fields that identify a request and route it.
#[derive(Clone, Copy)]
pub struct Envelope<'a> {
    pub method: &'static str,
    /// The Request-URI.
    pub uri: &'a str,
    /// The value of the Route header, or an empty string to leave the header out.
    pub route: &'a str,
    pub from: &'a str,
    pub to: &'a str,
    pub call_id: &'a str,
    pub cseq: u32,
}

/// A request that is complete except for its Via, which depends on the next hop.
pub struct UnsentRequest {
    pub method: &'static str,
    /// Whether this is an INVITE within a dialog, which its To tag shows.
    pub is_reinvite: bool,
    text: String,
    /// The position in `text` at which the Via is inserted, just after the request line.
    via_offset: usize,
}

impl UnsentRequest {
    pub fn new(envelope: Envelope<'_>, draft: &Draft) -> Self {
        let Envelope { method, uri, route, from, to, call_id, cseq } = envelope;
        let mut text = String::with_capacity(
            128 + [uri, route, from, to, call_id, &draft.headers, &draft.body]
                .map(str::len)
                .iter()
                .sum::<usize>(),
        );
        text.extend([method, " ", uri, " SIP/2.0\r\n"]);
        let via_offset = text.len();
        text.push_str("Max-Forwards: 70\r\n");
        if !route.is_empty() {
            push_text(&mut text, Header::Route, route);
        }
        for (header, value) in [(Header::From, from), (Header::To, to), (Header::CallId, call_id)] {
            push_text(&mut text, header, value);
        }
        push_header(&mut text, Header::CSeq, format_args!("{cseq} {method}"));
        draft.write_to(&mut text);
        let is_reinvite = method == "INVITE" && syntax::value_and_params(to).1.has("tag");
        Self { method, is_reinvite, text, via_offset }
    }

    /// Returns the bytes to send, with `via` as the value of the Via header.
    pub fn with_via(&self, via: impl Display) -> Arc<[u8]> {
        let mut text = String::with_capacity(self.text.len() + 160);
        text.push_str(&self.text[..self.via_offset]);
        push_header(&mut text, Header::Via, via);
        text.push_str(&self.text[self.via_offset..]);
        text.as_bytes().into()
    }

    /// Returns a draft that holds only this request's P-Charging-Vector, if it has one. Requests that
    /// follow from this request, such as ACK and PRACK, repeat the header.
    pub fn charging_vector(&self) -> Draft {
        let vector = self
            .text
            .lines()
            .take_while(|line| !line.is_empty())
            .find_map(|line| line.strip_prefix("P-Charging-Vector: "));
        match vector {
            Some(vector) => Draft::default().with(Header::PChargingVector, vector),
            None => Draft::default(),
        }
    }

    /// Builds the CANCEL for this INVITE, or the ACK for a failure response to it (RFC 3261 9.1 and
    /// 17.1.1.3). The ACK for a 2xx to a re-INVITE is built here too. If `to` is given, it replaces the
    /// INVITE's To, because an ACK must carry the response's To tag.
    pub fn cancel_or_ack(&self, method: &'static str, to: Option<&str>) -> Option<Self> {
        let invite = Message::parse(self.text.as_bytes())?;
        let envelope = Envelope {
            method,
            uri: invite.uri(),
            route: invite.header(Header::Route).unwrap_or_default(),
            from: invite.header(Header::From)?,
            to: to.or(invite.header(Header::To))?,
            call_id: invite.call_id(),
            cseq: invite.cseq(),
        };
        Some(Self::new(envelope, &Draft::default()))
    }
}

/// Returns the reason phrase for a status code that ussid sends. Any other code gets the phrase of 500.
fn reason_phrase(status: u16) -> &'static str {
    match status {
        200 => "OK",
        400 => "Bad Request",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        415 => "Unsupported Media Type",
        416 => "Unsupported URI Scheme",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        469 => "Bad Info Package",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        486 => "Busy Here",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        505 => "Version Not Supported",
        513 => "Message Too Large",
        _ => "Server Internal Error",
    }
}
