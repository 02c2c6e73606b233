//! The `map` kind: a legacy USSD node that is reached by MAP. ussid takes the place of the HLR (GSM 03.90).
//!
//! This kind is the model for a back end in the SS7 stack. [`Settings`] implements [`Backend`], and its
//! handler leaves each dialogue to [`signalling`], which passes turns and TCAP events to [`Legs`].
//!
//! ```text
//! ussid                                              node
//!   ├─ TC-BEGIN     processUnstructuredSS-Request ───►│   the dial string
//!   │◄─ TC-CONTINUE unstructuredSS-Request ───────────┤   a prompt
//!   ├─ TC-CONTINUE  result ──────────────────────────►│   the answer
//!   │◄─ TC-END      result of the first invoke ───────┤   the final text
//! ```

pub(super) mod leg;
mod legs;
mod settings;

use std::sync::Arc;

pub use self::leg::{declined, turn_for_error};
pub(super) use self::legs::Legs;
pub use self::settings::Settings;
use super::signalling::{self, NodeBackend};
use super::{Backend, BackendConfig, Connection, Handler};
use crate::util::toml::SettingError;

impl Backend for Settings {
    const KIND: &str = "map";
    /// There is no limit by default, because a dialogue needs neither a task nor a connection of its own.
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

    /// Runs each leg in the SS7 stack, on the signalling thread.
    fn handler(self: Arc<Self>) -> Handler {
        Handler::node(NodeBackend::Map(self))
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
