//! Finds one value in an application's reply.

use std::cell::OnceCell;

use regex_lite::Regex;
use reqwest::header::HeaderName;

use super::xml::XmlPath;
use crate::backend::http::client::Reply;
use crate::util::toml::{SettingError, Value};

const SOURCES: [&str; 3] = ["json", "xml", "header"];
const PATTERNS: [&str; 2] = ["regex", "after"];
/// The most bytes in a compiled regular expression, which bounds the time that a search takes.
const MAX_REGEX_SIZE: usize = 32 * 1024;

/// A reply, with its body as JSON once an extractor has needed that.
pub struct ParsedReply<'a> {
    reply: &'a Reply,
    json: OnceCell<Option<serde_json::Value>>,
}

impl<'a> ParsedReply<'a> {
    pub fn new(reply: &'a Reply) -> Self {
        Self { reply, json: OnceCell::new() }
    }

    /// Whether an extractor has needed JSON, and the body is not JSON.
    pub fn lacks_json(&self) -> bool {
        matches!(self.json.get(), Some(None))
    }

    fn json(&self) -> Option<&serde_json::Value> {
        let text = &self.reply.text;
        let parse =
            || serde_json::from_str(text).or_else(|_| serde_json::from_str(&escape_line_breaks(text))).ok();
        self.json.get_or_init(parse).as_ref()
    }
}

/// Escapes the line breaks and tabs inside JSON strings, which applications that write JSON by hand leave raw.
fn escape_line_breaks(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    let mut is_in_string = false;
    let mut follows_backslash = false;
    for c in json.chars() {
        match c {
            '\n' if is_in_string => escaped.push_str("\\n"),
            '\r' if is_in_string => escaped.push_str("\\r"),
            '\t' if is_in_string => escaped.push_str("\\t"),
            _ => escaped.push(c),
        }
        is_in_string ^= c == '"' && !follows_backslash;
        follows_backslash = c == '\\' && !follows_backslash;
    }
    escaped
}

/// Follows a JSON pointer's tokens (RFC 6901). A name that is not found is tried again in any letter case, because
/// frameworks change the case of names as they write them.
fn follow(json: &serde_json::Value, tokens: &[String]) -> Option<String> {
    let found = tokens.iter().try_fold(json, |json, token| match json.as_object() {
        Some(object) => object.get(token).or_else(|| {
            object.iter().find(|(name, _)| name.eq_ignore_ascii_case(token)).map(|(_, value)| value)
        }),
        None => json.get(token.parse::<usize>().ok()?),
    })?;
    match found {
        serde_json::Value::String(text) => Some(text.clone()),
        serde_json::Value::Bool(_) | serde_json::Value::Number(_) => Some(found.to_string()),
        serde_json::Value::Null | serde_json::Value::Array(_) | serde_json::Value::Object(_) => None,
    }
}

pub enum Source {
    Body,
    Json(Vec<String>),
    Xml(XmlPath),
    Header(HeaderName),
}

/// Which part of the source is the value.
pub enum Part {
    Whole,
    /// The first group of the first match, or the whole match if there is no group.
    Match(Regex),
    /// Whatever follows the first match.
    After(Regex),
}

pub struct Extractor {
    pub source: Source,
    pub part: Part,
    /// What it looks for, in the words of the file, for the operator.
    pub description: String,
}

fn read_regex(value: &Value<'_>) -> Result<Regex, SettingError> {
    let regex = regex_lite::RegexBuilder::new(value.string()?).size_limit(MAX_REGEX_SIZE).build();
    regex.map_err(|error| value.error(format_args!("correct this regular expression: {error}")))
}

fn read_pointer(value: &Value<'_>) -> Result<Vec<String>, SettingError> {
    let tokens = value.string()?.strip_prefix('/');
    let tokens = tokens
        .ok_or_else(|| value.error("write a JSON pointer, which starts with /, such as \"/message\""))?;
    Ok(tokens.split('/').map(|token| token.replace("~1", "/").replace("~0", "~")).collect())
}

impl Extractor {
    /// Reads `"body"`, or a table with at most one source and at most one pattern.
    pub fn read(value: &Value<'_>) -> Result<Self, SettingError> {
        if value.string().is_ok_and(|text| text == "body") {
            return Ok(Self { source: Source::Body, part: Part::Whole, description: "body".to_owned() });
        }
        let usage = || {
            value.error("write \"body\", or a table such as { json = \"/message\" }. It takes one of json, xml and header, one of regex and after, or one of each")
        };
        value.unchecked_section().map_err(|_| usage())?;
        let section = value.section(&[&SOURCES[..], &PATTERNS].concat())?;
        let count = |keys: &[&str]| keys.iter().filter(|key| section.get(key).is_some()).count();
        if count(&SOURCES) > 1 || count(&PATTERNS) > 1 || section.entries().next().is_none() {
            return Err(usage());
        }
        let read_header = |value: &Value<'_>| {
            value.string()?.parse().map_err(|_| value.error("write the name of an HTTP header"))
        };
        let source = (section.optional("json", read_pointer)?.map(Source::Json))
            .or(section.optional("xml", Value::parse)?.map(Source::Xml))
            .or(section.optional("header", read_header)?.map(Source::Header));
        let part = (section.optional("regex", read_regex)?.map(Part::Match))
            .or(section.optional("after", read_regex)?.map(Part::After));
        let words: Vec<String> = section
            .entries()
            .map(|(key, value)| format!("{key} {}", value.string().unwrap_or_default()))
            .collect();
        Ok(Self {
            source: source.unwrap_or(Source::Body),
            part: part.unwrap_or(Part::Whole),
            description: words.join(", "),
        })
    }

    pub fn find(&self, parsed: &ParsedReply<'_>) -> Option<String> {
        let whole = match &self.source {
            Source::Body => parsed.reply.text.trim_matches(['\r', '\n']).to_owned(),
            Source::Json(tokens) => follow(parsed.json()?, tokens)?,
            Source::Xml(path) => path.find(&parsed.reply.text)?,
            Source::Header(name) => {
                String::from_utf8_lossy(parsed.reply.headers.get(name)?.as_bytes()).into_owned()
            }
        };
        match &self.part {
            Part::Whole => Some(whole),
            Part::Match(regex) => {
                Some(regex.captures(&whole)?.get(usize::from(regex.captures_len() > 1))?.as_str().to_owned())
            }
            Part::After(regex) => Some(whole[regex.find(&whole)?.end()..].to_owned()),
        }
    }
}
