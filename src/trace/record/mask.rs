//! Masks what the subscriber typed, such as a PIN, before a step is recorded.
//!
//! Input appears in dial strings, in answers, and in later screens that repeat it. A body or a component
//! that cannot be parsed might hold input too, so it is masked or removed whole.

use std::sync::Arc;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;
use regex_lite::Captures;

use crate::net::tap::PacketDirection;
use crate::sip::{Message, body, sdp};
use crate::ss7::map::Component;
use crate::trace::payload::{Author, payload_of};
use crate::trace::sip_text::SipText;
use crate::trace::{Content, Pattern, Signal, pattern};
use crate::ussd::typed::{MASK, Typed, masked_dial_string};
use crate::ussi::xml::Document;
use crate::util::cache::Cache;

/// The media types of body parts that hold no typed input, and are recorded unchanged.
const HARMLESS_TYPES: [&str; 4] =
    [sdp::MEDIA_TYPE, "message/sip", "application/reginfo+xml", "application/3gpp-ims+xml"];

/// Matches a dial string in the user part of a URI or in a display name.
///
/// The first alternative matches a string that starts with `*` or `#`, or ends with `#`, escaped or not.
/// Group 1 is the scheme or the opening quote, and group 2 is the string. The second alternative matches
/// any SIP URI with `user=dialstring`. Group 3 is the scheme, group 4 is the string, and group 5 is the
/// rest.
static DIAL_STRING: Pattern = pattern!(
    r#"(?i)(sips?:|tel:|")((?:[*#]|%2a|%23)[^;@>"\s]+|[^;@>"\s:]+(?:#|%23))|(sips?:)([^;@>"\s]+)([^>\s]*user=dialstring)"#
);

/// Masks typed input in steps. It remembers each subscriber's latest inputs, in memory only, so that it can
/// also mask them where a later screen repeats them.
pub struct Masker(Cache<Arc<str>, Typed>);

impl Default for Masker {
    fn default() -> Self {
        Self(Cache::new(Duration::from_secs(900)))
    }
}

impl Masker {
    /// Masks the input in one message of this subscriber. `stems` are the service codes that the routes
    /// name. They hold no input, so they stay readable.
    pub fn mask(
        &mut self,
        now: Instant,
        subscriber: &Arc<str>,
        direction: PacketDirection,
        stems: &[String],
        content: &mut Content,
    ) {
        let before = self.0.get(now, subscriber.clone()).unwrap_or_default();
        let mut masker = SubscriberMasker { typed: before.clone(), stems };
        match content {
            Content::Sip(data) => *data = masker.mask_sip(direction, data),
            Content::Ss7(signal) => masker.mask_signal(signal),
            Content::ApiRequest { body, .. } => masker.mask_json(Author::Application, body),
            Content::ApiResponse { body, .. } => masker.mask_json(Author::Answerer, body),
        }
        if masker.typed != before {
            self.0.insert(now, subscriber.clone(), masker.typed);
        }
    }
}

/// Filters the bytes that lie between the parts of a multipart body. Only delimiters, `Content-` headers
/// and empty lines are kept, because any other line might hold input.
fn multipart_framing(between: &[u8]) -> Vec<u8> {
    let is_framing = |line: &&[u8]| {
        let line = line.trim_ascii().to_ascii_lowercase();
        (line.is_empty() || line.starts_with(b"--") || line.starts_with(b"content-")) && !line.contains(&b'<')
    };
    between.split_inclusive(|byte| *byte == b'\n').filter(is_framing).flatten().copied().collect()
}

/// Masks one message of one subscriber.
struct SubscriberMasker<'a> {
    /// The subscriber's latest inputs. Any input in this message is added to them.
    typed: Typed,
    /// The service codes that stay readable.
    stems: &'a [String],
}

impl SubscriberMasker<'_> {
    /// Returns the masked form of a USSD string, and remembers any input in it. If `keeps_length` is set,
    /// the result has as many bytes as `text`.
    fn mask_text(&mut self, author: Author, text: &str, keeps_length: bool) -> String {
        let masked = match author {
            Author::Application => return self.typed.mask_in(text, keeps_length),
            Author::Dialler => self.typed.record_dial_string(text, self.stems),
            Author::Answerer => {
                self.typed.record_input(text);
                MASK.to_owned()
            }
        };
        if keeps_length && masked != text { "x".repeat(text.len()) } else { masked }
    }

    /// Masks the `text` member in the body of an API request or response.
    fn mask_json(&mut self, author: Author, body: &mut serde_json::Value) {
        if let Some(serde_json::Value::String(text)) = body.get_mut("text") {
            *text = self.mask_text(author, text, false);
        }
    }

    /// Returns a SIP message with its body masked, and with every dial string in its start line and header
    /// fields masked. A body that cannot be parsed is removed.
    fn mask_sip(&mut self, direction: PacketDirection, data: &[u8]) -> Vec<u8> {
        let mut text = SipText::new(data);
        text.edit_head(|line| {
            let mask = |found: &Captures<'_>| {
                let group = |index| found.get(index).map(|group| group.as_str());
                let prefix = group(1).or(group(3)).unwrap_or("");
                let escaped = group(2).or(group(4)).unwrap_or("");
                let suffix = group(5).unwrap_or("");
                let dialled = percent_decode_str(escaped).decode_utf8_lossy();
                let masked = masked_dial_string(&dialled, self.stems);
                if masked == dialled {
                    [prefix, escaped, suffix].concat()
                } else {
                    [prefix, &masked.replace('#', "%23"), suffix].concat()
                }
            };
            DIAL_STRING.replace_all(line, mask).into_owned()
        });
        text.body =
            Message::parse(data).and_then(|message| self.mask_body(direction, &message)).unwrap_or_default();
        text.to_bytes()
    }

    /// Rebuilds a SIP body from its masked parts and the framing between them. Nothing else is copied,
    /// because nothing else is known to be safe. Returns `None` if the body cannot be split into parts.
    fn mask_body(&mut self, direction: PacketDirection, message: &Message) -> Option<Vec<u8>> {
        let whole = message.body();
        let mut masked = Vec::new();
        let mut previous_end = 0;
        let author = match (direction, message.method()) {
            (PacketDirection::Sent, _) => Author::Application,
            (_, "INVITE") => Author::Dialler,
            _ => Author::Answerer,
        };
        for part in body::parts(message).ok()? {
            if part.content.is_empty() {
                continue;
            }
            // If a delimiter is mistyped, the USSD part ends up inside the part before it. So a part of a
            // harmless type is also searched for USSD elements.
            let is_harmless = HARMLESS_TYPES.iter().any(|kind| part.has_type(kind))
                && memchr::memmem::find(part.content, b"ussd-").is_none();
            let replacement = match Document::find(std::slice::from_ref(&part)) {
                Ok(Some(mut document)) => {
                    document.string = document.string.map(|string| self.mask_text(author, &string, false));
                    document.to_xml().into_bytes()
                }
                _ if is_harmless => part.content.to_vec(),
                _ => MASK.into(),
            };
            // The part is a slice of the whole body, so the addresses give its offset.
            let start = part.content.as_ptr().addr() - whole.as_ptr().addr();
            masked.extend([multipart_framing(whole.get(previous_end..start)?), replacement].concat());
            previous_end = start + part.content.len();
        }
        Some([masked, multipart_framing(whole.get(previous_end..)?)].concat())
    }

    /// Masks the USSD strings of an SS7 message, and removes the components that cannot be decoded.
    fn mask_signal(&mut self, signal: &mut Signal) {
        if let Some(components) = signal.tcap_components_mut() {
            components.retain(|component| Component::from_tcap(component).is_ok());
        }
        signal.edit_components(|component| {
            let Some((author, text)) = payload_of(component) else { return };
            let blank = |octets: &mut [u8]| {
                if author != Author::Application {
                    octets.fill(b'x');
                }
            };
            text.edit(author, |text, keeps_length| self.mask_text(author, text, keeps_length), blank);
        });
    }
}
