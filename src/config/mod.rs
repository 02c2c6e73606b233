//! Reads the configuration file into the settings that each module defines.

mod addressing;
mod applications;
mod backend;
mod bridge;
mod http;
mod legacy;
mod network_initiated;
mod node;
mod numbering;
mod reader;
mod sip;
pub mod source;
mod ss7;
mod store;
mod tls;
mod trace;

use std::path::Path;

use toml::de::DeTable;

use self::reader::{Fault, Section};
pub use self::source::Error;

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
    pub node: crate::tools::node::Settings,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::parse(path, &source::read_text(path)?)
    }

    /// `path` is where the text came from, for error messages and relative paths.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Error> {
        let syntax =
            |error: toml::de::Error| Fault::syntax(text, error.span().unwrap_or_default(), error.message());
        let config = DeTable::parse(text).map_err(syntax).and_then(|root| {
            assemble(&Section::root(root.get_ref(), SECTIONS)?, path.parent().unwrap_or(path))
        });
        config.map_err(|fault| Error::at(path, text, fault))
    }
}

fn assemble(root: &Section<'_>, folder: &Path) -> Result<Config, Fault> {
    let sip = sip::settings(root, folder)?;
    let numbering = numbering::settings(root, &sip.domain)?;
    let backends = backend::all(root, folder, &numbering)?;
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
            smpp: applications::smpp_listener(root, folder)?,
        },
    })
}

#[cfg(test)]
mod tests;
