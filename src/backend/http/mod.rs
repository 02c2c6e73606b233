//! The `http` kind: an application behind a URL, which is sent one request for each of the subscriber's turns.
//!
//! This kind is the model for a back end that does I/O. [`Settings`] implements [`Backend`], and its handler
//! serves each dialogue with a task. The task is the same for all dialects, which only write the
//! requests and read the replies.
//!
//! ```text
//! LegChannel ◄─► leg::serve ◄─► Client ◄─► application
//!                    │
//!              DialectSession: africastalking, json, restcomm, or a dialect file
//! ```

mod africastalking;
mod client;
mod config;
mod cookies;
pub mod dialect;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod json;
mod leg;
pub mod restcomm;
mod session;
mod settings;
mod traced;

use std::sync::Arc;

use reqwest::Url;

pub use self::client::{Observed, Reply, Request};
pub use self::config::dialect_names;
pub(super) use self::leg::serve_played;
use self::settings::Dialect;
pub use self::settings::Settings;
#[cfg(test)]
pub use self::traced::tests::trace_dialogue;
use super::contract::MAX_TASK_DIALOGUES;
use super::{Backend, BackendConfig, Connection, Handler};
use crate::sip::syntax::parse_ip;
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

    /// Serves each dialogue with a task, because its requests must wait for the network.
    fn handler(self: Arc<Self>) -> Handler {
        let settings = self.clone();
        Handler::task(move |dial, channel| leg::serve(self.clone(), dial, channel)).redelivering(
            move |request| {
                let settings = settings.clone();
                async move { settings.send_end(&request).await }
            },
        )
    }

    /// Reports `OnDemand`, because only a request shows whether the application is up.
    fn connection(&self) -> Connection {
        Connection::OnDemand
    }

    /// Returns true unless all of the back end's URLs name this machine.
    fn is_remote(&self) -> bool {
        let events_url = match &self.dialect {
            Dialect::AfricasTalking { events_url, .. } => events_url.as_ref(),
            Dialect::Restcomm { .. } | Dialect::Json { .. } | Dialect::File(_) => None,
        };
        !events_url.into_iter().chain([&self.url]).all(is_loopback)
    }

    /// Returns true, because most dialects can name the subscriber's network.
    fn needs_whereabouts(&self) -> bool {
        true
    }
}

fn is_loopback(url: &Url) -> bool {
    url.host_str()
        .is_some_and(|host| host == "localhost" || parse_ip(host).is_some_and(|ip| ip.is_loopback()))
}
