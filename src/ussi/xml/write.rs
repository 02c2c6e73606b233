//! Writes only what handsets read correctly: no namespace, CDATA, padding or numeric references.

use std::borrow::Cow;
use std::fmt::Write;

use super::Document;
use crate::ussd::ScreenKind;

pub fn write(document: &Document) -> String {
    let mut xml = String::with_capacity(160 + document.string.as_ref().map_or(0, String::len));
    xml.push_str("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<ussd-data>");
    if let Some(language) = &document.language {
        xml.extend(["<language>", language.as_str(), "</language>"]);
    }
    if let Some(string) = &document.string {
        xml.extend(["<ussd-string>", &quick_xml::escape::escape(carriable(string)), "</ussd-string>"]);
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

/// Every kind of line break becomes a line feed, GSM's page break among them, and whatever else
/// XML 1.0 forbids becomes U+FFFD.
fn carriable(text: &str) -> Cow<'_, str> {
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
