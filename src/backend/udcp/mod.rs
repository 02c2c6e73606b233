//! A legacy node that speaks UDCP. We play the mobile on the subscriber's behalf, and each text
//! is one UTF-8 datagram. No standard joins the two, so docs/udcp.md sets out our convention.

pub mod config;
mod leg;
mod legs;
mod ports;
mod settings;

use std::sync::Arc;

pub(super) use self::legs::Legs;
pub use self::legs::names;
pub use self::settings::Settings;
use super::signalling::{self, NodeBackend};
use super::{Backend, BackendConfig, Connection, Handler};
use crate::util::toml::SettingError;

impl Backend for Settings {
    const KIND: &str = "udcp";
    const MAX_DIALOGUES: usize = usize::MAX;

    fn keys() -> Vec<&'static str> {
        signalling::config::node_keys(&[config::PROVIDER_KEYS, config::KEYS].concat())
    }

    fn from_config(config: &BackendConfig<'_>) -> Result<Self, SettingError> {
        config::read(config)
    }

    fn handler(self: Arc<Self>) -> Handler {
        Handler::node(NodeBackend::Udcp(self))
    }

    /// A link can be up while the node behind its transfer point is down, so the last attempt counts too.
    fn connection(&self) -> Connection {
        Connection::OnDemand
    }

    /// A replay takes over every SS7 link that leaves this machine, so the node is never reached.
    fn is_remote(&self) -> bool {
        false
    }

    fn needs_whereabouts(&self) -> bool {
        false
    }
}
