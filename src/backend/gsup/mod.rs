//! osmo-hlr, to which we are an MSC. Only dialled dialogues are offered, because 1.5 crashes on the
//! answer to a pushed request.

mod client;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod leg;
mod settings;
mod wire;

use std::sync::{Arc, OnceLock};

use self::client::Client;
use self::settings::Settings;
use super::contract::MAX_TASK_DIALOGUES;
use super::{Backend, BackendConfig, Connection, Handler};
use crate::util::toml::SettingError;

/// One `gsup` back end.
pub struct Hlr {
    settings: Settings,
    /// The connection, once the server has started the back end.
    client: OnceLock<Arc<Client>>,
}

impl Backend for Hlr {
    const KIND: &str = "gsup";
    const MAX_DIALOGUES: usize = MAX_TASK_DIALOGUES;

    fn keys() -> Vec<&'static str> {
        settings::KEYS.to_vec()
    }

    fn from_config(config: &BackendConfig<'_>) -> Result<Self, SettingError> {
        Ok(Self { settings: settings::read(config.section)?, client: OnceLock::new() })
    }

    fn handler(self: Arc<Self>) -> Handler {
        Handler::task(move |dial, channel| leg::serve(self.client.get().cloned(), dial, channel))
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

    /// Connects to the HLR. After a reload, it takes over a connection that has the same settings.
    fn start(&self, previous: &[&Self]) {
        let existing =
            previous.iter().find(|hlr| hlr.settings == self.settings).and_then(|hlr| hlr.client.get());
        self.client.get_or_init(|| existing.cloned().unwrap_or_else(|| Client::start(self.settings.clone())));
    }

    fn conflict(&self, other: &Self) -> Option<&'static str> {
        (self.settings == other.settings).then_some("name")
    }
}
