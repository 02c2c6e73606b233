//! Writes a USSD body. It uses only the XML that handsets read correctly, so there are no namespaces, CDATA
//! sections, padding or numeric character references.

use std::borrow::Cow;
use std::fmt::Write;

use super::document::{Document, MEDIA_TYPE};
use crate::sip::Draft;
use crate::ussd::ScreenKind;

impl Document {
    pub fn to_xml(&self) -> String {
        write(self)
    }

    /// Makes the draft of a SIP message that has this document as its body.
    pub fn to_draft(&self) -> Draft {
        Draft::default().with_body(MEDIA_TYPE, self.to_xml())
    }
}

/// Writes a document as XML, with its declaration.
pub fn write(document: &Document) -> String {
    let mut xml = String::with_capacity(160 + document.string.as_ref().map_or(0, String::len));
    xml.push_str("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<ussd-data>");
    if let Some(language) = &document.language {
        xml.extend(["<language>", language.as_str(), "</language>"]);
    }
    if let Some(string) = &document.string {
        xml.extend(["<ussd-string>", &quick_xml::escape::escape(to_xml_chars(string)), "</ussd-string>"]);
    }
    if let Some(failure) = document.error {
        let _ = write!(xml, "<error-code>{}</error-code>", failure.error_code());
    }
    if let Some(kind) = document.marker {
        xml.push_str(match kind {
            ScreenKind::Request => "<anyExt><UnstructuredSS-Request/>",
            ScreenKind::Notify => "<anyExt><UnstructuredSS-Notify/>",
        });
        if let Some(pattern) = document.alerting_pattern {
            let _ = write!(xml, "<alertingPattern>{}</alertingPattern>", pattern.value());
        }
        xml.push_str("</anyExt>");
    }
    xml.push_str("</ussd-data>\r\n");
    xml
}

/// Replaces the characters that XML 1.0 cannot carry unchanged. Every kind of line break, including GSM's
/// page break, becomes a line feed. Any other character that XML forbids becomes U+FFFD.
fn to_xml_chars(text: &str) -> Cow<'_, str> {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\n')) {
        return text.into();
    }
    let replace = |c| match c {
        '\r' | '\u{b}' | '\u{c}' => '\n',
        '\t' | '\n' => c,
        ..' ' | '\u{fffe}' | '\u{ffff}' => char::REPLACEMENT_CHARACTER,
        _ => c,
    };
    text.replace("\r\n", "\n").chars().map(replace).collect()
}
