//! The messages of HTTP, SMPP and GSUP applications' legs, as ladders, the text form and pcapng files have them.
//!
//! A message is a line of JSON with its leg and its turns, and its octets in its own protocol. In a pcapng file the
//! JSON is the packet's comment.

use crate::backend::traced::{Message, Protocol, Turn};
use crate::sip::find_blank_line;

/// What a packet's comment has before the JSON.
const COMMENT_PREFIX: &str = "ussid application ";
/// What the text form has before each line of an HTTP message.
const LINE_PREFIX: &str = "|";
/// What the text form has before a message in hexadecimal.
const HEX_PREFIX: &str = "Octets:";

/// Returns a message's title and its USSD text.
pub fn describe(message: &Message) -> (String, Option<String>) {
    let protocol = match message.label.protocol {
        Protocol::Http => "HTTP",
        Protocol::Smpp => "SMPP",
        Protocol::Gsup => "GSUP",
    };
    let status = message.wire.strip_prefix(b"HTTP/1.1 ").and_then(|rest| rest.get(..3));
    let status = status.filter(|status| *status != b"200").map(|status| status.escape_ascii().to_string());
    let words = [protocol.to_owned()].into_iter().chain(status).chain(message.turns.iter().map(Turn::name));
    let texts: Vec<String> =
        message.turns.clone().iter_mut().filter_map(|turn| turn.text_mut().cloned()).collect();
    (words.collect::<Vec<_>>().join(" "), (!texts.is_empty()).then(|| texts.join("\n")))
}

fn to_json(message: &Message) -> String {
    serde_json::to_string(message).unwrap_or_default()
}

fn from_json(json: &str, wire: Vec<u8>) -> Option<Message> {
    let mut message: Message = serde_json::from_str(json).ok()?;
    message.wire = wire;
    let is_valid = !message.turns.is_empty() && !message.label.subscriber.contains(char::is_control);
    is_valid.then_some(message)
}

/// Writes a message for the text form.
pub fn write_text(message: &Message) -> String {
    let is_plain = |text: &&str| !text.contains(|c: char| c.is_control() && !matches!(c, '\n' | '\t'));
    let wire = match str::from_utf8(&message.wire).ok().filter(is_plain) {
        Some("") => String::new(),
        Some(text) => {
            let line =
                |line: &str| format!("\n{LINE_PREFIX}{}{line}", if line.is_empty() { "" } else { " " });
            text.split('\n').map(line).collect()
        }
        None => format!("\n{HEX_PREFIX} {}", hex::encode(&message.wire)),
    };
    to_json(message) + &wire
}

/// Reads what [`write_text`] writes.
pub fn read_text(text: &str) -> Option<Message> {
    let mut lines = text.lines().filter(|line| !line.is_empty());
    let json = lines.next()?;
    let rest: Vec<&str> = lines.collect();
    if let Some(digits) = rest.concat().strip_prefix(HEX_PREFIX) {
        return from_json(json, hex::decode(digits.split_whitespace().collect::<String>()).ok()?);
    }
    let lines = rest.iter().map(|line| {
        let line = line.strip_prefix(LINE_PREFIX)?;
        Some(line.strip_prefix(' ').unwrap_or(line))
    });
    from_json(json, lines.collect::<Option<Vec<_>>>()?.join("\n").into_bytes())
}

/// Returns the comment of a message's packet.
pub fn write_comment(message: &Message) -> String {
    [COMMENT_PREFIX, &to_json(message)].concat()
}

/// Returns the TCP payload of a message's packet.
pub fn write_payload(message: &Message) -> Vec<u8> {
    let parts = memchr::memmem::find(&message.wire, b"\n\n").map(|end| message.wire.split_at(end + 2));
    let Some((head, body)) = parts.filter(|_| message.label.protocol == Protocol::Http) else {
        return message.wire.clone();
    };
    let head = String::from_utf8_lossy(&head[..head.len() - 1]).replace('\n', "\r\n");
    [format!("{head}content-length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

/// Reads a packet of a recording. Returns `None` if its comment is not that of an application's message.
pub fn read_packet(comment: &str, payload: &[u8]) -> Option<Message> {
    let mut message = from_json(comment.strip_prefix(COMMENT_PREFIX)?, payload.to_vec())?;
    if let Some((_, start)) = find_blank_line(payload).filter(|_| message.label.protocol == Protocol::Http) {
        let head = String::from_utf8_lossy(&payload[..start]);
        let kept = head.lines().filter(|line| !line.starts_with("content-length:"));
        message.wire = kept.flat_map(|line| [line, "\n"]).collect::<String>().into_bytes();
        message.wire.extend(&payload[start..]);
    }
    Some(message)
}
