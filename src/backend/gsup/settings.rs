//! The settings of a `gsup` back end, and the keys that they are read from.

use std::net::SocketAddr;

use crate::util::toml::{Section, SettingError};

/// The keys that a `gsup` section may have.
pub const KEYS: &[&str] = &["address", "name"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The HLR's GSUP address and port.
    pub address: SocketAddr,
    /// The IPA name by which ussid identifies itself. The HLR routes replies by this name, so each of the
    /// HLR's clients needs a different name.
    pub name: String,
}

/// Reads the section of a `gsup` back end.
pub fn read(section: &Section<'_>) -> Result<Settings, SettingError> {
    let name = section.optional("name", |value| match value.string()? {
        name if (1..=60).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Ok(name.to_owned())
        }
        _ => Err(value.error("write up to 60 ASCII characters without spaces, such as \"MSC-ussid\"")),
    })?;
    Ok(Settings {
        address: section.required("address", "\"127.0.0.1:4222\"")?.socket_address()?,
        name: name.unwrap_or("MSC-ussid".to_owned()),
    })
}
