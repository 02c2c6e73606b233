//! Takes typed input out of a step. What cannot be read, and so might hold some, is taken out too.

use std::sync::Arc;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;
use regex_lite::Captures;

use crate::cache::Cache;
use crate::sip::{Message, body, sdp};
use crate::ss7::map::Component;
use crate::tap::Way;
use crate::trace::datagram::{Author, carried};
use crate::trace::sip_text::SipText;
use crate::trace::{Content, Pattern, Signal, pattern};
use crate::ussd::DialString;
use crate::ussi::xml::Document;

const MASK: &str = "xxxx";
/// A shorter input is a menu choice, and masking it in screens would leave them unreadable.
const MIN_ECHO: usize = 3;
const MAX_ECHO: usize = 256;
const MAX_INPUTS: usize = 32;
const HARMLESS: [&str; 4] =
    [sdp::MEDIA_TYPE, "message/sip", "application/reginfo+xml", "application/3gpp-ims+xml"];

/// A dial string as a URI's user or a display name: by its signs, or by what the URI says it is.
static DIALLED: Pattern = pattern!(
    r#"(?i)(sips?:|tel:|")((?:[*#]|%2a|%23)[^;@>"\s]+|[^;@>"\s:]+(?:#|%23))|(sips?:)([^;@>"\s]+)([^>\s]*user=dialstring)"#
);

/// Remembers each subscriber's latest inputs, in memory only, because screens repeat them.
pub struct Masker(Cache<Arc<str>, Vec<String>>);

impl Default for Masker {
    fn default() -> Self {
        Self(Cache::new(Duration::from_secs(900)))
    }
}

impl Masker {
    pub fn mask(&mut self, now: Instant, subscriber: &Arc<str>, way: Way, content: &mut Content) {
        let before = self.0.get(now, subscriber.clone()).unwrap_or_default();
        let mut inputs = Inputs(before.clone());
        match content {
            Content::Sip(data) => *data = inputs.sip(way, data),
            Content::Ss7(signal) => inputs.signal(signal),
            Content::Call { body, .. } => inputs.json(Author::Application, body),
            Content::Reply { body, .. } => inputs.json(Author::Answerer, body),
        }
        if inputs.0 != before {
            self.0.insert(now, subscriber.clone(), inputs.0);
        }
    }
}

fn masked_dial_string(text: &str) -> String {
    let code = DialString(text.trim()).service_code();
    match code.strip_suffix("...") {
        _ if code == text.trim() => code,
        Some(start) => format!("{start}{MASK}#"),
        None if code.ends_with('#') => format!("{}*{MASK}#", DialString(text.trim()).stem()),
        None => MASK.to_owned(),
    }
}

struct Inputs(Vec<String>);

impl Inputs {
    fn remember(&mut self, input: &str) {
        let input = input.trim();
        if input.len() >= MIN_ECHO && !self.0.iter().any(|known| known == input) {
            self.0.push(input[..input.floor_char_boundary(MAX_ECHO)].to_owned());
            self.0.drain(..self.0.len().saturating_sub(MAX_INPUTS));
        }
    }

    /// `is_fixed` keeps the length in bytes.
    fn text(&mut self, author: Author, text: &str, is_fixed: bool) -> String {
        let masked = match author {
            Author::Application => {
                let mut echoes: Vec<&String> = self.0.iter().collect();
                echoes.sort_by_key(|echo| usize::MAX - echo.len());
                let hide = |text: String, echo: &&String| {
                    text.replace(*echo, &if is_fixed { "x".repeat(echo.len()) } else { MASK.to_owned() })
                };
                return echoes.iter().fold(text.to_owned(), hide);
            }
            Author::Dialler => masked_dial_string(text),
            Author::Answerer => MASK.to_owned(),
        };
        match author {
            Author::Dialler if masked == text.trim() => return text.to_owned(),
            Author::Dialler => {
                let rest = text.trim().strip_prefix(masked.split('x').next().unwrap_or_default());
                rest.unwrap_or(text).split(['*', '#']).for_each(|input| self.remember(input));
            }
            _ => self.remember(text),
        }
        if is_fixed { "x".repeat(text.len()) } else { masked }
    }

    fn json(&mut self, author: Author, body: &mut serde_json::Value) {
        if let Some(serde_json::Value::String(text)) = body.get_mut("text") {
            *text = self.text(author, text, false);
        }
    }

    fn sip(&mut self, way: Way, data: &[u8]) -> Vec<u8> {
        let mut text = SipText::new(data);
        text.edit_head(|line| {
            let mask = |found: &Captures<'_>| {
                let part = |one, other| found.get(one).or(found.get(other)).map_or("", |part| part.as_str());
                let dialled = percent_decode_str(part(2, 4)).decode_utf8_lossy();
                let masked = Some(masked_dial_string(&dialled)).filter(|masked| *masked != dialled);
                [
                    part(1, 3),
                    &masked.map_or(part(2, 4).to_owned(), |masked| masked.replace('#', "%23")),
                    part(5, 5),
                ]
                .concat()
            };
            DIALLED.replace_all(line, mask).into_owned()
        });
        text.body = Message::parse(data).and_then(|message| self.body(way, &message)).unwrap_or_default();
        text.to_bytes()
    }

    /// Only the parts and the delimiters between them are known to be safe.
    fn body(&mut self, way: Way, message: &Message) -> Option<Vec<u8>> {
        let (whole, mut masked, mut taken) = (message.body(), Vec::new(), 0);
        let author = match (way, message.method()) {
            (Way::Sent, _) => Author::Application,
            (_, "INVITE") => Author::Dialler,
            _ => Author::Answerer,
        };
        for part in body::parts(message).ok()? {
            if part.content.is_empty() || HARMLESS.iter().any(|kind| part.is(kind)) {
                continue;
            }
            let replacement = match Document::find(std::slice::from_ref(&part)) {
                Ok(Some(mut document)) => {
                    document.string = document.string.map(|string| self.text(author, &string, false));
                    document.to_xml()
                }
                _ => MASK.to_owned(),
            };
            let start = part.content.as_ptr().addr() - whole.as_ptr().addr();
            masked.extend([whole.get(taken..start)?, replacement.as_bytes()].concat());
            taken = start + part.content.len();
        }
        Some([&masked, whole.get(taken..)?].concat())
    }

    fn signal(&mut self, signal: &mut Signal) {
        if let Some(components) = signal.raw_components() {
            components.retain(|component| Component::from_tcap(component).is_ok());
        }
        signal.edit_components(|component| {
            let Some((author, text)) = carried(component) else { return };
            let blank = |octets: &mut [u8]| {
                octets.iter_mut().filter(|_| author != Author::Application).for_each(|octet| *octet = b'x')
            };
            text.edit(author, |text, is_fixed| self.text(author, text, is_fixed), blank);
        });
    }
}
