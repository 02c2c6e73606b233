//! The `udcp` kind: a legacy node that speaks UDCP (WAP over USSD).
//!
//! ussid acts as the mobile on the subscriber's behalf, and each text is one UTF-8 datagram. No standard maps
//! text dialogues to datagrams, so docs/udcp.md sets out ussid's convention. Clause numbers in this folder
//! refer to the UDCP specification.
//!
//! One dialogue as the subscriber sees it can span several USSD dialogues with the node. To keep the two
//! apart, this folder calls the subscriber's dialogue a *conversation*.
//!
//! [`Settings`] implements [`Backend`] in the same way as the `map` kind: its handler leaves each
//! conversation to [`signalling`], which passes turns and TCAP events to [`Legs`].

pub mod config;
mod leg;
mod legs;
mod ports;
mod settings;

use std::sync::Arc;

pub(super) use self::legs::Legs;
pub use self::legs::subscriber_keys;
pub use self::settings::Settings;
use super::signalling::{self, NodeBackend};
use super::{Backend, BackendConfig, Connection, Handler};
use crate::util::toml::SettingError;

impl Backend for Settings {
    const KIND: &str = "udcp";
    /// There is no limit by default, because a dialogue needs neither a task nor a connection of its own.
    const MAX_DIALOGUES: usize = usize::MAX;

    fn keys() -> Vec<&'static str> {
        signalling::config::node_keys(&[config::PROVIDER_KEYS, config::KEYS].concat())
    }

    fn from_config(config: &BackendConfig<'_>) -> Result<Self, SettingError> {
        config::read(config)
    }

    /// Runs each leg in the SS7 stack, on the signalling thread.
    fn handler(self: Arc<Self>) -> Handler {
        Handler::node(NodeBackend::Udcp(self))
    }

    /// Reports `OnDemand`, because a link to a transfer point can be up while the node behind it is down.
    /// `Backends` checks separately that a link leads to the node.
    fn connection(&self) -> Connection {
        Connection::OnDemand
    }

    /// Returns false, because a replay takes over every SS7 link that leaves this machine, and so never
    /// reaches the node.
    fn is_remote(&self) -> bool {
        false
    }

    fn needs_whereabouts(&self) -> bool {
        false
    }
}
