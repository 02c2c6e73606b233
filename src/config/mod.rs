//! Reads the configuration file into the settings that each module defines.
//!
//! Each file in this folder reads the sections that its own comment names. Reading stops at the first
//! mistake, which is reported with its file, line, key and remedy. docs/configuration.md describes every key.

mod backend;
mod bridge;
mod cs;
mod http;
mod network_initiated;
pub mod node;
mod numbering;
mod sip;
mod ss7;
mod store;
mod trace;

use std::path::Path;

use toml::de::DeTable;

use crate::backend::{ConfigContext, Kinds};
pub use crate::util::toml::source::Error;
use crate::util::toml::{Section, SettingError, source};

/// The starter configuration that `ussid init` prints.
pub const TEMPLATE: &str = include_str!("template.toml");

/// The keys that the top level of the file may have.
const SECTIONS: &[&str] = &[
    "sip",
    "http",
    "store",
    "numbering",
    "registrations",
    "network_initiated",
    "data_off",
    "timers",
    "limits",
    "texts",
    "route",
    "backend",
    "ss7",
    "cs",
    "smpp",
    "node",
    "trace",
];

/// A whole configuration file, validated and with its defaults filled in.
#[derive(Clone, Debug)]
pub struct Config {
    pub sip: crate::sip::Settings,
    pub bridge: crate::bridge::Settings,
    pub backends: crate::backend::Settings,
    pub cs: crate::cs::Settings,
    /// The rules for keeping registrations, and for deciding whether a push may be sent.
    pub policy: crate::ussi::registration::Policy,
    /// The API's settings. They are `None` if the file has no `[http]` section, which turns the API off.
    pub http: Option<crate::api::Settings>,
    pub store: crate::store::Settings,
    pub trace: crate::trace::record::Settings,
    /// The settings of `ussid node`, which the server does not use.
    pub node: node::Settings,
}

impl Config {
    /// Reads the file at `path`. `kinds` lists the kinds of back end that the file may use.
    pub fn load(path: &Path, kinds: &Kinds) -> Result<Self, Error> {
        Self::parse_with(path, &source::read_text(path)?, kinds)
    }

    /// Parses a configuration that uses only the built-in kinds of back end. The file at `path` is not read:
    /// errors name it, and relative paths are resolved against its folder.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Error> {
        Self::parse_with(path, text, &Kinds::built_in())
    }

    fn parse_with(path: &Path, text: &str, kinds: &Kinds) -> Result<Self, Error> {
        let syntax_error = |error: toml::de::Error| {
            SettingError::syntax(text, error.span().unwrap_or_default(), error.message())
        };
        let config = DeTable::parse(text).map_err(syntax_error).and_then(|root| {
            read_sections(&Section::root(root.get_ref(), SECTIONS)?, path.parent().unwrap_or(path), kinds)
        });
        config.map_err(|error| Error::at(path, text, error))
    }
}

/// Reads every section, each after the sections that it depends on. Relative paths are resolved against
/// `folder`.
fn read_sections(root: &Section<'_>, folder: &Path, kinds: &Kinds) -> Result<Config, SettingError> {
    let sip = sip::settings(root, folder)?;
    let numbering = numbering::settings(root, &sip.domain)?;
    let backends = kinds.read_all(ConfigContext { root, folder, numbering: &numbering })?;
    let bridge = bridge::settings(root, &backends)?;
    let mut signalling = ss7::settings(root, &backends, &numbering)?;
    let cs = cs::settings(root, signalling.as_mut(), &numbering)?;
    Ok(Config {
        policy: network_initiated::policy(root, &sip.domain, &numbering)?,
        sip,
        cs,
        http: http::settings(root, folder, &numbering)?,
        store: store::settings(root, folder)?,
        trace: trace::settings(
            root,
            folder,
            &numbering,
            &bridge.routes,
            backends.iter().map(|backend| &backend.paging).chain([&bridge.push_paging]),
        )?,
        bridge,
        node: node::settings(root, signalling.as_ref().map(|signalling| &signalling.ss7), &backends)?,
        backends: crate::backend::Settings {
            all: backends,
            signalling,
            smpp: crate::backend::smpp::config::read_listener(root, folder)?,
        },
    })
}

#[cfg(test)]
mod tests;
