//! Takes typed input out of a step. What cannot be read, and so might hold some, is taken out too.

use std::sync::Arc;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;
use regex_lite::Captures;

use crate::net::tap::Way;
use crate::sip::{Message, body, sdp};
use crate::ss7::map::Component;
use crate::trace::datagram::{Author, carried};
use crate::trace::sip_text::SipText;
use crate::trace::{Content, Pattern, Signal, pattern};
use crate::ussd::typed::{MASK, Typed, masked_dial_string};
use crate::ussi::xml::Document;
use crate::util::cache::Cache;

const HARMLESS: [&str; 4] =
    [sdp::MEDIA_TYPE, "message/sip", "application/reginfo+xml", "application/3gpp-ims+xml"];

/// A dial string as a URI's user or a display name: by its signs, or by what the URI says it is.
static DIALLED: Pattern = pattern!(
    r#"(?i)(sips?:|tel:|")((?:[*#]|%2a|%23)[^;@>"\s]+|[^;@>"\s:]+(?:#|%23))|(sips?:)([^;@>"\s]+)([^>\s]*user=dialstring)"#
);

/// Remembers each subscriber's latest inputs, in memory only, because screens repeat them.
pub struct Masker(Cache<Arc<str>, Typed>);

impl Default for Masker {
    fn default() -> Self {
        Self(Cache::new(Duration::from_secs(900)))
    }
}

impl Masker {
    /// `stems` are the codes that routes name, which hold no input.
    pub fn mask(
        &mut self,
        now: Instant,
        subscriber: &Arc<str>,
        way: Way,
        stems: &[String],
        content: &mut Content,
    ) {
        let before = self.0.get(now, subscriber.clone()).unwrap_or_default();
        let mut inputs = Inputs { typed: before.clone(), stems };
        match content {
            Content::Sip(data) => *data = inputs.sip(way, data),
            Content::Ss7(signal) => inputs.signal(signal),
            Content::Call { body, .. } => inputs.json(Author::Application, body),
            Content::Reply { body, .. } => inputs.json(Author::Answerer, body),
        }
        if inputs.typed != before {
            self.0.insert(now, subscriber.clone(), inputs.typed);
        }
    }
}

/// Of what lies between parts, the delimiters, Content headers and empty lines.
fn framing(between: &[u8]) -> Vec<u8> {
    let is_framing = |line: &&[u8]| {
        let line = line.trim_ascii().to_ascii_lowercase();
        (line.is_empty() || line.starts_with(b"--") || line.starts_with(b"content-")) && !line.contains(&b'<')
    };
    between.split_inclusive(|byte| *byte == b'\n').filter(is_framing).flatten().copied().collect()
}

struct Inputs<'a> {
    typed: Typed,
    stems: &'a [String],
}

impl Inputs<'_> {
    /// `is_fixed` keeps the length in bytes.
    fn text(&mut self, author: Author, text: &str, is_fixed: bool) -> String {
        let masked = match author {
            Author::Application => return self.typed.hide_in(text, is_fixed),
            Author::Dialler => self.typed.dialled(text, self.stems),
            Author::Answerer => {
                self.typed.answered(text);
                MASK.to_owned()
            }
        };
        if is_fixed && masked != text { "x".repeat(text.len()) } else { masked }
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
                let masked =
                    Some(masked_dial_string(&dialled, self.stems)).filter(|masked| *masked != dialled);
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
            if part.content.is_empty() {
                continue;
            }
            // A mistyped delimiter leaves the USSD part inside the one before.
            let is_harmless = HARMLESS.iter().any(|kind| part.is(kind))
                && memchr::memmem::find(part.content, b"ussd-").is_none();
            let replacement = match Document::find(std::slice::from_ref(&part)) {
                Ok(Some(mut document)) => {
                    document.string = document.string.map(|string| self.text(author, &string, false));
                    document.to_xml().into_bytes()
                }
                _ if is_harmless => part.content.to_vec(),
                _ => MASK.into(),
            };
            let start = part.content.as_ptr().addr() - whole.as_ptr().addr();
            masked.extend([framing(whole.get(taken..start)?), replacement].concat());
            taken = start + part.content.len();
        }
        Some([masked, framing(whole.get(taken..)?)].concat())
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
