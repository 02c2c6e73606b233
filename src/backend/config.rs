//! A `[backend.NAME]` section, as its kind reads it.

use std::fmt::Display;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use crate::ussd::Numbering;
use crate::util::toml::{Section, SettingError, Value};

/// One `[backend.NAME]` section of the configuration. Its errors give the file, the line and the key.
pub struct BackendConfig<'a> {
    pub(crate) name: &'a Arc<str>,
    pub(crate) section: &'a Section<'a>,
    pub(crate) context: ConfigContext<'a>,
    /// The section's `max_dialogues`, or the kind's default.
    pub(crate) max_dialogues: usize,
}

/// What every back end's section is read against.
#[derive(Clone, Copy)]
pub struct ConfigContext<'a> {
    /// The whole file.
    pub root: &'a Section<'a>,
    /// The file's folder, against which relative paths are resolved.
    pub folder: &'a Path,
    pub numbering: &'a Numbering,
}

impl BackendConfig<'_> {
    /// The `NAME` in `[backend.NAME]`.
    pub fn name(&self) -> &str {
        self.name
    }

    /// Parses a key's text or whole number, without the spaces around it. Returns `None` if the key is
    /// absent.
    pub fn optional<T: FromStr<Err: Display>>(&self, key: &str) -> Result<Option<T>, SettingError> {
        self.section.optional(key, Value::parse)
    }

    /// Parses a key that must be present. If it is absent, the error suggests the line `key = example`.
    pub fn required<T: FromStr<Err: Display>>(&self, key: &str, example: &str) -> Result<T, SettingError> {
        self.section.required(key, example)?.parse()
    }

    /// Reads `true` or `false`. Returns `None` if the key is absent.
    pub fn boolean(&self, key: &str) -> Result<Option<bool>, SettingError> {
        self.section.optional(key, Value::boolean)
    }

    /// Reads a time with its unit, such as `"15s"`. Returns `None` if the key is absent.
    pub fn duration(&self, key: &str) -> Result<Option<Duration>, SettingError> {
        self.section.optional(key, Value::duration)
    }

    /// Reads a password or token, which is written as itself, as `env:NAME` or as `file:PATH`. No error
    /// shows it. Returns `None` if the key is absent.
    pub fn secret(&self, key: &str) -> Result<Option<String>, SettingError> {
        self.section.optional(key, |value| value.secret(self.context.folder))
    }

    /// Makes an error about `key`. `remedy` should tell the operator what to write instead.
    pub fn error(&self, key: &str, remedy: impl Display) -> SettingError {
        match self.section.get(key) {
            Some(value) => value.error(remedy),
            None => self.section.error(key, remedy),
        }
    }

    /// Fails with `remedy` unless the file has the top-level section that this kind depends on.
    pub(crate) fn require_section(&self, section: &str, remedy: &str) -> Result<(), SettingError> {
        self.context.root.get(section).map(drop).ok_or_else(|| self.error("kind", remedy))
    }
}
