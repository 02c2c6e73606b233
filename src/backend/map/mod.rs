//! A legacy USSD node, reached by MAP. We stand where the HLR would (GSM 03.90).

pub(super) mod leg;
mod legs;
mod settings;

use std::sync::Arc;

pub use self::leg::{failed_with, refused};
pub(super) use self::legs::Legs;
pub use self::settings::Settings;
use super::signalling::{self, NodeBackend};
use super::{Backend, BackendConfig, Connection, Handler};
use crate::util::toml::SettingError;

impl Backend for Settings {
    const KIND: &str = "map";
    const MAX_DIALOGUES: usize = usize::MAX;

    fn keys() -> Vec<&'static str> {
        signalling::config::node_keys(&["send_language"])
    }

    fn from_config(config: &BackendConfig<'_>) -> Result<Self, SettingError> {
        Ok(Self {
            name: config.name.clone(),
            node: signalling::config::node(config)?,
            send_language: config.boolean("send_language")?.unwrap_or(false),
        })
    }

    fn handler(self: Arc<Self>) -> Handler {
        Handler::node(NodeBackend::Map(self))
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
