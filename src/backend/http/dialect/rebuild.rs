//! Writes a reply that has given values where a dialect looks for them, and nothing else. A masked trace has such a
//! reply in place of the application's, which may hold an input anywhere.

use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderValue};
use serde_json::Value;

use super::extractor::{Extractor, Source};
use super::template::escape_xml;
use crate::backend::http::client::Reply;

/// The highest index of a JSON array that is written as one. A higher one becomes a member's name.
const MAX_INDEX: usize = 16;

#[derive(Default)]
struct Element<'a> {
    name: &'a str,
    condition: Option<&'a (String, String)>,
    text: String,
    children: Vec<Element<'a>>,
}

impl<'a> Element<'a> {
    /// Returns the child for this step of a path, which is added if it is missing.
    fn child(&mut self, (name, condition): (&'a str, Option<&'a (String, String)>)) -> &mut Self {
        let found = self.children.iter().position(|child| child.name == name && child.condition == condition);
        let index = found.unwrap_or_else(|| {
            self.children.push(Self { name, condition, ..Self::default() });
            self.children.len() - 1
        });
        &mut self.children[index]
    }

    fn write(&self) -> Option<String> {
        let mut content = escape_xml(&self.text)?.into_owned();
        if let Some((name, text)) = self.condition {
            content += &format!("<{name}>{}</{name}>", escape_xml(text)?);
        }
        for child in &self.children {
            content += &child.write()?;
        }
        Some(format!("<{0}>{content}</{0}>", self.name))
    }
}

/// Returns the member that a JSON pointer's token names, which is added if it is missing.
fn member<'a>(parent: &'a mut Value, token: &str) -> Option<&'a mut Value> {
    let index = token.parse::<usize>().ok().filter(|index| *index <= MAX_INDEX && !parent.is_object());
    if parent.is_null() {
        *parent = if index.is_some() { Value::Array(Vec::new()) } else { Value::Object(Default::default()) };
    }
    let Some(index) = index else { return Some(parent.as_object_mut()?.entry(token).or_insert(Value::Null)) };
    let members = parent.as_array_mut()?;
    members.resize(members.len().max(index + 1), Value::Null);
    members.get_mut(index)
}

/// Puts each value at its extractor's source. Values for the whole body are joined by spaces, as in `CON text`. A
/// regular expression cannot be run backwards, so the caller must check that the result reads as it should.
pub fn rebuild<'a>(values: impl Iterator<Item = (&'a Extractor, &'a str)>) -> Option<Reply> {
    let mut headers = HeaderMap::new();
    let mut words = Vec::new();
    let mut json = Value::Null;
    let mut root = Element { name: "reply", ..Element::default() };
    for (extractor, value) in values {
        match &extractor.source {
            Source::Body => words.push(value),
            Source::Json(tokens) => {
                *tokens.iter().try_fold(&mut json, |parent, token| member(parent, token))? = value.into();
            }
            Source::Xml(path) => value.clone_into(&mut path.steps().fold(&mut root, Element::child).text),
            Source::Header(name) => drop(headers.insert(name, value.parse().ok()?)),
        }
    }
    let (content_type, text) = match &root.children[..] {
        [] if json.is_null() => ("text/plain; charset=utf-8", words.join(" ")),
        [] => ("application/json", json.to_string()),
        [only] => ("text/xml; charset=utf-8", only.write()?),
        [..] => ("text/xml; charset=utf-8", root.write()?),
    };
    headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(content_type));
    Some(Reply { text, is_malformed: false, headers })
}
