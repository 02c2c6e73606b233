//! The `menu` kind: a small application inside ussid, whose screens are written in the configuration.
//!
//! This kind is the simplest implementation of [`Backend`]. A menu does no I/O and replies at once, so it
//! runs inline on the signalling thread: [`Menu`] opens a [`MenuSession`] for each dialogue, and the session
//! turns each answer into the next screen.

pub mod config;
mod screens;
mod template;

use std::sync::Arc;

pub use self::screens::{Menu, MenuSession};
pub use self::template::Template;
use super::handler::{InlineApplication, InlineLeg};
use super::{Backend, BackendConfig, Connection, DialRef, Handler};
use crate::ussd::{FromApplication, Text};
use crate::util::toml::SettingError;

impl Backend for Menu {
    const KIND: &str = "menu";
    /// There is no limit by default, because a dialogue needs neither a task nor a connection.
    const MAX_DIALOGUES: usize = usize::MAX;

    fn keys() -> Vec<&'static str> {
        config::KEYS.to_vec()
    }

    fn from_config(config: &BackendConfig<'_>) -> Result<Self, SettingError> {
        config::read(config.section)
    }

    fn handler(self: Arc<Self>) -> Handler {
        Handler::inline(self)
    }

    /// Reports `Up`, because the application is in this process.
    fn connection(&self) -> Connection {
        Connection::Up
    }

    fn is_remote(&self) -> bool {
        false
    }

    fn needs_whereabouts(&self) -> bool {
        false
    }
}

impl InlineApplication for Menu {
    fn dial(self: Arc<Self>, dial: DialRef<'_>) -> (Box<dyn InlineLeg>, FromApplication) {
        let (session, turn) = MenuSession::start(self, dial.subscriber, dial.text.string.trim(), dial.stem);
        (Box::new(session), turn)
    }
}

impl InlineLeg for MenuSession {
    fn answer(&mut self, answer: &Text) -> FromApplication {
        MenuSession::answer(self, &answer.string)
    }
}
