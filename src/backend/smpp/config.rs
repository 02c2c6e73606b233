//! Reads the `[smpp]` section, and the section of an `smpp` back end.

use std::path::Path;
use std::time::Duration;

use super::account::Account;
use super::coding::Alphabet;
use super::session::SessionInfoMode;
use super::smsc::ListenerSettings;
use crate::backend::{BackendConfig, ConfigContext};
use crate::util::secret::Secret;
use crate::util::toml::{Section, SettingError, Value};

/// The keys that the section of an `smpp` back end may have.
pub const KEYS: &[&str] = &[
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

/// Reads the section of an `smpp` back end.
pub fn read_account(config: &BackendConfig<'_>) -> Result<Account, SettingError> {
    let section = config.section;
    let ConfigContext { folder, numbering, .. } = config.context;
    let system_id = section.required("system_id", "\"bank\"")?;
    let password = section.required("password", "\"env:BANK_PASSWORD\"")?;
    let alphabets = [
        ("gsm", Alphabet::Gsm),
        ("latin1", Alphabet::Latin1),
        ("ascii", Alphabet::Ascii),
        ("utf8", Alphabet::Utf8),
    ];
    let session_infos = [("counting", SessionInfoMode::Counting), ("constant", SessionInfoMode::Constant)];
    let end_op = |value: &Value<'_>| match value.number(0..=255)? {
        2 => Err(value.error("2 is the prompt, so it cannot end a dialogue")),
        op => Ok(op),
    };
    Ok(Account {
        numbering: numbering.clone(),
        system_id: check_ascii(&system_id, system_id.parse()?, 15)?,
        password: Secret::new(&check_ascii(&password, password.secret(folder)?, 8)?),
        allow: section
            .optional("allow", |value| value.each(crate::net::config::network))?
            .unwrap_or(crate::sip::Settings::default().trusted_peers),
        may_push: section.optional("push", Value::boolean)?.unwrap_or(false),
        release_op: section.optional("release_op", |value| value.number(20..=255))?.unwrap_or(129),
        end_ops: section.optional("end_ops", |value| value.each(end_op))?.unwrap_or_default(),
        window: section.optional("window", |value| value.number(1..=1000))?.unwrap_or(100),
        alphabet: section.optional("alphabet", |value| value.choice(&alphabets))?.unwrap_or(Alphabet::Gsm),
        session_info: section
            .optional("session_info", |value| value.choice(&session_infos))?
            .unwrap_or(SessionInfoMode::Counting),
    })
}

/// Returns `text` if it is ASCII and has at most `max_len` characters. Otherwise the error points at `value`.
fn check_ascii(value: &Value<'_>, text: String, max_len: usize) -> Result<String, SettingError> {
    if text.len() <= max_len && text.is_ascii() {
        Ok(text)
    } else {
        Err(value.error(format_args!("SMPP allows {max_len} ASCII characters at most")))
    }
}

/// Reads the `[smpp]` section. Returns `None` if the configuration has no such section.
pub fn read_listener(root: &Section<'_>, folder: &Path) -> Result<Option<ListenerSettings>, SettingError> {
    let Some(section) = root.optional("smpp", |value| value.section(&["listen", "enquire_link", "tls"]))?
    else {
        return Ok(None);
    };
    Ok(Some(ListenerSettings {
        address: section.optional("listen", Value::socket_address)?.unwrap_or(([127, 0, 0, 1], 2775).into()),
        tls: section.optional("tls", |value| crate::net::config::tls(value, folder))?,
        enquire_link: section.optional("enquire_link", Value::duration)?.unwrap_or(Duration::from_secs(30)),
    }))
}
