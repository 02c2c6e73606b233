//! An application behind a URL. Each step is one POST, in one of three dialects.

mod africastalking;
mod client;
mod config;
mod conversation;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod json;
mod leg;
pub mod restcomm;
mod settings;

use std::sync::Arc;

use reqwest::Url;

use self::settings::Dialect;
pub use self::settings::Settings;
use super::contract::MAX_TASK_DIALOGUES;
use super::{Backend, BackendConfig, Connection, Handler};
use crate::sip::syntax::ip_of;
use crate::util::toml::SettingError;

impl Backend for Settings {
    const KIND: &str = "http";
    const MAX_DIALOGUES: usize = MAX_TASK_DIALOGUES;

    fn keys() -> Vec<&'static str> {
        config::KEYS.to_vec()
    }

    fn from_config(config: &BackendConfig<'_>) -> Result<Self, SettingError> {
        config::read(config)
    }

    fn handler(self: Arc<Self>) -> Handler {
        Handler::task(move |dial, channel| leg::serve(self.clone(), dial, channel))
    }

    fn connection(&self) -> Connection {
        Connection::OnDemand
    }

    fn is_remote(&self) -> bool {
        let events_url = match &self.dialect {
            Dialect::AfricasTalking { events_url, .. } => events_url.as_ref(),
            Dialect::Restcomm { .. } | Dialect::Json { .. } => None,
        };
        !events_url.into_iter().chain([&self.url]).all(is_loopback)
    }

    fn needs_whereabouts(&self) -> bool {
        true
    }
}

fn is_loopback(url: &Url) -> bool {
    url.host_str().is_some_and(|host| host == "localhost" || ip_of(host).is_some_and(|ip| ip.is_loopback()))
}
