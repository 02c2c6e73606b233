//! Masks the XML that describes a registration: `reginfo` (RFC 3680) and `ims-3gpp` (TS 24.229 7.6).
//!
//! Known elements and attributes are kept. Comments and processing instructions are left out, and namespaces
//! are too, because ussid's reader ignores them.

use quick_xml::Reader;
use quick_xml::escape::{escape, partial_escape, unescape};
use quick_xml::events::{BytesStart, Event};

use super::names::SubscriberNames;
use super::vocabulary::{Form, Words, parameter_form};
use crate::ussd::typed::MASK;

const ELEMENTS: Words = Words(
    "reginfo registration contact uri unknown-param display-name pub-gruu temp-gruu ims-3gpp service-info",
);
/// The attributes that are kept, apart from the `name` of a parameter.
const ATTRIBUTES: [(Form, Words); 4] = [
    (Form::Number, Words("version expires q cseq duration-registered retry-after first-cseq")),
    (Form::Keyword, Words("state event")),
    (Form::Identifier, Words("id callid")),
    (Form::Uri, Words("aor uri")),
];

/// Returns the masked form of a document, or `None` if it is empty, is malformed or has a DTD.
pub fn mask(xml: &str, names: &mut SubscriberNames<'_>) -> Option<String> {
    let mut reader = Reader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    let mut masked = String::new();
    loop {
        match reader.read_event().ok()? {
            Event::Start(element) => {
                let local_name = element.local_name();
                let name = ELEMENTS.mask(local_name.as_ref());
                let (attributes, parameter) = mask_attributes(&element, names)?;
                masked.extend(["<", name, if name == MASK { "" } else { &attributes }, ">"]);
                let form = match name {
                    "uri" => Form::Uri,
                    "service-info" => Form::Identifier,
                    "unknown-param" => parameter.unwrap_or(Form::Hidden),
                    _ => continue,
                };
                let text = unescape(&reader.read_text(element.name()).ok()?).ok()?.trim().to_owned();
                if !text.is_empty() {
                    masked += &partial_escape(names.mask_value(form, &text));
                }
                masked.extend(["</", name, ">"]);
            }
            Event::End(element) => masked.extend(["</", ELEMENTS.mask(element.local_name().as_ref()), ">"]),
            Event::Text(text) if text.xml10_content().trim().is_empty() => masked += &text.xml10_content(),
            Event::Text(_) | Event::CData(_) | Event::GeneralRef(_) => {
                if !masked.ends_with(MASK) {
                    masked += MASK;
                }
            }
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) | Event::Empty(_) => {}
            Event::DocType(_) => return None,
            Event::Eof => return Some(masked.trim_start().to_owned()).filter(|masked| !masked.is_empty()),
        }
    }
}

/// Returns an element's masked attributes as XML, and the form of the parameter that its `name` attribute
/// names. Returns `None` if an attribute is malformed.
fn mask_attributes(
    element: &BytesStart<'_>,
    names: &mut SubscriberNames<'_>,
) -> Option<(String, Option<Form>)> {
    let mut masked = String::new();
    let mut parameter = None;
    for attribute in element.attributes() {
        let attribute = attribute.ok()?;
        let name: &str = attribute.key.as_ref();
        let value = unescape(&attribute.value).ok()?;
        let value = if name == "name" {
            parameter = parameter_form(&value);
            if parameter.is_some() { &value } else { MASK }.to_owned()
        } else if let Some((form, _)) = ATTRIBUTES.iter().find(|(_, known)| known.has(name)) {
            names.mask_value(*form, &value)
        } else {
            continue;
        };
        masked.extend([" ", name, "=\"", &escape(&value), "\""]);
    }
    Some((masked, parameter))
}
