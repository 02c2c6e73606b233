//! Builds a SIP body again from its masked parts. The framing of a multipart body is written afresh, so a
//! preamble, an epilogue and nesting are left out.

use super::fields::FieldMasker;
use super::head::mask_register;
use super::names::{Role, SubscriberNames};
use super::vocabulary::MEDIA_TYPES;
use super::{sdp, xml};
use crate::sip::body::{self, Part};
use crate::sip::syntax::value_and_params;
use crate::sip::{Header, Message};
use crate::trace::mask::strings::Strings;
use crate::trace::payload::Author;
use crate::ussd::typed::MASK;
use crate::ussi::xml::Document;

/// Returns the masked body of a message, or `None` if the body cannot be split into parts.
pub fn mask(
    message: &Message,
    author: Author,
    names: &mut SubscriberNames<'_>,
    strings: &mut Strings,
) -> Option<Vec<u8>> {
    let parts = body::parts(message).ok()?;
    let mut contents = Vec::new();
    for part in &parts {
        let text = str::from_utf8(part.content).ok();
        let content = if let Ok(Some(mut document)) = Document::find(std::slice::from_ref(part)) {
            document.string = document.string.map(|string| strings.mask(author, &string));
            Some(document.to_xml().into_bytes())
        } else if part.has_type(crate::sip::sdp::MEDIA_TYPE) {
            Some(sdp::mask(&String::from_utf8_lossy(part.content)).into_bytes())
        } else if part.has_type("message/sip") {
            mask_register(part.content, names)
        } else if part.has_type("application/reginfo+xml") || part.has_type("application/3gpp-ims+xml") {
            text.and_then(|text| xml::mask(text, names)).map(String::into_bytes)
        } else {
            None
        };
        contents.push(content.unwrap_or(MASK.into()));
    }
    let (media_type, parameters) = value_and_params(message.header(Header::ContentType)?);
    if !media_type.to_ascii_lowercase().starts_with("multipart/") {
        return contents.pop();
    }
    let boundary = names.mask_identifier(parameters.get("boundary")?);
    let mut masked = Vec::new();
    for (part, content) in parts.iter().zip(contents) {
        let media_type = MEDIA_TYPES.iter().find(|known| part.has_type(known)).unwrap_or("xxxx/xxxx");
        masked.extend(format!("--{boundary}\r\nContent-Type: {media_type}\r\n").bytes());
        if let Some(value) = disposition(message.body(), part) {
            let mut masker = FieldMasker { names, from: Role::Dialled, to: Role::Dialled, is_sent: false };
            masked.extend((masker.mask_field(Header::ContentDisposition.name(), value) + "\r\n").bytes());
        }
        masked.extend([b"\r\n", &content[..], b"\r\n"].concat());
    }
    masked.extend(format!("--{boundary}--\r\n").bytes());
    (!parts.is_empty()).then_some(masked)
}

/// Returns the Content-Disposition of a part of the multipart body `whole`.
fn disposition<'a>(whole: &'a [u8], part: &Part<'_>) -> Option<&'a str> {
    // The part is a slice of the whole body, so the addresses give its offset.
    let before = whole.get(..part.content.as_ptr().addr().checked_sub(whole.as_ptr().addr())?)?;
    let lines = before.rsplit(|byte| *byte == b'\n').take_while(|line| !line.starts_with(b"--"));
    let mut fields = lines.filter_map(|line| str::from_utf8(line).ok()?.split_once(':'));
    let found = fields.find(|(name, _)| Header::from_name(name) == Some(Header::ContentDisposition));
    found.map(|(_, value)| value.trim_ascii())
}
