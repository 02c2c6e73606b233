//! The `gsup` back end, which passes dialogues to osmo-hlr. ussid connects to the HLR as an MSC does.
//!
//! This file implements [`Backend`]. `settings` reads the configuration, `client` shares the connection among
//! the sessions, and `leg` serves one dialogue.
//!
//! Only dialled dialogues are supported, because osmo-hlr 1.5 crashes when it receives the answer to a
//! network-initiated request.

mod client;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod leg;
mod settings;
pub(crate) mod traced;

use std::sync::{Arc, OnceLock};

use self::client::Client;
use self::settings::Settings;
use super::contract::MAX_TASK_DIALOGUES;
use super::{Backend, BackendConfig, Connection, Handler};
use crate::util::toml::SettingError;

/// One `gsup` back end, which is one osmo-hlr.
pub struct Hlr {
    name: Arc<str>,
    settings: Settings,
    /// The connection to the HLR. [`Backend::start`] sets it, because reading the configuration must not
    /// connect.
    ///
    /// The connection lasts as long as this value. After a reload it therefore stays open until the dialogues
    /// that use it have ended.
    client: OnceLock<Arc<Client>>,
}

impl Backend for Hlr {
    const KIND: &str = "gsup";
    const MAX_DIALOGUES: usize = MAX_TASK_DIALOGUES;

    fn keys() -> Vec<&'static str> {
        settings::KEYS.to_vec()
    }

    fn from_config(config: &BackendConfig<'_>) -> Result<Self, SettingError> {
        Ok(Self {
            name: config.name.clone(),
            settings: settings::read(config.section)?,
            client: OnceLock::new(),
        })
    }

    /// Serves each dialogue in a task of its own. All the tasks share one connection.
    fn handler(self: Arc<Self>) -> Handler {
        let hlr = self.clone();
        Handler::task(move |dial, channel| {
            leg::serve(self.name.clone(), self.client.get().cloned(), dial, channel)
        })
        .ending_at_release()
        .redelivering(move |end: leg::SessionEnd| end.send(hlr.client.get().cloned()))
    }

    fn connection(&self) -> Connection {
        let is_connected = self.client.get().is_some_and(|client| client.is_connected());
        if is_connected { Connection::Up } else { Connection::Connecting }
    }

    fn is_remote(&self) -> bool {
        !self.settings.address.ip().is_loopback()
    }

    fn needs_whereabouts(&self) -> bool {
        false
    }

    /// Connects to the HLR. After a reload, it takes over the connection of a back end with the same
    /// settings, so that the HLR sees no interruption.
    fn start(&self, previous: &[&Self]) {
        let unchanged = previous.iter().find(|hlr| hlr.settings == self.settings);
        let existing = unchanged.and_then(|hlr| hlr.client.get());
        self.client.get_or_init(|| existing.cloned().unwrap_or_else(|| Client::start(self.settings.clone())));
    }

    /// Refuses two back ends that connect to the same HLR under the same name, because the HLR routes its
    /// replies by name.
    fn conflict(&self, other: &Self) -> Option<&'static str> {
        (self.settings == other.settings).then_some("name")
    }
}
