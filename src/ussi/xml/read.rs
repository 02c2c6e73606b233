//! Reads a USSD body leniently.
//!
//! The reader ignores namespaces and unknown elements, accepts other encodings than UTF-8, and recovers input
//! that the handset failed to escape. It refuses a DTD and deep nesting.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use quick_xml::Reader;
use quick_xml::escape::{resolve_predefined_entity, unescape};
use quick_xml::events::{BytesRef, BytesStart, Event};

use super::document::{Document, MEDIA_TYPE};
use crate::sip::body::{self, Part};
use crate::sip::{Message, Refusal};
use crate::ussd::{Failure, Language, ScreenKind};

/// The deepest nesting of elements that is accepted.
const MAX_DEPTH: usize = 32;
const USSD_STRING: &str = "ussd-string";

/// Why a USSD body cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadError {
    Encoding,
    IllFormed,
    Dtd,
    TooDeep,
    WrongRoot,
}

impl ReadError {
    /// The explanation that is sent with the 400 response.
    pub fn cause(self) -> &'static str {
        match self {
            Self::Encoding => "the USSD body is not valid in its character encoding",
            Self::IllFormed => "the USSD body is not well-formed XML",
            Self::Dtd => "the USSD body has a DTD",
            Self::TooDeep => "the USSD body nests deeper than 32 elements",
            Self::WrongRoot => "the root of the USSD body is not ussd-data",
        }
    }
}

impl Document {
    /// Reads the first USSD part among `parts`. Returns `None` if there is no USSD part, and a 400 refusal if
    /// the part cannot be read.
    pub fn find(parts: &[Part<'_>]) -> Result<Option<Self>, Refusal> {
        let Some(part) = parts.iter().find(|part| part.has_type(MEDIA_TYPE)) else { return Ok(None) };
        match read(part.content, part.charset.as_deref()) {
            Ok(document) => Ok(Some(document)),
            Err(error) => Err(Refusal::new(400, error.cause())),
        }
    }

    /// Reads the USSD part of a message's body, as [`Self::find`] does.
    pub fn in_message(message: &Message) -> Result<Option<Self>, Refusal> {
        Self::find(&body::parts(message)?)
    }
}

/// Reads a document from its bytes. `charset` is the parameter of that name in the part's Content-Type.
pub fn read(content: &[u8], charset: Option<&str>) -> Result<Document, ReadError> {
    let xml = decode(content, charset)?;
    let mut fields = match parse(&xml) {
        Err(ReadError::IllFormed) => parse_unescaped(&xml)?,
        parsed => parsed?,
    };
    let error = match fields.error_code.as_deref().map(str::trim) {
        None | Some("") => None,
        Some("0") if fields.string.is_some() => None,
        Some(code) => Some(Failure::from_error_code(code.parse().unwrap_or(1))),
    };
    let language = fields.language.as_deref().and_then(Language::from_tag);
    let alerting_pattern = fields.alerting_pattern.as_deref().and_then(|pattern| pattern.parse().ok());
    Ok(Document {
        language,
        string: fields.string.take().map(strip_indentation),
        error,
        marker: fields.marker,
        alerting_pattern,
    })
}

/// Decodes the bytes to text. The encoding comes from the byte order mark, or else from the MIME charset, or
/// else from the XML declaration (RFC 7303 3.2). The default is UTF-8.
fn decode<'a>(content: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>, ReadError> {
    // Nearly every handset sends exactly this declaration, so the search for an encoding can be skipped.
    if charset.is_none() && content.starts_with(br#"<?xml version="1.0" encoding="UTF-8"?>"#) {
        return str::from_utf8(content).map(Cow::Borrowed).map_err(|_| ReadError::Encoding);
    }
    let declared = || {
        let declaration = content.trim_ascii_start().strip_prefix(b"<?xml")?.split(|b| *b == b'>').next()?;
        let after_name = &declaration[memchr::memmem::find(declaration, b"encoding")?..];
        Encoding::for_label(after_name.split(|b| matches!(b, b'"' | b'\'')).nth(1)?)
            .map(Encoding::output_encoding)
    };
    let encoding = charset.and_then(|label| Encoding::for_label(label.as_bytes())).or_else(declared);
    match encoding.unwrap_or(UTF_8).decode(content) {
        (xml, _, false) => Ok(xml),
        _ => Err(ReadError::Encoding),
    }
}

/// The raw content of the elements that have been read so far.
#[derive(Default)]
struct Fields {
    language: Option<String>,
    string: Option<String>,
    error_code: Option<String>,
    alerting_pattern: Option<String>,
    marker: Option<ScreenKind>,
}

/// An element whose text is collected in [`Fields`].
#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Language,
    String,
    ErrorCode,
    AlertingPattern,
}

impl Fields {
    fn value_mut(&mut self, field: Field) -> &mut Option<String> {
        match field {
            Field::Language => &mut self.language,
            Field::String => &mut self.string,
            Field::ErrorCode => &mut self.error_code,
            Field::AlertingPattern => &mut self.alerting_pattern,
        }
    }

    /// Handles a start tag at `depth`, where the root has depth 1. Returns the field that the element holds,
    /// or `None` if its text is not needed. A repeated field is an error.
    fn start_element(&mut self, element: &BytesStart<'_>, depth: usize) -> Result<Option<Field>, ReadError> {
        let field = match (depth, element.local_name().as_ref()) {
            (1, "ussd-data") => return Ok(None),
            (1, _) => return Err(ReadError::WrongRoot),
            (2, "language") => Field::Language,
            (2, USSD_STRING) => Field::String,
            (2, "error-code") => Field::ErrorCode,
            (3, "alertingPattern") => Field::AlertingPattern,
            (2 | 3, marker @ ("UnstructuredSS-Request" | "UnstructuredSS-Notify")) => {
                self.marker =
                    Some(if marker.ends_with("Notify") { ScreenKind::Notify } else { ScreenKind::Request });
                return Ok(None);
            }
            (..=MAX_DEPTH, _) => return Ok(None),
            _ => return Err(ReadError::TooDeep),
        };
        // RestComm puts the value in a `value` attribute, and not in the element's text.
        let value = match element.try_get_attribute("value") {
            Ok(Some(attribute)) => unescape(&attribute.value).map_err(|_| ReadError::IllFormed)?.into_owned(),
            _ => String::new(),
        };
        match self.value_mut(field).replace(value) {
            None => Ok(Some(field)),
            Some(_) => Err(ReadError::IllFormed),
        }
    }
}

/// Parses a well-formed document.
fn parse(xml: &str) -> Result<Fields, ReadError> {
    let mut reader = Reader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    let mut fields = Fields::default();
    let mut current_field = None;
    let mut depth = 0;
    let mut roots = 0;
    // Markup inside `<ussd-string>` is something that the subscriber typed, and skipping it would lose part
    // of the input. Such a document counts as ill-formed, so that `parse_unescaped` reads it.
    let mut markup_in_string = false;
    loop {
        let event = reader.read_event().map_err(|_| ReadError::IllFormed)?;
        let text = match &event {
            Event::Text(text) => text.xml10_content(),
            Event::CData(text) => text.xml10_content(),
            Event::GeneralRef(reference) => resolve(reference).ok_or(ReadError::IllFormed)?,
            Event::End(_) => {
                depth -= 1;
                current_field = current_field.filter(|field| depth >= 2 && *field != Field::AlertingPattern);
                continue;
            }
            Event::Eof if depth == 0 && roots == 1 && !markup_in_string => return Ok(fields),
            Event::Eof => return Err(ReadError::IllFormed),
            Event::DocType(_) if current_field != Some(Field::String) => return Err(ReadError::Dtd),
            markup => {
                markup_in_string |= current_field == Some(Field::String);
                if let Event::Start(element) = markup {
                    depth += 1;
                    roots += usize::from(depth == 1);
                    current_field = fields.start_element(element, depth)?.or(current_field);
                }
                continue;
            }
        };
        if let Some(value) = current_field.and_then(|field| fields.value_mut(field).as_mut()) {
            value.push_str(&text);
        }
    }
}

/// Returns the text for a character reference or a predefined entity, or `None` for any other reference.
fn resolve(reference: &BytesRef<'_>) -> Option<Cow<'static, str>> {
    match reference.resolve_char_ref().ok()? {
        Some(c) => Some(c.to_string().into()),
        None => resolve_predefined_entity(reference).map(Cow::Borrowed),
    }
}

/// Parses a document whose string is not escaped, because Android escapes nothing that the subscriber types.
///
/// Everything between the first `<ussd-string>` and the last `</ussd-string>` is taken literally. The rest of
/// the document must be well-formed.
fn parse_unescaped(xml: &str) -> Result<Fields, ReadError> {
    let start = xml.find("<ussd-string").and_then(|tag| Some(tag + xml[tag..].find('>')? + 1));
    let (Some(start), Some(end)) = (start, xml.rfind("</ussd-string>")) else {
        return Err(ReadError::IllFormed);
    };
    let typed = xml.get(start..end).ok_or(ReadError::IllFormed)?;
    let fields = parse(&[&xml[..start], &xml[end..]].concat())?;
    Ok(Fields { string: Some(typed.replace("\r\n", "\n")), ..fields })
}

/// Removes the white space at either end of a string, if that white space includes a line break.
///
/// The examples in TS 24.390 annex A indent the text on lines of its own. White space without a line break is
/// taken to be part of the text.
fn strip_indentation(string: String) -> String {
    let mut text = string.as_str();
    let has_line_break = |space: &str| space.contains(['\n', '\r']);
    if has_line_break(&text[..text.len() - text.trim_ascii_start().len()]) {
        text = text.trim_ascii_start();
    }
    if has_line_break(&text[text.trim_ascii_end().len()..]) {
        text = text.trim_ascii_end();
    }
    if text.len() == string.len() { string } else { text.to_owned() }
}
