//! Splits a message into start line, header fields and body. Field values are read on demand.

use super::syntax::{self, is_token, number};
use super::via::Via;
use super::{Address, Header};

/// The largest message that we read.
pub const MAX_MESSAGE: usize = 64 * 1024;

/// Why a message cannot be served. Enough of it may still be there to answer it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Defect {
    pub status: u16,
    pub cause: &'static str,
}

const TOO_LARGE: Defect = Defect { status: 513, cause: "the message is larger than 64 KiB" };

/// A request or a response. It has no `Debug`, because URIs and bodies hold what subscribers type.
#[derive(Clone, Default)]
pub struct Message {
    /// Start line and header fields, with folded lines joined.
    head: String,
    /// A request's own, or the one in a response's CSeq.
    method: Span,
    uri: Span,
    status: Option<u16>,
    fields: Vec<(Header, Span)>,
    /// A bit for each kind of field that is there. Most that are asked for are not.
    present: u64,
    from_tag: Span,
    to_tag: Span,
    cseq: u32,
    body: Vec<u8>,
    defect: Option<Defect>,
}

/// Where the header fields end and where the body starts. Bare line feeds count as line ends.
pub fn find_blank_line(data: &[u8]) -> Option<(usize, usize)> {
    memchr::memchr_iter(b'\n', data).find_map(|at| match data[at + 1..] {
        [b'\n', ..] => Some((at, at + 2)),
        [b'\r', b'\n', ..] => Some((at, at + 3)),
        _ => None,
    })
}

/// Joins folded lines and blanks every CR, so that no value that we echo can start a line.
pub fn unfold(head: &[u8]) -> String {
    // Without branches, so that the compiler takes many bytes at a time.
    let blanked = |(&byte, &next): (&u8, &u8)| {
        let is_blank = (byte == b'\r') | ((byte == b'\n') & ((next == b' ') | (next == b'\t')));
        if is_blank { b' ' } else { byte }
    };
    let mut unfolded = Vec::with_capacity(head.len());
    unfolded.extend(head.iter().zip(head.get(1..).unwrap_or_default()).map(blanked));
    unfolded.extend(head.last().map(|last| blanked((last, &0))));
    String::from_utf8(unfolded).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
}

/// A place in the head. No file or message that we read reaches 4 GiB.
#[derive(Clone, Copy, Default)]
struct Span(u32, u32);

impl Span {
    fn of(self, head: &str) -> &str {
        &head[self.0 as usize..self.1 as usize]
    }
}

/// Where `part`, a slice of `whole`, lies in it.
fn span(whole: &str, part: &str) -> Span {
    if part.is_empty() {
        return Span::default();
    }
    let start = part.as_ptr().addr() - whole.as_ptr().addr();
    Span(start as u32, (start + part.len()) as u32)
}

impl Message {
    /// `None` if the first line is not SIP. Anything else that is wrong is its [`Self::defect`].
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
            message.flag(400, "the header fields do not end with an empty line");
        }
        message.read_body(body_start, &data[body_start..]);
        message.read_identifiers();
        Some(message)
    }

    fn flag(&mut self, status: u16, cause: &'static str) {
        self.defect.get_or_insert(Defect { status, cause });
    }

    fn read_head(&mut self, head: &str) -> Option<()> {
        let mut lines = syntax::lines(head);
        self.read_start_line(head, lines.next()?.trim_ascii_end())?;
        lines.filter(|line| !line.is_empty()).for_each(|line| self.read_field(head, line));
        Some(())
    }

    fn read_start_line(&mut self, head: &str, line: &str) -> Option<()> {
        let (first, rest) = syntax::cut(line, b' ')?;
        if first.eq_ignore_ascii_case("SIP/2.0") {
            let code = number(syntax::cut(rest, b' ').map_or(rest, |(code, _)| code));
            self.status = Some(code.filter(|code| (100..700).contains(code))?);
            return Some(());
        }
        let (uri, version) = rest.rsplit_once(' ').unwrap_or(("", rest));
        if !is_token(first) || !version.get(..4)?.eq_ignore_ascii_case("SIP/") {
            return None;
        }
        (self.method, self.uri) = (span(head, first), span(head, uri));
        if &version[4..] != "2.0" {
            self.flag(505, "only SIP/2.0 is spoken");
        } else if !uri.contains(':') || memchr::memchr2(b' ', b'<', uri.as_bytes()).is_some() {
            self.flag(400, "malformed Request-URI");
        }
        Some(())
    }

    fn read_field(&mut self, head: &str, line: &str) {
        let Some((name, value)) = syntax::cut(line, b':') else {
            return self.flag(400, "a header line has no colon");
        };
        let name = name.trim_ascii_end();
        match Header::from_name(name) {
            Some(header) => {
                self.fields.push((header, span(head, value.trim_ascii())));
                self.present |= header.bit();
            }
            None if is_token(name) => {}
            None => self.flag(400, "malformed header name"),
        }
    }

    fn read_body(&mut self, head_length: usize, rest: &[u8]) {
        let length = match self.header(Header::ContentLength).map(number::<usize>) {
            None => rest.len(),
            Some(Some(length)) if self.headers(Header::ContentLength).count() == 1 => length,
            Some(_) => return self.flag(400, "malformed Content-Length"),
        };
        if head_length.saturating_add(length) > MAX_MESSAGE {
            return self.flag(TOO_LARGE.status, TOO_LARGE.cause);
        }
        match rest.get(..length) {
            Some(body) => self.body = body.to_vec(),
            None => self.flag(400, "the body is shorter than Content-Length"),
        }
    }

    fn read_identifiers(&mut self) {
        for (header, cause) in [
            (Header::CallId, "exactly one Call-ID is needed"),
            (Header::From, "exactly one From is needed"),
            (Header::To, "exactly one To is needed"),
            (Header::CSeq, "exactly one CSeq is needed"),
        ] {
            if self.headers(header).filter(|value| !value.is_empty()).count() != 1 {
                self.flag(400, cause);
            }
        }
        let tag = |header| {
            let address = Address::parse(self.header(header)?)?;
            Some(span(&self.head, address.params.raw("tag").unwrap_or_default()))
        };
        match (tag(Header::From), tag(Header::To)) {
            (Some(from), Some(to)) => (self.from_tag, self.to_tag) = (from, to),
            _ => self.flag(400, "malformed From or To"),
        }
        let cseq = self.header(Header::CSeq).and_then(|value| value.split_once([' ', '\t']));
        let Some((Some(cseq), method)) = cseq.map(|(cseq, method)| (number(cseq), method.trim_ascii()))
        else {
            return self.flag(400, "malformed CSeq");
        };
        if self.status.is_some() {
            self.method = span(&self.head, method);
        } else if method != self.method() {
            self.flag(400, "CSeq names another method");
        }
        self.cseq = cseq;
    }

    pub fn defect(&self) -> Option<Defect> {
        self.defect
    }

    pub fn method(&self) -> &str {
        self.method.of(&self.head)
    }

    pub fn uri(&self) -> &str {
        self.uri.of(&self.head)
    }

    /// `None` in a request.
    pub fn status(&self) -> Option<u16> {
        self.status
    }

    pub fn call_id(&self) -> &str {
        self.header(Header::CallId).unwrap_or_default()
    }

    pub fn cseq(&self) -> u32 {
        self.cseq
    }

    /// The tag in From; empty if there is none.
    pub fn sender_tag(&self) -> &str {
        self.from_tag.of(&self.head)
    }

    /// The tag in To; empty if there is none.
    pub fn recipient_tag(&self) -> &str {
        self.to_tag.of(&self.head)
    }

    pub fn top_via(&self) -> Option<Via<'_>> {
        Via::parse(self.list(Header::Via).next()?)
    }

    pub fn header(&self, header: Header) -> Option<&str> {
        self.headers(header).next()
    }

    /// The value of each line of that name.
    pub fn headers(&self, header: Header) -> impl Iterator<Item = &str> {
        let fields = if self.present & header.bit() == 0 { &[][..] } else { &self.fields };
        fields.iter().filter(move |(name, _)| *name == header).map(|(_, value)| value.of(&self.head))
    }

    /// The list members of every line of that name.
    pub fn list(&self, header: Header) -> impl Iterator<Item = &str> {
        self.headers(header).flat_map(syntax::list)
    }

    pub fn lists(&self, header: Header, token: &str) -> bool {
        self.list(header).any(|member| member.eq_ignore_ascii_case(token))
    }

    pub fn addresses(&self, header: Header) -> impl Iterator<Item = Address<'_>> {
        self.list(header).filter_map(Address::parse)
    }

    pub fn body(&self) -> &[u8] {
        &self.body
    }
}
