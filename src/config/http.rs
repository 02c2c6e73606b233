//! Reads `[http]`, which configures the API and the console.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use crate::api::{self, Scope, Token};
use crate::ussd::Numbering;
use crate::util::secret::Secret;
use crate::util::toml::{Section, SettingError, Value};

const KEYS: &[&str] = &["listen", "tokens", "advertise", "test_numbers"];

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
    let tokens =
        section.optional("tokens", |value| value.each(|entry| token(entry, folder)))?.unwrap_or_default();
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

/// Reads one entry of `http.tokens`. The entry is either a bare secret, which may make every call at any
/// rate, or a table with the secret, its scopes and an optional rate.
fn token(value: &Value<'_>, folder: &Path) -> Result<Token, SettingError> {
    let unrestricted =
        |secret| Token { secret, scopes: vec![Scope::Admin], rate: None, limiter: Default::default() };
    if value.unchecked_section().is_err() {
        return token_secret(value, folder).map(unrestricted);
    }
    let section = value.section(&["token", "scopes", "rate"])?;
    let scopes = [("read", Scope::Read), ("push", Scope::Push), ("admin", Scope::Admin)];
    Ok(Token {
        scopes: section.required("scopes", "[\"read\", \"push\"]")?.each(|scope| scope.choice(&scopes))?,
        rate: section.optional("rate", |value| value.number(1..=100_000_000))?,
        ..unrestricted(token_secret(&section.required("token", "\"env:USSID_TOKEN\"")?, folder)?)
    })
}

/// Reads a token's secret, which must be fit to send in an Authorization header.
fn token_secret(value: &Value<'_>, folder: &Path) -> Result<Secret, SettingError> {
    let secret = value.secret(folder)?;
    if !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(value.error("a token is printable ASCII without spaces"));
    }
    Ok(Secret::new(&secret))
}
