//! Masks the start line and the header fields of a SIP message.

use super::fields::FieldMasker;
use super::names::{Role, SubscriberNames};
use super::vocabulary::{METHODS, REASON_PHRASES};
use crate::net::tap::PacketDirection;
use crate::sip::syntax::is_token;
use crate::sip::{Header, Message};
use crate::trace::sip_text::SipText;
use crate::ussd::typed::MASK;

/// The placeholder for a line that is no header field. Its name is malformed, but Wireshark accepts it.
pub const MALFORMED_FIELD: &str = "(xxxx): xxxx";
/// The header fields without which a request cannot be answered.
const ESSENTIAL: [Header; 5] = [Header::Via, Header::From, Header::To, Header::CallId, Header::CSeq];

/// Masks a REGISTER or its response that is carried in a body. Returns `None` for any other message.
pub fn mask_register(data: &[u8], names: &mut SubscriberNames<'_>) -> Option<Vec<u8>> {
    let message = Message::parse(data).filter(|message| message.method() == "REGISTER")?;
    let mut masked = mask_head(&SipText::new(data), &message, PacketDirection::Received, names);
    if !message.body().is_empty() {
        masked.body = MASK.into();
    }
    Some(masked.to_bytes())
}

/// Returns a message with the masked start line and header fields of `original`, and no body. `message` is
/// the parsed form of `original`.
pub fn mask_head(
    original: &SipText,
    message: &Message,
    direction: PacketDirection,
    names: &mut SubscriberNames<'_>,
) -> SipText {
    // A dial string enters in the Request-URI and To of a request from the network. Later messages of either
    // side copy it into From and To. So these three are trusted only where no dial string can be.
    let is_registration = matches!(message.method(), "REGISTER" | "SUBSCRIBE" | "NOTIFY");
    let is_initial = matches!(message.method(), "INVITE" | "OPTIONS" | "MESSAGE")
        && message.status().is_none()
        && message.recipient_tag().is_empty();
    let is_sent = direction == PacketDirection::Sent;
    let role = |is_identity| if is_identity { Role::Identity } else { Role::Dialled };
    let from = role(is_registration || is_initial);
    let to = role(is_registration || (is_initial && is_sent));
    let mut masker = FieldMasker { names, from, to, is_sent };

    let mut fields = Vec::new();
    let mut missing = ESSENTIAL.to_vec();
    let mut is_after_malformed_line = false;
    for line in &original.fields {
        let field = line.split_once(':').map(|(name, value)| (name.trim_ascii_end(), value.trim_ascii()));
        let Some((name, value)) = field.filter(|(name, _)| is_token(name)) else {
            is_after_malformed_line = true;
            fields.push(MALFORMED_FIELD.to_owned());
            continue;
        };
        let is_missing = missing.iter().any(|header| Header::from_name(name) == Some(*header));
        missing.retain(|header| Header::from_name(name) != Some(*header));
        // A malformed line may be the start of a body that lacks its blank line. Typed text could then look
        // like a header field.
        let is_trusted = !is_after_malformed_line || is_missing;
        fields.push(if is_trusted { masker.mask_field(name, value) } else { MALFORMED_FIELD.to_owned() });
    }
    fields.dedup_by(|field, previous| field == previous && field.ends_with(": xxxx"));

    let start_line = match message.status() {
        Some(status) => {
            let phrase = original.start_line.splitn(3, ' ').nth(2).unwrap_or_default().trim_ascii();
            let is_safe =
                is_sent || REASON_PHRASES.split(", ").any(|known| known.eq_ignore_ascii_case(phrase));
            format!("SIP/2.0 {status} {}", if is_safe { phrase } else { MASK })
        }
        None => {
            let version =
                if message.defect().is_some_and(|defect| defect.status == 505) { "x.x" } else { "2.0" };
            format!("{} {} SIP/{version}", METHODS.mask(message.method()), names.mask_uri(message.uri(), to))
        }
    };
    SipText { start_line, fields, body: Vec::new() }
}
