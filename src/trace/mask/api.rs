//! Masks a call to the API. A member of a JSON body is kept if its name is known and its value has the form
//! that the API gives it. Any other name or value becomes a placeholder.

use serde_json::{Map, Value};
use uuid::Uuid;

use super::sip::SubscriberNames;
use super::strings::Strings;
use crate::trace::payload::Author;
use crate::ussd::Language;
use crate::ussd::typed::MASK;

const REQUEST_MEMBERS: [&str; 7] =
    ["to", "kind", "text", "language", "alerting_pattern", "keep_open", "access"];
const RESPONSE_MEMBERS: [&str; 13] = [
    "id",
    "outcome",
    "text",
    "open",
    "title",
    "status",
    "code",
    "detail",
    "field",
    "error_code",
    "sip_status",
    "map_error",
    "access",
];

/// Keeps the fixed segments of a path and the dialogue's ID.
pub fn mask_path(path: &str) -> String {
    let is_safe = |segment: &str| {
        ["", "v1", "dialogues", "messages"].contains(&segment) || Uuid::try_parse(segment).is_ok()
    };
    path.split('/').map(|segment| if is_safe(segment) { segment } else { MASK }).collect::<Vec<_>>().join("/")
}

/// Rebuilds a body from the members in `known`. `mask` returns the value to keep for such a member, if any.
fn rebuild(body: &Value, known: &[&str], mut mask: impl FnMut(&str, &Value) -> Option<Value>) -> Value {
    let Some(members) = body.as_object() else {
        return if body.is_null() { Value::Null } else { MASK.into() };
    };
    let mut rebuilt = Map::new();
    for (name, value) in members {
        if !known.contains(&&**name) {
            rebuilt.insert(MASK.to_owned(), MASK.into());
        } else if value.is_null() || value.is_boolean() {
            rebuilt.insert(name.clone(), value.clone());
        } else {
            rebuilt.insert(name.clone(), mask(name, value).unwrap_or(MASK.into()));
        }
    }
    rebuilt.into()
}

/// Masks the body of a request, which an application wrote.
pub fn mask_request(body: &Value, names: &mut SubscriberNames<'_>, strings: &mut Strings) -> Value {
    let is_in_number = |c: char| c.is_ascii_digit() || "+-.() ".contains(c);
    rebuild(body, &REQUEST_MEMBERS, |name, value| match (name, value.as_str()) {
        ("to", Some(number)) if number.chars().all(is_in_number) => Some(value.clone()),
        ("to", Some(uri)) => Some(names.mask_identity(uri.trim().trim_matches(['<', '>'])).into()),
        ("kind", Some("request" | "notify")) | ("access", Some("ims" | "cs")) => Some(value.clone()),
        ("text", Some(text)) => Some(strings.mask(Author::Application, text).into()),
        ("language", Some(tag)) => Some(Language::from_tag(tag)?.as_str().into()),
        ("alerting_pattern", None) => value.as_u64().filter(|pattern| *pattern < 10).map(Value::from),
        _ => None,
    })
}

/// Masks the body of a response, which the server wrote.
pub fn mask_response(body: &Value, strings: &mut Strings) -> Value {
    rebuild(body, &RESPONSE_MEMBERS, |name, value| match (name, value.as_str()) {
        ("text", Some(text)) => Some(strings.mask(Author::Answerer, text).into()),
        ("id" | "outcome" | "title" | "code" | "access" | "map_error", Some(_)) => Some(value.clone()),
        ("status" | "error_code" | "sip_status" | "map_error", None) => value.as_u64().map(Value::from),
        // The explanation of an invalid request may quote that request.
        ("detail", Some(_)) if body["code"] != "invalid" => Some(value.clone()),
        ("field", Some(field)) if REQUEST_MEMBERS.contains(&field) => Some(value.clone()),
        _ => None,
    })
}
