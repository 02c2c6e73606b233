//! Writes and reads the text form, ussid's own trace format, which people can read and edit.
//! docs/traces.md specifies it.
//!
//! Each message stands under a heading that gives the time, the kind of message, the sender and the
//! recipient:
//!
//! ```text
//! === 0.000 sip 198.18.0.1:5060 -> 198.18.0.2:5060
//! INVITE sip:*135%23;phone-context=home1.net@home1.net;user=dialstring SIP/2.0
//! ```

use std::fmt::Write;
use std::net::SocketAddr;
use std::time::Duration;

use super::describe::{Description, describe};
use super::error::{ReadError, push_step};
use super::party::Party;
use super::sip_text::SipText;
use super::{Content, Position, Signal, Step, application};
use crate::sip::Header;
use crate::ss7::tcap;
use crate::ussi::xml::Document;

/// The characters with which every heading starts.
pub const MARK: &str = "===";
/// The error message for a heading that cannot be read.
const HEADING_HELP: &str = "write `=== SECONDS sip|ss7|http|application ADDRESS:PORT -> ADDRESS:PORT`";
/// The most bytes of text that one message may take. It leaves room for the largest message written in
/// hexadecimal.
const MAX_MESSAGE: usize = 256 * 1024;

/// The line that introduces each message.
struct Heading<'a> {
    at: Duration,
    /// The kind of message, which should be `sip`, `sip-hex`, `ss7`, `http` or `application`.
    kind: &'a str,
    from: SocketAddr,
    to: SocketAddr,
}

/// One message as the text form writes it.
struct Entry {
    /// The kind of message, as the heading names it.
    kind: &'static str,
    /// The meaning of a message that is written in hexadecimal. It becomes a comment under the heading.
    comment: Option<Description>,
    message: String,
}

impl Entry {
    fn new(content: &Content) -> Self {
        match content {
            Content::Sip(data) if str::from_utf8(data).is_ok_and(|text| !text.contains(is_unprintable)) => {
                let SipText { start_line, fields, body } = SipText::new(data);
                let message =
                    format!("{start_line}\n{}\n\n{}", fields.join("\n"), String::from_utf8_lossy(&body));
                Self { kind: "sip", comment: None, message }
            }
            Content::Sip(data) => {
                Self { kind: "sip-hex", comment: Some(describe(content)), message: hex::encode(data) }
            }
            Content::Ss7(signal) => {
                Self { kind: "ss7", comment: Some(describe(content)), message: write_signal(signal) }
            }
            Content::Application(message) => {
                Self { kind: "application", comment: None, message: application::write_text(message) }
            }
            Content::ApiRequest { .. } | Content::ApiResponse { .. } => {
                let message = content.http_parts().map(|(line, body)| format!("{line}\n\n{body}"));
                Self { kind: "http", comment: None, message: message.unwrap_or_default() }
            }
        }
    }
}

/// Writes a trace in the text form. Times are counted from the first step.
pub fn write(steps: &[Step]) -> String {
    let mut text = String::new();
    let start = steps.first().map(|step| step.at).unwrap_or_default();
    for step in steps {
        let Entry { kind, comment, message } = Entry::new(&step.content);
        let seconds = step.at.saturating_sub(start).as_secs_f64();
        let _ = writeln!(text, "{MARK} {seconds:.3} {kind} {} -> {}", step.from, step.to);
        if let Some(comment) = comment {
            let ussd_lines = comment.text.iter().flat_map(|text| text.lines());
            for line in [&*comment.title].into_iter().chain(ussd_lines) {
                let _ = writeln!(text, "# {}", line.replace(is_unprintable, "\u{fffd}"));
            }
        }
        // A message without a body is written without the blank line that ends its head.
        let message = message.strip_suffix("\n\n").filter(|head| !head.contains("\n\n")).unwrap_or(&message);
        for line in message.lines() {
            let escape = if needs_escape(line) { "\\" } else { "" };
            let _ = writeln!(text, "{escape}{line}");
        }
        text.push('\n');
    }
    text
}

/// Whether a line of a message needs a backslash in front. Without the backslash, the reader would take
/// the line for a heading, for an escaped line or for an empty line.
fn needs_escape(line: &str) -> bool {
    line.starts_with(MARK) || line.starts_with('\\') || (line.trim().is_empty() && !line.is_empty())
}

/// Whether this is a control character other than a line end or a tab.
fn is_unprintable(c: char) -> bool {
    c.is_control() && !matches!(c, '\r' | '\n' | '\t')
}

/// Writes an SS7 message as its two addresses, its return cause if it has one, and its TCAP in hexadecimal.
fn write_signal(signal: &Signal) -> String {
    let returned = signal.return_cause.map(|cause| format!("Returned: {cause}\n")).unwrap_or_default();
    let tcap = hex::encode(signal.encode_tcap());
    format!("From: {}\nTo: {}\n{returned}TCAP: {tcap}", signal.from, signal.to)
}

/// Reads the text form, and appends its messages to `steps`. After an error, `steps` keeps the messages
/// that came before the error.
pub fn read(text: &str, steps: &mut Vec<Step>) -> Result<(), ReadError> {
    let is_comment_or_blank = |(_, line): &(usize, &str)| line.starts_with('#') || line.trim().is_empty();
    let mut lines = (1..).zip(text.lines()).skip_while(is_comment_or_blank).peekable();
    while let Some((number, heading)) = lines.next() {
        let error = |cause: &str| ReadError::new(Position::Line(number), cause);
        let Heading { at, kind, from, to } = read_heading(heading).ok_or_else(|| error(HEADING_HELP))?;
        let message_lines = std::iter::from_fn(|| lines.next_if(|(_, line)| !line.starts_with(MARK)));
        let message_lines = message_lines.skip_while(is_comment_or_blank).map(|(_, line)| {
            line.strip_prefix('\\').unwrap_or(if line.trim().is_empty() { "" } else { line })
        });
        let mut message = join_lines(message_lines).map_err(error)?;
        // The blank line before the next heading is not part of the message.
        message.truncate(message.len() - if message.ends_with("\r\n\r\n") { 2 } else { 0 });
        let content = match kind {
            "sip" => read_sip(&message, lines.peek().is_none()),
            "sip-hex" => from_hex(&message)
                .map(Content::Sip)
                .filter(|content| content.sip().is_some())
                .ok_or("this is not SIP in hexadecimal"),
            "ss7" => read_signal(&message)
                .ok_or("an ss7 message needs From and To with their values in range, and a whole TCAP message in hexadecimal"),
            "http" => read_http(&message),
            "application" => application::read_text(&message)
                .map(|message| Content::Application(Box::new(message)))
                .ok_or("an application's message needs a line of JSON with its leg and turns, and then lines that start with |, or Octets"),
            _ => Err(HEADING_HELP),
        };
        push_step(
            steps,
            Step { position: Position::Line(number), at, from, to, content: content.map_err(error)? },
        )?;
    }
    Ok(())
}

/// Joins the lines of a message, and ends each line with CRLF. Fails if the message exceeds
/// [`MAX_MESSAGE`].
pub(super) fn join_lines<'a>(mut lines: impl Iterator<Item = &'a str>) -> Result<String, &'static str> {
    lines.try_fold(String::new(), |message, line| match message.len() + line.len() {
        ..=MAX_MESSAGE => Ok(message + line + "\r\n"),
        _ => Err("the message is too long"),
    })
}

fn read_heading(line: &str) -> Option<Heading<'_>> {
    let [MARK, at, kind, from, "->", to] = line.split_whitespace().take(7).collect::<Vec<_>>()[..] else {
        return None;
    };
    let at = Duration::try_from_secs_f64(at.parse().ok()?).ok()?;
    Some(Heading { at, kind, from: from.parse().ok()?, to: to.parse().ok()? })
}

/// Reads a SIP message from text. Its Content-Length is worked out again, because edits and changed line
/// ends make the written value wrong.
///
/// A malformed message is accepted unless `is_last` is set. A defect in the last message of a file is taken
/// to mean that the file was cut off.
pub(super) fn read_sip(message: &str, is_last: bool) -> Result<Content, &'static str> {
    let mut text = SipText::new(message.as_bytes());
    if text.body.trim_ascii().is_empty() {
        text.body.clear();
    }
    let content = Content::Sip(text.to_bytes());
    let parsed = content.sip().ok_or("this is not a SIP message")?;
    let lacks_body = parsed.header(Header::ContentType).is_some() && parsed.body().is_empty();
    if is_last && (parsed.defect().is_some() || lacks_body || Document::in_message(&parsed).is_err()) {
        return Err("the last message is not whole: is the file cut off?");
    }
    Ok(content)
}

/// Reads an API request or response, whose body must be empty or valid JSON.
fn read_http(message: &str) -> Result<Content, &'static str> {
    let body = message.split_once("\r\n\r\n").map_or("", |(_, body)| body.trim());
    if !body.is_empty() && serde_json::from_str::<serde_json::Value>(body).is_err() {
        return Err("the body is not whole JSON");
    }
    Content::of_http(message.as_bytes())
        .ok_or("this is neither a POST or DELETE under /v1/dialogues nor a response")
}

/// Decodes hexadecimal digits, ignoring spaces and line ends.
fn from_hex(text: &str) -> Option<Vec<u8>> {
    hex::decode(text.split_whitespace().collect::<String>()).ok()
}

/// Reads an SS7 message as [`write_signal`] writes it.
fn read_signal(message: &str) -> Option<Content> {
    let field = |name: &str| message.lines().find_map(|line| Some(line.strip_prefix(name)?.trim()));
    let party = |name| Party::parse(field(name)?);
    Some(Content::Ss7(Box::new(Signal {
        from: party("From:")?,
        to: party("To:")?,
        tcap: tcap::decode(&from_hex(message.split_once("TCAP:")?.1)?).ok()?,
        return_cause: field("Returned:").map(str::parse).transpose().ok()?,
    })))
}
