//! Parses a SIP message into its start line, header fields and body.
//!
//! The parser only records where each known field lies, and most values are parsed when they are asked for.
//! A faulty message is still returned, with a [`Defect`], so that a faulty request can be answered with an
//! error.

use super::syntax::{self, is_token, number};
use super::via::Via;
use super::{Address, Header};

/// The size in bytes of the largest message that ussid accepts.
pub const MAX_MESSAGE: usize = 64 * 1024;

/// A fault that prevents a message from being processed. Enough of a request may still have been parsed to
/// send an error response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Defect {
    /// The status code with which to reject the request.
    pub status: u16,
    pub cause: &'static str,
}

const TOO_LARGE: Defect = Defect { status: 513, cause: "the message is larger than 64 KiB" };

/// A parsed request or response. It does not implement `Debug`, because URIs and bodies hold what
/// subscribers type, which must stay out of logs.
#[derive(Clone, Default)]
pub struct Message {
    /// The start line and the header fields, with folded lines joined. Every [`Span`] points into this
    /// text.
    head: String,
    /// The method in a request's start line, or in a response's CSeq.
    method: Span,
    uri: Span,
    status: Option<u16>,
    /// The name and value of each known header line, in the order received.
    fields: Vec<(Header, Span)>,
    /// A bit set of the headers in `fields`. Most lookups are for absent headers, and this set spares them
    /// a search.
    present: u64,
    from_tag: Span,
    to_tag: Span,
    cseq: u32,
    body: Vec<u8>,
    /// The fault to report, if the message has any.
    defect: Option<Defect>,
}

/// Finds the empty line that ends the header fields. Returns the offset at which the fields end and the
/// offset at which the body starts. A bare line feed counts as a line end.
pub fn find_blank_line(data: &[u8]) -> Option<(usize, usize)> {
    memchr::memchr_iter(b'\n', data).find_map(|at| match data[at + 1..] {
        [b'\n', ..] => Some((at, at + 2)),
        [b'\r', b'\n', ..] => Some((at, at + 3)),
        _ => None,
    })
}

/// Joins folded header lines, and replaces every CR with a space so that a value that ussid echoes cannot
/// start a new line. Invalid UTF-8 is replaced with U+FFFD.
pub fn unfold(head: &[u8]) -> String {
    // The condition uses `|` and `&` to avoid branches, so that the compiler can vectorise the loop.
    let blanked = |(&byte, &next): (&u8, &u8)| {
        let is_blank = (byte == b'\r') | ((byte == b'\n') & ((next == b' ') | (next == b'\t')));
        if is_blank { b' ' } else { byte }
    };
    let mut unfolded = Vec::with_capacity(head.len());
    unfolded.extend(head.iter().zip(head.get(1..).unwrap_or_default()).map(blanked));
    unfolded.extend(head.last().map(|last| blanked((last, &0))));
    String::from_utf8(unfolded).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
}

/// A range of bytes in a message's head. `u32` is enough, because no message or file that ussid reads
/// reaches 4 GiB.
#[derive(Clone, Copy, Default)]
struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// Returns the text of this range of `head`.
    fn of(self, head: &str) -> &str {
        &head[self.start as usize..self.end as usize]
    }
}

/// Returns the position of `part` within `whole`. `part` must be empty or a slice of `whole`.
fn span(whole: &str, part: &str) -> Span {
    if part.is_empty() {
        return Span::default();
    }
    let start = part.as_ptr().addr() - whole.as_ptr().addr();
    Span { start: start as u32, end: (start + part.len()) as u32 }
}

impl Message {
    /// Parses a message. Returns `None` if the first line is not a SIP start line. Any other fault is
    /// reported by [`Self::defect`].
    pub fn parse(data: &[u8]) -> Option<Self> {
        let data = data.trim_ascii_start();
        let blank_line = find_blank_line(data);
        let (head_end, body_start) = blank_line.unwrap_or((data.len(), data.len()));
        let head = unfold(&data[..head_end]);
        let mut message = Self { fields: Vec::with_capacity(24), ..Self::default() };
        message.read_head(&head)?;
        message.head = head;
        if head_end > MAX_MESSAGE {
            message.defect = Some(TOO_LARGE);
        } else if blank_line.is_none() {
            message.note_defect(400, "the header fields do not end with an empty line");
        }
        message.read_body(body_start, &data[body_start..]);
        message.read_identifiers();
        Some(message)
    }

    /// Records a defect, unless an earlier defect is already recorded.
    fn note_defect(&mut self, status: u16, cause: &'static str) {
        self.defect.get_or_insert(Defect { status, cause });
    }

    /// Reads the start line and the header fields. Returns `None` if the start line is not SIP.
    fn read_head(&mut self, head: &str) -> Option<()> {
        let mut lines = syntax::lines(head);
        self.read_start_line(head, lines.next()?.trim_ascii_end())?;
        for line in lines.filter(|line| !line.is_empty()) {
            self.read_field(head, line);
        }
        Some(())
    }

    /// Reads a status line or a request line. Returns `None` if `line` is neither.
    fn read_start_line(&mut self, head: &str, line: &str) -> Option<()> {
        let (first, rest) = syntax::split_once(line, b' ')?;
        if first.eq_ignore_ascii_case("SIP/2.0") {
            let code = number(syntax::split_once(rest, b' ').map_or(rest, |(code, _)| code));
            self.status = Some(code.filter(|code| (100..700).contains(code))?);
            return Some(());
        }
        let (uri, version) = rest.rsplit_once(' ').unwrap_or(("", rest));
        if !is_token(first) || !version.get(..4)?.eq_ignore_ascii_case("SIP/") {
            return None;
        }
        self.method = span(head, first);
        self.uri = span(head, uri);
        if &version[4..] != "2.0" {
            self.note_defect(505, "only SIP/2.0 is spoken");
        } else if !uri.contains(':') || memchr::memchr2(b' ', b'<', uri.as_bytes()).is_some() {
            self.note_defect(400, "malformed Request-URI");
        }
        Some(())
    }

    /// Reads one header line, and records its position if the header is known.
    fn read_field(&mut self, head: &str, line: &str) {
        let Some((name, value)) = syntax::split_once(line, b':') else {
            return self.note_defect(400, "a header line has no colon");
        };
        let name = name.trim_ascii_end();
        match Header::from_name(name) {
            Some(header) => {
                self.fields.push((header, span(head, value.trim_ascii())));
                self.present |= header.bit();
            }
            None if is_token(name) => {}
            None => self.note_defect(400, "malformed header name"),
        }
    }

    /// Copies the body from `rest`, the bytes after the empty line. Without Content-Length, all of `rest`
    /// is the body.
    fn read_body(&mut self, head_length: usize, rest: &[u8]) {
        let length = match self.header(Header::ContentLength).map(number::<usize>) {
            None => rest.len(),
            Some(Some(length)) if self.headers(Header::ContentLength).count() == 1 => length,
            Some(_) => return self.note_defect(400, "malformed Content-Length"),
        };
        if head_length.saturating_add(length) > MAX_MESSAGE {
            return self.note_defect(TOO_LARGE.status, TOO_LARGE.cause);
        }
        match rest.get(..length) {
            Some(body) => self.body = body.to_vec(),
            None => self.note_defect(400, "the body is shorter than Content-Length"),
        }
    }

    /// Checks that Call-ID, From, To and CSeq each occur exactly once, and reads the tags and the CSeq.
    fn read_identifiers(&mut self) {
        for (header, cause) in [
            (Header::CallId, "exactly one Call-ID is needed"),
            (Header::From, "exactly one From is needed"),
            (Header::To, "exactly one To is needed"),
            (Header::CSeq, "exactly one CSeq is needed"),
        ] {
            if self.headers(header).filter(|value| !value.is_empty()).count() != 1 {
                self.note_defect(400, cause);
            }
        }
        let tag = |header| {
            let address = Address::parse(self.header(header)?)?;
            Some(span(&self.head, address.params.raw("tag").unwrap_or_default()))
        };
        match (tag(Header::From), tag(Header::To)) {
            (Some(from), Some(to)) => {
                self.from_tag = from;
                self.to_tag = to;
            }
            _ => self.note_defect(400, "malformed From or To"),
        }
        let cseq = self.header(Header::CSeq).and_then(|value| value.split_once([' ', '\t']));
        let Some((Some(cseq), method)) = cseq.map(|(cseq, method)| (number(cseq), method.trim_ascii()))
        else {
            return self.note_defect(400, "malformed CSeq");
        };
        if self.status.is_some() {
            self.method = span(&self.head, method);
        } else if method != self.method() {
            self.note_defect(400, "CSeq names another method");
        }
        self.cseq = cseq;
    }

    /// Returns the fault that parsing found, or `None` if the message is well formed.
    pub fn defect(&self) -> Option<Defect> {
        self.defect
    }

    /// Returns the method of a request, or the method in the CSeq of a response.
    pub fn method(&self) -> &str {
        self.method.of(&self.head)
    }

    /// Returns the Request-URI, which is empty in a response.
    pub fn uri(&self) -> &str {
        self.uri.of(&self.head)
    }

    /// Returns the status code of a response, or `None` for a request.
    pub fn status(&self) -> Option<u16> {
        self.status
    }

    /// Returns the Call-ID, or an empty string if there is none.
    pub fn call_id(&self) -> &str {
        self.header(Header::CallId).unwrap_or_default()
    }

    /// Returns the sequence number in CSeq.
    pub fn cseq(&self) -> u32 {
        self.cseq
    }

    /// Returns the From tag, or an empty string if there is none.
    pub fn sender_tag(&self) -> &str {
        self.from_tag.of(&self.head)
    }

    /// Returns the To tag, or an empty string if there is none.
    pub fn recipient_tag(&self) -> &str {
        self.to_tag.of(&self.head)
    }

    /// Parses the first Via value. Returns `None` if it is missing or malformed.
    pub fn top_via(&self) -> Option<Via<'_>> {
        Via::parse(self.list(Header::Via).next()?)
    }

    /// Returns the value of the first line of `header`.
    pub fn header(&self, header: Header) -> Option<&str> {
        self.headers(header).next()
    }

    /// Returns the value of each line of `header`, without splitting at commas.
    pub fn headers(&self, header: Header) -> impl Iterator<Item = &str> {
        let fields = if self.present & header.bit() == 0 { &[][..] } else { &self.fields };
        fields.iter().filter(move |(name, _)| *name == header).map(|(_, value)| value.of(&self.head))
    }

    /// Returns each comma-separated value on all the lines of `header`.
    pub fn list(&self, header: Header) -> impl Iterator<Item = &str> {
        self.headers(header).flat_map(syntax::list)
    }

    /// Returns true if `token` is among the comma-separated values of `header`, ignoring case.
    pub fn has_token(&self, header: Header, token: &str) -> bool {
        self.list(header).any(|member| member.eq_ignore_ascii_case(token))
    }

    /// Parses each value of `header` as an address, and skips the values that are malformed.
    pub fn addresses(&self, header: Header) -> impl Iterator<Item = Address<'_>> {
        self.list(header).filter_map(Address::parse)
    }

    pub fn body(&self) -> &[u8] {
        &self.body
    }
}
