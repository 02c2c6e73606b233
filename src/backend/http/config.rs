//! Reads the keys of an `http` back end.

use std::path::Path;
use std::sync::Arc;

use reqwest::Url;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};

use super::client::Client;
use super::dialect::{self, Definition};
use super::settings::{Dialect, Settings};
use super::traced::Credentials;
use crate::backend::{BackendConfig, LateFinal};
use crate::util::toml::{Section, SettingError, Value, source};

/// The keys of an `http` back end, in all dialects.
pub const KEYS: &[&str] =
    &["dialect", "url", "headers", "ca", "events_url", "network_code", "network_id", "secret", "settings"];

/// Each built-in dialect's name, and the keys that only that dialect takes.
const DIALECTS: [(&str, &[&str]); 3] = [
    ("africastalking", &["events_url", "network_code"]),
    ("restcomm", &["network_id"]),
    ("json", &["secret"]),
];

/// Reads the section and builds the HTTP client, which does not connect yet.
pub fn read(config: &BackendConfig<'_>) -> Result<Settings, SettingError> {
    let section = config.section;
    let folder = config.context.folder;
    let read_url = |value: &Value<'_>| {
        let url =
            Url::parse(&value.secret(folder)?).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.ok_or_else(|| {
            value.error("write an http:// or https:// URL, such as \"http://127.0.0.1:3000/ussd\"")
        })
    };
    let dialect_value = section.required("dialect", "\"json\"")?;
    let name = dialect_value.string()?.trim();
    let definition = read_definition(&dialect_value, section, folder)?;
    for (other, keys) in DIALECTS.into_iter().filter(|(other, _)| *other != name) {
        if let Some(key) = keys.iter().find(|key| section.get(key).is_some()) {
            return Err(section.error(key, format_args!("only the dialect \"{other}\" takes it")));
        }
    }
    let main_url = read_url(&section.required("url", "\"http://127.0.0.1:3000/ussd\"")?)?;
    let events_url = section.optional("events_url", read_url)?;
    let uses_tls = events_url.iter().chain([&main_url]).any(|url| url.scheme() == "https");
    let mut credentials = Credentials::default();
    events_url.iter().chain([&main_url]).for_each(|url| credentials.add_url(url));
    definition.iter().flat_map(Definition::settings).for_each(|(_, value)| credentials.add(&value));
    let dialect = match (definition, name) {
        (Some(definition), _) => Dialect::File(Arc::new(definition)),
        (None, "africastalking") => Dialect::AfricasTalking {
            events_url,
            network_code: section.optional("network_code", Value::parse)?,
        },
        (None, "restcomm") => Dialect::Restcomm {
            network_id: section.optional("network_id", |value| value.number(0..=u32::MAX))?.unwrap_or(0),
        },
        (None, _) => {
            let secret = section.optional("secret", |value| value.secret(folder))?;
            if let Some(secret) = &secret {
                credentials.add(secret);
                // This is in every signature.
                credentials.add(",v1=");
            }
            Dialect::Json {
                key: secret.map(|secret| ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret.as_bytes())),
            }
        }
    };
    // Without `ca`, the system's authorities are loaded, but only if a URL needs TLS.
    let authorities = section
        .optional("ca", |value| crate::net::config::certificates(value, folder))?
        .or((!uses_tls).then(Vec::new));
    let headers = read_headers(section, folder)?;
    headers.values().for_each(|value| credentials.add(&String::from_utf8_lossy(value.as_bytes())));
    let client = crate::net::tls::client(authorities)
        .and_then(|tls| Client::new(tls, headers, config.max_dialogues).map_err(|error| error.to_string()));
    Ok(Settings {
        name: config.name.clone(),
        client: client.map_err(|cause| section.error("url", cause))?,
        url: main_url,
        dialect,
        late_final: LateFinal::read(section)?,
        credentials,
    })
}

/// Lists the names of the dialects that need no file of the operator's.
pub fn dialect_names() -> impl Iterator<Item = &'static str> + Clone {
    DIALECTS.into_iter().map(|(name, _)| name).chain(dialect::PRESETS.into_iter().map(|(name, _)| name))
}

/// Reads the preset or the file that `dialect` names, with the back end's `settings`. Returns `None` for a
/// built-in dialect.
fn read_definition(
    value: &Value<'_>,
    section: &Section<'_>,
    folder: &Path,
) -> Result<Option<Definition>, SettingError> {
    let name = value.string()?.trim();
    let definition = if let Some(path) = name.strip_prefix("file:") {
        let path = folder.join(path);
        source::read_text(&path).and_then(|text| dialect::read(&path, &text))
    } else if let Some(text) = dialect::preset(name) {
        dialect::read(Path::new(name), text)
    } else if !dialect_names().any(|known| known == name) {
        let names = dialect_names().map(|name| format!("\"{name}\"")).collect::<Vec<_>>().join(" or ");
        return Err(value.error(format_args!("write {names}, or \"file:\" and the path of a dialect file")));
    } else if let Some(settings) = section.get("settings") {
        return Err(settings.error(format_args!("the dialect \"{name}\" has no settings")));
    } else {
        return Ok(None);
    };
    let mut definition = definition.map_err(|error| value.error(error))?;
    definition.configure(section, folder)?;
    Ok(Some(definition))
}

/// Reads `headers`, which are added to every request. Headers that control framing or the connection are
/// refused, because the client sets them.
fn read_headers(section: &Section<'_>, folder: &Path) -> Result<HeaderMap, SettingError> {
    let header = |(name, value): (&str, Value<'_>)| {
        let pair = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value.secret(folder)?).ok());
        let is_reserved = |name: &HeaderName| {
            ["content-length", "transfer-encoding", "connection"].contains(&name.as_str())
        };
        pair.filter(|(name, _)| !is_reserved(name))
            .ok_or_else(|| value.error("this name or value cannot stand in an HTTP header"))
    };
    section.unchecked_section("headers")?.entries().map(header).collect()
}
