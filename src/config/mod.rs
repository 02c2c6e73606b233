//! Reads the configuration file into the settings that each module defines.

mod backend;
mod bridge;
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

/// What `ussid init` prints.
pub const TEMPLATE: &str = include_str!("template.toml");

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
    "smpp",
    "node",
    "trace",
];

#[derive(Clone, Debug)]
pub struct Config {
    pub sip: crate::sip::Settings,
    pub bridge: crate::bridge::Settings,
    pub backends: crate::backend::Settings,
    pub policy: crate::ussi::registration::Policy,
    pub http: Option<crate::api::Settings>,
    pub store: crate::store::Settings,
    pub trace: crate::trace::record::Settings,
    pub node: node::Settings,
}

impl Config {
    /// Reads a file whose back ends may be of any of `kinds`.
    pub fn load(path: &Path, kinds: &Kinds) -> Result<Self, Error> {
        Self::parse_with(path, &source::read_text(path)?, kinds)
    }

    /// Parses a text whose back ends are of the built-in kinds. Errors name `path`, and relative paths start
    /// from its folder.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Error> {
        Self::parse_with(path, text, &Kinds::built_in())
    }

    fn parse_with(path: &Path, text: &str, kinds: &Kinds) -> Result<Self, Error> {
        let syntax = |error: toml::de::Error| {
            SettingError::syntax(text, error.span().unwrap_or_default(), error.message())
        };
        let config = DeTable::parse(text).map_err(syntax).and_then(|root| {
            assemble(&Section::root(root.get_ref(), SECTIONS)?, path.parent().unwrap_or(path), kinds)
        });
        config.map_err(|fault| Error::at(path, text, fault))
    }
}

fn assemble(root: &Section<'_>, folder: &Path, kinds: &Kinds) -> Result<Config, SettingError> {
    let sip = sip::settings(root, folder)?;
    let numbering = numbering::settings(root, &sip.domain)?;
    let backends = kinds.read_all(ConfigContext { root, folder, numbering: &numbering })?;
    let bridge = bridge::settings(root, &backends)?;
    let signalling = ss7::settings(root, &backends, &numbering)?;
    Ok(Config {
        policy: network_initiated::policy(root, &sip.domain, &numbering)?,
        sip,
        http: http::settings(root, folder, &numbering)?,
        store: store::settings(root, folder)?,
        trace: trace::settings(root, folder, &numbering, &bridge.routes)?,
        bridge,
        node: node::settings(root, signalling.as_ref().map(|signalling| &signalling.ss7), &backends)?,
        backends: crate::backend::Settings {
            all: backends,
            signalling,
            smpp: crate::backend::smpp::config::listener(root, folder)?,
        },
    })
}

#[cfg(test)]
mod tests;
