//! `[http]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use crate::api::{self, Scope, Token};
use crate::ussd::Numbering;
use crate::util::secret::Secret;
use crate::util::toml::{Section, SettingError, Value};

pub fn settings(
    root: &Section<'_>,
    folder: &Path,
    numbering: &Numbering,
) -> Result<Option<api::Settings>, SettingError> {
    let Some(section) =
        root.optional("http", |value| value.section(&["listen", "tokens", "advertise", "test_numbers"]))?
    else {
        return Ok(None);
    };
    let secret = |value: &Value<'_>| match value.secret(folder)? {
        secret if secret.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(Secret::new(&secret)),
        _ => Err(value.fault("a token is printable ASCII without spaces")),
    };
    let token = |value: &Value<'_>| {
        let whole =
            |secret| Token { secret, scopes: vec![Scope::Admin], rate: None, used: Default::default() };
        if value.open_section().is_err() {
            return secret(value).map(whole);
        }
        let (section, scopes) = (
            value.section(&["token", "scopes", "rate"])?,
            [("read", Scope::Read), ("push", Scope::Push), ("admin", Scope::Admin)],
        );
        Ok(Token {
            scopes: section
                .required("scopes", "[\"read\", \"push\"]")?
                .each(|scope| scope.choice(&scopes))?,
            rate: section.optional("rate", |value| value.number(1..=100_000_000))?,
            ..whole(secret(&section.required("token", "\"env:USSID_TOKEN\"")?)?)
        })
    };
    let advertise = section.optional("advertise", |value| match reqwest::Url::parse(value.string()?) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => {
            Ok(url.as_str().trim_end_matches('/').to_owned())
        }
        _ => Err(value.fault("write a URL such as \"http://192.0.2.20:8080\"")),
    })?;
    let tokens = section.optional("tokens", |value| value.each(token))?.unwrap_or_default();
    let listen =
        section.optional("listen", |value| match value.socket_address()? {
            address if address.ip().is_loopback() || !tokens.is_empty() => Ok(address),
            _ => Err(value
                .fault("this is not a loopback address, so add http.tokens, such as [\"env:USSID_TOKEN\"]")),
        })?;
    let number =
        |value: &Value<'_>| numbering.parse(&value.parse::<String>()?).map_err(|remedy| value.fault(remedy));
    Ok(Some(api::Settings {
        numbering: numbering.clone(),
        listen: listen.unwrap_or(SocketAddr::from((Ipv4Addr::LOCALHOST, 8080))),
        tokens,
        advertise,
        test_numbers: section.optional("test_numbers", |value| value.each(number))?.unwrap_or_default(),
    }))
}
