//! Back ends of the kinds `http`, `smpp` and `gsup`, and `[smpp]`.

use std::path::Path;
use std::time::Duration;

use reqwest::Url;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};

use super::backend::Context;
use super::reader::{Fault, Section, Value};
use super::{sip, tls};
use crate::backend::http::{self, Dialect};
use crate::backend::{gsup, smpp};
use crate::util::secret::Secret;

pub const HTTP_KEYS: &[&str] =
    &["dialect", "url", "headers", "ca", "events_url", "network_code", "network_id", "secret"];
pub const SMPP_KEYS: &[&str] = &[
    "system_id",
    "password",
    "allow",
    "push",
    "release_op",
    "window",
    "alphabet",
    "session_info",
    "end_ops",
];
pub const GSUP_KEYS: &[&str] = &["address", "name"];

/// With the keys that only it takes.
const DIALECTS: [(&str, &[&str]); 3] = [
    ("africastalking", &["events_url", "network_code"]),
    ("restcomm", &["network_id"]),
    ("json", &["secret"]),
];

pub fn http(
    section: &Section<'_>,
    Context { folder, max_dialogues, .. }: Context<'_>,
) -> Result<http::Settings, Fault> {
    let url = |value: &Value<'_>| {
        let url =
            Url::parse(&value.secret(folder)?).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.ok_or_else(|| {
            value.fault("write an http:// or https:// URL, such as \"http://127.0.0.1:3000/ussd\"")
        })
    };
    let name = section.required("dialect", "\"json\"")?.choice(&DIALECTS.map(|(name, _)| (name, name)))?;
    for (other, keys) in DIALECTS.into_iter().filter(|(other, _)| *other != name) {
        if let Some(key) = keys.iter().find(|key| section.get(key).is_some()) {
            return Err(section.fault(key, format_args!("only the dialect \"{other}\" takes it")));
        }
    }
    let (main_url, events_url) = (
        url(&section.required("url", "\"http://127.0.0.1:3000/ussd\"")?)?,
        section.optional("events_url", url)?,
    );
    let uses_tls = events_url.iter().chain([&main_url]).any(|url| url.scheme() == "https");
    let dialect = match name {
        "africastalking" => Dialect::AfricasTalking {
            events_url,
            network_code: section.optional("network_code", Value::parse)?,
        },
        "restcomm" => Dialect::Restcomm {
            network_id: section.optional("network_id", |value| value.number(0..=u32::MAX))?.unwrap_or(0),
        },
        _ => {
            let secret = section.optional("secret", |value| value.secret(folder))?;
            Dialect::Json {
                key: secret.map(|secret| ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret.as_bytes())),
            }
        }
    };
    let authorities =
        section.optional("ca", |value| tls::certificates(value, folder))?.or((!uses_tls).then(Vec::new));
    let headers = headers(section, folder)?;
    let client = crate::net::tls::client(authorities)
        .and_then(|tls| http::Client::new(tls, headers, max_dialogues).map_err(|error| error.to_string()));
    Ok(http::Settings {
        client: client.map_err(|cause| section.fault("url", cause))?,
        url: main_url,
        dialect,
    })
}

fn headers(section: &Section<'_>, folder: &Path) -> Result<HeaderMap, Fault> {
    let header = |(name, value): (&str, Value<'_>)| {
        let pair = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value.secret(folder)?).ok());
        let is_ours = |name: &HeaderName| {
            ["content-length", "transfer-encoding", "connection"].contains(&name.as_str())
        };
        pair.filter(|(name, _)| !is_ours(name))
            .ok_or_else(|| value.fault("this name or value cannot stand in an HTTP header"))
    };
    section.open_section("headers")?.entries().map(header).collect()
}

pub fn smpp_account(
    section: &Section<'_>,
    Context { folder, numbering, .. }: Context<'_>,
) -> Result<smpp::Account, Fault> {
    let within = |value: &Value<'_>, text: String, most: usize| match text.len() <= most && text.is_ascii() {
        true => Ok(text),
        false => Err(value.fault(format_args!("SMPP allows {most} ASCII characters at most"))),
    };
    let system_id = section.required("system_id", "\"bank\"")?;
    let password = section.required("password", "\"env:BANK_PASSWORD\"")?;
    let alphabets = [
        ("gsm", smpp::Alphabet::Gsm),
        ("latin1", smpp::Alphabet::Latin1),
        ("ascii", smpp::Alphabet::Ascii),
        ("utf8", smpp::Alphabet::Utf8),
    ];
    let session_infos =
        [("counting", smpp::SessionInfo::Counting), ("constant", smpp::SessionInfo::Constant)];
    let end_op = |value: &Value<'_>| match value.number(0..=255)? {
        2 => Err(value.fault("2 is the prompt, so it cannot end a dialogue")),
        op => Ok(op),
    };
    Ok(smpp::Account {
        numbering: numbering.clone(),
        system_id: within(&system_id, system_id.parse()?, 15)?,
        password: Secret::new(&within(&password, password.secret(folder)?, 8)?),
        allow: section
            .optional("allow", |value| value.each(sip::network))?
            .unwrap_or(crate::sip::Settings::default().trusted_peers),
        may_push: section.optional("push", Value::boolean)?.unwrap_or(false),
        release_op: section.optional("release_op", |value| value.number(20..=255))?.unwrap_or(129),
        end_ops: section.optional("end_ops", |value| value.each(end_op))?.unwrap_or_default(),
        window: section.optional("window", |value| value.number(1..=1000))?.unwrap_or(100),
        alphabet: section
            .optional("alphabet", |value| value.choice(&alphabets))?
            .unwrap_or(smpp::Alphabet::Gsm),
        session_info: section
            .optional("session_info", |value| value.choice(&session_infos))?
            .unwrap_or(smpp::SessionInfo::Counting),
    })
}

pub fn smpp_listener(root: &Section<'_>, folder: &Path) -> Result<Option<smpp::Listener>, Fault> {
    let Some(section) = root.optional("smpp", |value| value.section(&["listen", "enquire_link", "tls"]))?
    else {
        return Ok(None);
    };
    Ok(Some(smpp::Listener {
        address: section.optional("listen", Value::socket_address)?.unwrap_or(([127, 0, 0, 1], 2775).into()),
        tls: section.optional("tls", |value| tls::settings(value, folder))?,
        enquire_link: section.optional("enquire_link", Value::duration)?.unwrap_or(Duration::from_secs(30)),
    }))
}

pub fn gsup(section: &Section<'_>) -> Result<gsup::Settings, Fault> {
    let name = section.optional("name", |value| match value.string()? {
        name if (1..=60).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Ok(name.to_owned())
        }
        _ => Err(value.fault("write up to 60 ASCII characters without spaces, such as \"MSC-ussid\"")),
    })?;
    Ok(gsup::Settings {
        address: section.required("address", "\"127.0.0.1:4222\"")?.socket_address()?,
        name: name.unwrap_or("MSC-ussid".to_owned()),
    })
}
