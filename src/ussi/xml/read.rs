use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use quick_xml::Reader;
use quick_xml::escape::{resolve_predefined_entity, unescape};
use quick_xml::events::{BytesRef, BytesStart, Event};

use super::Document;
use crate::ussd::{Failure, Language, ScreenKind};

const MAX_DEPTH: usize = 32;
const STRING: &str = "ussd-string";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Encoding,
    IllFormed,
    Dtd,
    TooDeep,
    WrongRoot,
}

impl Fault {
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

pub fn read(content: &[u8], charset: Option<&str>) -> Result<Document, Fault> {
    let xml = decode(content, charset)?;
    let mut fields = match parse(&xml) {
        Err(Fault::IllFormed) => recover(&xml)?,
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

/// By byte order mark, else the MIME charset, else the declaration (RFC 7303 3.2).
fn decode<'a>(content: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>, Fault> {
    // What nearly every handset sends, which needs no search for its encoding.
    if charset.is_none() && content.starts_with(br#"<?xml version="1.0" encoding="UTF-8"?>"#) {
        return str::from_utf8(content).map(Cow::Borrowed).map_err(|_| Fault::Encoding);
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
        _ => Err(Fault::Encoding),
    }
}

#[derive(Default)]
struct Fields {
    language: Option<String>,
    string: Option<String>,
    error_code: Option<String>,
    alerting_pattern: Option<String>,
    marker: Option<ScreenKind>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Language,
    String,
    ErrorCode,
    AlertingPattern,
}

impl Fields {
    fn slot(&mut self, field: Field) -> &mut Option<String> {
        match field {
            Field::Language => &mut self.language,
            Field::String => &mut self.string,
            Field::ErrorCode => &mut self.error_code,
            Field::AlertingPattern => &mut self.alerting_pattern,
        }
    }

    /// The field that this element starts, if it is one.
    fn open(&mut self, element: &BytesStart<'_>, depth: usize) -> Result<Option<Field>, Fault> {
        let field = match (depth, element.local_name().as_ref()) {
            (1, "ussd-data") => return Ok(None),
            (1, _) => return Err(Fault::WrongRoot),
            (2, "language") => Field::Language,
            (2, STRING) => Field::String,
            (2, "error-code") => Field::ErrorCode,
            (3, "alertingPattern") => Field::AlertingPattern,
            (2 | 3, marker @ ("UnstructuredSS-Request" | "UnstructuredSS-Notify")) => {
                self.marker =
                    Some(if marker.ends_with("Notify") { ScreenKind::Notify } else { ScreenKind::Request });
                return Ok(None);
            }
            (..=MAX_DEPTH, _) => return Ok(None),
            _ => return Err(Fault::TooDeep),
        };
        // RestComm puts values in an attribute.
        let value = match element.try_get_attribute("value") {
            Ok(Some(attribute)) => unescape(&attribute.value).map_err(|_| Fault::IllFormed)?.into_owned(),
            _ => String::new(),
        };
        match self.slot(field).replace(value) {
            None => Ok(Some(field)),
            Some(_) => Err(Fault::IllFormed),
        }
    }
}

fn parse(xml: &str) -> Result<Fields, Fault> {
    let mut reader = Reader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    let (mut fields, mut open, mut depth, mut roots) = (Fields::default(), None, 0, 0);
    // Markup inside the string was typed, and skipping it would lose part of the input.
    let mut markup_in_string = false;
    loop {
        let event = reader.read_event().map_err(|_| Fault::IllFormed)?;
        let text = match &event {
            Event::Text(text) => text.xml10_content(),
            Event::CData(text) => text.xml10_content(),
            Event::GeneralRef(reference) => resolve(reference).ok_or(Fault::IllFormed)?,
            Event::End(_) => {
                depth -= 1;
                open = open.filter(|field| depth >= 2 && *field != Field::AlertingPattern);
                continue;
            }
            Event::Eof if depth == 0 && roots == 1 && !markup_in_string => return Ok(fields),
            Event::Eof => return Err(Fault::IllFormed),
            Event::DocType(_) if open != Some(Field::String) => return Err(Fault::Dtd),
            markup => {
                markup_in_string |= open == Some(Field::String);
                if let Event::Start(element) = markup {
                    depth += 1;
                    roots += usize::from(depth == 1);
                    open = fields.open(element, depth)?.or(open);
                }
                continue;
            }
        };
        if let Some(value) = open.and_then(|field| fields.slot(field).as_mut()) {
            value.push_str(&text);
        }
    }
}

fn resolve(reference: &BytesRef<'_>) -> Option<Cow<'static, str>> {
    match reference.resolve_char_ref().ok()? {
        Some(c) => Some(c.to_string().into()),
        None => resolve_predefined_entity(reference).map(Cow::Borrowed),
    }
}

/// Android escapes nothing that is typed. So all between the outermost tags is taken literally,
/// and the document must be sound without it.
fn recover(xml: &str) -> Result<Fields, Fault> {
    let start = xml.find("<ussd-string").and_then(|tag| Some(tag + xml[tag..].find('>')? + 1));
    let (Some(start), Some(end)) = (start, xml.rfind("</ussd-string>")) else { return Err(Fault::IllFormed) };
    let typed = xml.get(start..end).ok_or(Fault::IllFormed)?;
    let fields = parse(&[&xml[..start], &xml[end..]].concat())?;
    Ok(Fields { string: Some(typed.replace("\r\n", "\n")), ..fields })
}

/// Annex A indents text on lines of its own. White space without a line break was meant.
fn strip_indentation(string: String) -> String {
    let mut text = string.as_str();
    let breaks = |space: &str| space.contains(['\n', '\r']);
    if breaks(&text[..text.len() - text.trim_ascii_start().len()]) {
        text = text.trim_ascii_start();
    }
    if breaks(&text[text.trim_ascii_end().len()..]) {
        text = text.trim_ascii_end();
    }
    if text.len() == string.len() { string } else { text.to_owned() }
}
