//! Reads a dialect file. Every template is compiled and tried out, so that `ussid check` finds its mistakes.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use minijinja::ErrorKind;
use reqwest::Method;
use reqwest::header::HeaderName;
use toml::de::{DeTable, DeValue};

use super::definition::Definition;
use super::reply::{self, ReplyFormat};
use super::request::{Body, Fields, Json, RequestTemplate};
use super::template::{Place, Template, Templates};
use super::variables::{self, Event};
use crate::util::toml::source::Error;
use crate::util::toml::{Section, SettingError, Value, suggest};

const SECTIONS: &[&str] = &["settings", "dial", "answer", "acknowledged", "release", "timeout", "reply"];
const REQUEST_KEYS: &[&str] = &["method", "path", "query", "headers", "form", "json", "xml", "inherit"];
/// The headers that decide where a request goes and where it ends.
const RESERVED_HEADERS: [&str; 4] = ["host", "content-length", "transfer-encoding", "connection"];
/// The functions that minijinja provides.
const FUNCTIONS: [&str; 3] = ["range", "dict", "namespace"];

/// Reads the dialect in `text`. The file at `path` is not read: errors name it.
pub fn read(path: &Path, text: &str) -> Result<Definition, Error> {
    let syntax_error = |error: toml::de::Error| {
        SettingError::syntax(text, error.span().unwrap_or_default(), error.message())
    };
    let definition = DeTable::parse(text)
        .map_err(syntax_error)
        .and_then(|root| read_sections(&Section::root(root.get_ref(), SECTIONS)?, text));
    definition.map_err(|error| Error::at(path, text, error))
}

fn read_sections(root: &Section<'_>, text: &str) -> Result<Definition, SettingError> {
    let settings = root.unchecked_section("settings")?;
    let defaults: BTreeMap<String, String> = settings
        .entries()
        .map(|(name, value)| Ok((name.to_owned(), value.parse()?)))
        .collect::<Result<_, SettingError>>()?;
    let required = |name| {
        root.get(name).ok_or_else(|| root.error(name, format_args!("missing: add a [{name}] section")))
    };
    required("dial")?;
    let reply_section = required("reply")?.section(reply::KEYS)?;
    let reply = ReplyFormat::read(&reply_section)?;
    let mut reader = Reader {
        text,
        templates: Templates::default(),
        settings: defaults.clone().into(),
        setting_names: defaults.keys().cloned().collect(),
        carried_names: reply.carry.iter().map(|(name, _)| name.clone()).collect(),
        event: Event::Dial,
        needs_msisdn: false,
    };
    let dial = reader.request(root, Event::Dial, &RequestTemplate::default())?.unwrap_or_default();
    let answer = reader.request(root, Event::Answer, &dial)?.unwrap_or_else(|| dial.clone());
    let acknowledged = reader.request(root, Event::Acknowledged, &answer)?;
    let release = reader.request(root, Event::Release, &dial)?;
    let timeout =
        reader.request(root, Event::Timeout, release.as_ref().unwrap_or(&dial))?.or_else(|| release.clone());
    // To send [answer] again without an answer could make the application repeat a payment.
    if reply.can_notify() && acknowledged.is_none() {
        let remedy = "add an [acknowledged] section with the request that follows a notification, or list the value under `final`";
        return Err(reply_section.error("notify", remedy));
    }
    let requests = [
        (Event::Dial, Some(dial)),
        (Event::Answer, Some(answer)),
        (Event::Acknowledged, acknowledged),
        (Event::Release, release),
        (Event::Timeout, timeout),
    ];
    let Reader { templates, settings, carried_names, needs_msisdn, .. } = reader;
    let requests = requests.into_iter().filter_map(|(event, request)| Some((event, request?))).collect();
    Ok(Definition { templates, requests, reply, defaults, settings, carried_names, needs_msisdn })
}

/// Adds `own` to `fields`. A field that both have keeps its position, and takes the value in `own`.
fn merge<K: PartialEq, T>(fields: &mut Vec<(K, T)>, own: Vec<(K, T)>) {
    for (name, value) in own {
        match fields.iter_mut().find(|(known, _)| *known == name) {
            Some((_, inherited)) => *inherited = value,
            None => fields.push((name, value)),
        }
    }
}

/// Reads the requests of one file.
struct Reader<'a> {
    /// The whole file.
    text: &'a str,
    templates: Templates,
    settings: minijinja::Value,
    setting_names: Vec<String>,
    carried_names: Arc<[String]>,
    /// The event whose request is being read.
    event: Event,
    needs_msisdn: bool,
}

impl Reader<'_> {
    /// Reads the section of `event`, which changes what it inherits from `parent`. Returns `None` if there is no
    /// such section.
    fn request(
        &mut self,
        root: &Section<'_>,
        event: Event,
        parent: &RequestTemplate,
    ) -> Result<Option<RequestTemplate>, SettingError> {
        let Some(section) = root.optional(event.name(), |value| value.section(REQUEST_KEYS))? else {
            return Ok(None);
        };
        self.event = event;
        let inherits = section.optional("inherit", Value::boolean)?.unwrap_or(true);
        let mut request = if inherits { parent.clone() } else { RequestTemplate::default() };
        let methods = ["GET", "POST", "PUT", "PATCH", "DELETE"].map(|name| (name, name));
        if let Some(name) = section.optional("method", |value| value.choice(&methods))? {
            request.method = name.parse().unwrap_or_default();
        }
        if let Some(value) = section.get("path") {
            let path = value.string()?;
            if !path.starts_with('/') || path.split("{{").next().is_some_and(|start| start.contains('?')) {
                return Err(value.error(
                    "write what follows the path of `url`, such as \"/start\". Parameters go in `query`",
                ));
            }
            request.path = Some(self.template(Place::Path, &value)?);
        }
        merge(&mut request.query, self.fields(&section.unchecked_section("query")?)?);
        merge(&mut request.headers, self.headers(&section.unchecked_section("headers")?)?);
        let mut bodies = ["form", "json", "xml"].into_iter().filter_map(|key| Some((key, section.get(key)?)));
        if let Some((key, value)) = bodies.next() {
            request.body = self.body(key, &value, std::mem::take(&mut request.body))?;
        }
        if let Some((_, second)) = bodies.next() {
            return Err(second.error("a request has one body: keep one of form, json and xml"));
        }
        if request.method == Method::GET && !matches!(request.body, Body::None) {
            return Err(section.error("method", "a GET has no body: put its fields in `query`, or set inherit = false if the body is inherited"));
        }
        Ok(Some(request))
    }

    fn body(&mut self, key: &str, value: &Value<'_>, inherited: Body) -> Result<Body, SettingError> {
        match key {
            "form" => {
                let mut fields = if let Body::Form(fields) = inherited { fields } else { Vec::new() };
                merge(&mut fields, self.fields(&value.unchecked_section()?)?);
                Ok(Body::Form(fields))
            }
            "json" => {
                let mut fields = if let Body::Json(fields) = inherited { fields } else { Vec::new() };
                merge(&mut fields, self.json_fields(value)?);
                Ok(Body::Json(fields))
            }
            _ if value.string()?.contains("<![CDATA[") => {
                Err(value.error("leave out CDATA, because ussid escapes each value itself"))
            }
            _ => Ok(Body::Xml(self.template(Place::Xml, value)?)),
        }
    }

    fn fields(&mut self, section: &Section<'_>) -> Result<Fields<Template>, SettingError> {
        section
            .entries()
            .map(|(name, value)| Ok((name.to_owned(), self.template(Place::Field, &value)?)))
            .collect()
    }

    fn headers(&mut self, section: &Section<'_>) -> Result<Vec<(HeaderName, Template)>, SettingError> {
        let header = |(name, value): (&str, Value<'_>)| {
            let name =
                HeaderName::try_from(name).ok().filter(|name| !RESERVED_HEADERS.contains(&name.as_str()));
            let is_plain =
                value.string().ok().is_none_or(|text| !text.contains(|c: char| c.is_ascii_control()));
            let name = name
                .filter(|_| is_plain)
                .ok_or_else(|| value.error("this name or value cannot stand in an HTTP header"))?;
            Ok((name, self.template(Place::Header, &value)?))
        };
        section.entries().map(header).collect()
    }

    fn json_fields(&mut self, value: &Value<'_>) -> Result<Fields<Json>, SettingError> {
        value
            .unchecked_section()?
            .entries()
            .map(|(name, value)| Ok((name.to_owned(), self.json(&value)?)))
            .collect()
    }

    fn json(&mut self, value: &Value<'_>) -> Result<Json, SettingError> {
        Ok(match value.raw() {
            DeValue::Table(_) => Json::Object(self.json_fields(value)?),
            DeValue::Array(_) => {
                Json::Array(value.members().iter().map(|member| self.json(member)).collect::<Result<_, _>>()?)
            }
            DeValue::Boolean(flag) => Json::Literal(flag.to_string()),
            DeValue::Integer(_) => Json::Literal(value.parse()?),
            DeValue::Float(number) => {
                let number = number.as_str().parse().ok().and_then(serde_json::Number::from_f64);
                Json::Literal(number.ok_or_else(|| value.error("JSON has no such number"))?.to_string())
            }
            DeValue::String(_) | DeValue::Datetime(_) => Json::Template(self.template(Place::Field, value)?),
        })
    }

    /// Compiles a template, checks the names that it uses, and renders it once.
    fn template(&mut self, place: Place, value: &Value<'_>) -> Result<Template, SettingError> {
        let source = match value.raw() {
            DeValue::Integer(_) => value.parse()?,
            DeValue::Boolean(flag) => flag.to_string(),
            _ => value.string()?.to_owned(),
        };
        let (template, names) =
            self.templates.compile(place, &source).map_err(|error| self.template_error(value, &error))?;
        let mut names = Vec::from_iter(names);
        names.sort();
        for name in names {
            if let Some(remedy) = self.remedy_for(&name) {
                let line = source.lines().position(|line| line.contains(&name) && line.contains('{'));
                return Err(self.error_on_line(value, line.unwrap_or(0), remedy));
            }
            self.needs_msisdn |= matches!(name.as_str(), "msisdn" | "e164");
        }
        let context = variables::sample(self.event).into_context(&self.settings, &self.carried_names);
        self.templates.render(&template, &context).map_err(|error| self.template_error(value, &error))?;
        Ok(template)
    }

    /// Says what to write in place of a variable's name. Returns `None` if the name is right.
    fn remedy_for(&self, name: &str) -> Option<String> {
        let (first, member) = name.split_once('.').unwrap_or((name, ""));
        let (table, known) = match first {
            "settings" => ("[settings]", &self.setting_names[..]),
            "carried" => ("[reply.carry]", &self.carried_names[..]),
            _ if variables::NAMES.contains(&first) || FUNCTIONS.contains(&first) => return None,
            _ => {
                return Some(suggest(
                    &format!("there is no variable `{first}`"),
                    first,
                    variables::NAMES.iter().copied(),
                ));
            }
        };
        let is_known = member.is_empty() || known.iter().any(|known| known == member);
        (!is_known)
            .then(|| suggest(&format!("{table} has no `{member}`"), member, known.iter().map(String::as_str)))
    }

    fn template_error(&self, value: &Value<'_>, error: &minijinja::Error) -> SettingError {
        let problem = error.detail().map_or(error.kind().to_string(), str::to_owned);
        let remedy = match error.kind() {
            ErrorKind::SyntaxError => {
                "write each value as in {{ msisdn }}, and close each {% if %} with {% endif %}"
            }
            ErrorKind::UnknownFilter => {
                "use a filter such as upper, replace or int. ussid escapes each value itself"
            }
            ErrorKind::OutOfFuel | ErrorKind::WriteFailure => {
                "keep a template to 10,000 instructions and 64 KiB"
            }
            _ => "correct the expression",
        };
        self.error_on_line(value, error.line().unwrap_or(1).saturating_sub(1), format!("{problem}: {remedy}"))
    }

    /// Makes an error that points to one line of a string, counted from 0.
    fn error_on_line(&self, value: &Value<'_>, line: usize, remedy: String) -> SettingError {
        let mut error = value.error(remedy);
        let written = &self.text[error.offset..];
        if let Some(body) = ["'''", "\"\"\""].iter().find_map(|quotes| written.strip_prefix(quotes)) {
            // TOML drops a line break that follows the opening quotes.
            let lines = line + usize::from(body.starts_with('\n'));
            error.offset += written.split_inclusive('\n').take(lines).map(str::len).sum::<usize>();
        }
        error
    }
}
