//! Reads `[http]`, which configures the API and the console.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use crate::api::{self, Scope, Token};
use crate::ussd::Numbering;
use crate::util::secret::Secret;
use crate::util::toml::{Section, SettingError, Value};

const KEYS: &[&str] = &["listen", "tokens", "advertise", "test_numbers"];
/// The length of the longest name of a token, in characters.
const MAX_NAME: usize = 64;

/// Reads `[http]`. Returns `None` if the section is absent, which turns the API off.
pub fn settings(
    root: &Section<'_>,
    folder: &Path,
    numbering: &Numbering,
) -> Result<Option<api::Settings>, SettingError> {
    let Some(section) = root.optional("http", |value| value.section(KEYS))? else {
        return Ok(None);
    };
    let advertise = section.optional("advertise", base_url)?;
    let tokens = section.optional("tokens", |value| tokens(value, folder))?.unwrap_or_default();
    let listen = section.optional("listen", |value| listen_address(value, &tokens))?;
    let number =
        |value: &Value<'_>| numbering.parse(&value.parse::<String>()?).map_err(|remedy| value.error(remedy));
    Ok(Some(api::Settings {
        numbering: numbering.clone(),
        listen: listen.unwrap_or(SocketAddr::from((Ipv4Addr::LOCALHOST, 8080))),
        tokens,
        advertise,
        test_numbers: section.optional("test_numbers", |value| value.each(number))?.unwrap_or_default(),
    }))
}

/// Reads an HTTP or HTTPS URL, and removes any trailing slash so that a path can be appended.
fn base_url(value: &Value<'_>) -> Result<String, SettingError> {
    match reqwest::Url::parse(value.string()?) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => {
            Ok(url.as_str().trim_end_matches('/').to_owned())
        }
        _ => Err(value.error("write a URL such as \"http://192.0.2.20:8080\"")),
    }
}

/// Reads `http.listen`, which must be a loopback address unless there are tokens.
fn listen_address(value: &Value<'_>, tokens: &[Token]) -> Result<SocketAddr, SettingError> {
    let address = value.socket_address()?;
    if !address.ip().is_loopback() && tokens.is_empty() {
        let remedy = "this is not a loopback address, so add http.tokens, such as [\"env:USSID_TOKEN\"]";
        return Err(value.error(remedy));
    }
    Ok(address)
}

/// Reads `http.tokens`. A secret may not be listed under two names, because only the first would ever match.
fn tokens(value: &Value<'_>, folder: &Path) -> Result<Vec<Token>, SettingError> {
    let mut tokens: Vec<Token> = Vec::new();
    for entry in value.members() {
        let token = token(&entry, folder)?;
        if tokens.iter().any(|earlier| earlier.secret == token.secret && earlier.name != token.name) {
            return Err(entry.error("an earlier token has the same secret: give each name its own secret"));
        }
        tokens.push(token);
    }
    Ok(tokens)
}

/// Reads one entry of `http.tokens`. The entry is either a bare secret, which may make every call at any
/// rate, or a table with the secret, its scopes, and optionally a name and a rate.
fn token(value: &Value<'_>, folder: &Path) -> Result<Token, SettingError> {
    let unrestricted = |secret| Token {
        name: None,
        secret,
        scopes: vec![Scope::Admin],
        rate: None,
        limiter: Default::default(),
    };
    if value.unchecked_section().is_err() {
        return token_secret(value, folder).map(unrestricted);
    }
    let section = value.section(&["name", "token", "scopes", "rate"])?;
    let scopes =
        [("read", Scope::Read), ("push", Scope::Push), ("metrics", Scope::Metrics), ("admin", Scope::Admin)];
    Ok(Token {
        name: section.optional("name", token_name)?,
        scopes: section.required("scopes", "[\"read\", \"push\"]")?.each(|scope| scope.choice(&scopes))?,
        rate: section.optional("rate", |value| value.number(1..=100_000_000))?,
        ..unrestricted(token_secret(&section.required("token", "\"env:USSID_TOKEN\"")?, folder)?)
    })
}

/// Reads a token's name, which appears in records and in the log.
fn token_name(value: &Value<'_>) -> Result<Arc<str>, SettingError> {
    let name = value.parse::<String>()?;
    if !(1..=MAX_NAME).contains(&name.chars().count()) || name.contains(char::is_control) {
        return Err(
            value.error(format_args!("write from 1 to {MAX_NAME} characters on one line, such as \"bank\""))
        );
    }
    Ok(name.into())
}

/// Reads a token's secret, which must be fit to send in an Authorization header.
fn token_secret(value: &Value<'_>, folder: &Path) -> Result<Secret, SettingError> {
    let secret = value.secret(folder)?;
    if !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(value.error("a token is printable ASCII without spaces"));
    }
    Ok(Secret::new(&secret))
}
