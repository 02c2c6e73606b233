//! The `menu` kind: a small application inside ussid, whose screens are written in the configuration.

pub mod config;
mod screens;
mod template;

use std::sync::Arc;

pub use self::screens::{Menu, Visit};
pub use self::template::Template;
use super::handler::{InlineApplication, InlineLeg};
use super::{Backend, BackendConfig, Connection, DialRef, Handler};
use crate::ussd::{FromApplication, Text};
use crate::util::toml::SettingError;

impl Backend for Menu {
    const KIND: &str = "menu";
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
        let (visit, turn) = Visit::start(self, dial.subscriber, dial.text.string.trim(), dial.stem);
        (Box::new(visit), turn)
    }
}

impl InlineLeg for Visit {
    fn answer(&mut self, answer: &Text) -> FromApplication {
        Visit::answer(self, &answer.string)
    }
}
