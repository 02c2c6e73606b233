//! Typed access to TOML tables and values. Each keeps its key and its position in the file, for error
//! messages.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{SettingError, suggest};

/// The upper limit of a duration, about 100 years. It keeps every deadline within the range of an `Instant`.
const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 86400);

/// The value of one key, or one member of an array.
pub struct Value<'a> {
    value: &'a Spanned<DeValue<'a>>,
    /// The dotted name of the key, such as `sip.listen`.
    key: String,
}

impl<'a> Value<'a> {
    /// Makes an error that points to this value.
    pub fn error(&self, remedy: impl Display) -> SettingError {
        SettingError { offset: self.value.span().start, key: self.key.clone(), remedy: remedy.to_string() }
    }

    /// The value as the parser gave it, for a reader that takes any type.
    pub fn raw(&self) -> &'a DeValue<'a> {
        self.value.get_ref()
    }

    /// Reads a string exactly as it is written.
    pub fn string(&self) -> Result<&'a str, SettingError> {
        self.value.get_ref().as_str().ok_or_else(|| self.error("write it as text, in double quotes"))
    }

    /// Returns a string without the spaces around it, or an integer as decimal digits. Returns `None` for any
    /// other type.
    fn scalar(&self) -> Option<String> {
        match self.value.get_ref() {
            DeValue::String(text) => Some(text.trim().to_owned()),
            DeValue::Integer(number) => {
                Some(i64::from_str_radix(number.as_str(), number.radix()).ok()?.to_string())
            }
            _ => None,
        }
    }

    /// Parses a string or an integer with `T`'s `FromStr`, whose error becomes the remedy.
    pub fn parse<T: FromStr<Err: Display>>(&self) -> Result<T, SettingError> {
        let text = self.scalar().map_or_else(|| self.string().map(str::to_owned), Ok)?;
        text.parse().map_err(|remedy| self.error(remedy))
    }

    /// Reads a whole number within `range`. The number may be in quotes.
    pub fn number<T: FromStr + PartialOrd + Display>(
        &self,
        range: RangeInclusive<T>,
    ) -> Result<T, SettingError> {
        let number = self.scalar().and_then(|text| text.parse().ok()).filter(|number| range.contains(number));
        number.ok_or_else(|| {
            self.error(format_args!("write a whole number from {} to {}", range.start(), range.end()))
        })
    }

    pub fn boolean(&self) -> Result<bool, SettingError> {
        self.value.get_ref().as_bool().ok_or_else(|| self.error("write true or false, without quotes"))
    }

    /// Reads a duration of at least a millisecond, written with its unit, such as `"15s"`.
    pub fn duration(&self) -> Result<Duration, SettingError> {
        let duration = self.string().ok().and_then(|text| humantime::parse_duration(text).ok());
        let duration =
            duration.filter(|duration| (Duration::from_millis(1)..MAX_DURATION).contains(duration));
        duration.ok_or_else(|| {
            self.error("write a time above zero with its unit, such as \"500ms\", \"15s\" or \"10m\"")
        })
    }

    pub fn socket_address(&self) -> Result<std::net::SocketAddr, SettingError> {
        self.string()?
            .parse()
            .map_err(|_| self.error("write an IP address and a port, such as \"127.0.0.1:8080\""))
    }

    /// Reads a secret, which is written in place, or as `env:NAME` or `file:PATH`. A relative path is
    /// resolved against `folder`. No error message ever contains the secret.
    pub fn secret(&self, folder: &Path) -> Result<String, SettingError> {
        let secret = match self.string()?.split_once(':') {
            Some(("env", name)) => std::env::var(name)
                .map_err(|_| self.error(format_args!("set the environment variable {name}")))?,
            Some(("file", path)) => {
                super::source::read_text(&folder.join(path)).map_err(|error| self.error(error))?
            }
            _ => self.string()?.to_owned(),
        };
        let secret = secret.trim().to_owned();
        if secret.is_empty() { Err(self.error("it is empty: give it a value")) } else { Ok(secret) }
    }

    /// Reads one of the names in `choices`, and returns the value that is paired with the name.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, SettingError> {
        let written = self.scalar().unwrap_or_default();
        let chosen = choices.iter().find(|(name, _)| *name == written).map(|(_, choice)| *choice);
        let names = || choices.iter().map(|(name, _)| format!("\"{name}\"")).collect::<Vec<_>>().join(" or ");
        chosen.ok_or_else(|| self.error(format_args!("write {}", names())))
    }

    /// Returns the members of an array. Any other value is treated as an array with one member.
    pub fn members(&self) -> Vec<Self> {
        let member = |value| Self { value, key: self.key.clone() };
        self.value
            .get_ref()
            .as_array()
            .map_or_else(|| vec![member(self.value)], |array| array.iter().map(member).collect())
    }

    /// Reads each of the [members](Self::members) with `read`, and stops at the first error.
    pub fn each<T>(&self, read: impl Fn(&Self) -> Result<T, SettingError>) -> Result<Vec<T>, SettingError> {
        self.members().iter().map(read).collect()
    }

    /// Reads a table without checking its keys. This suits a table whose keys are names that the user
    /// chooses.
    pub fn unchecked_section(&self) -> Result<Section<'a>, SettingError> {
        let table = self.value.get_ref().as_table();
        let table = table.ok_or_else(|| self.error(format_args!("write it as a table: [{}]", self.key)))?;
        Ok(Section { table: Some(table), key: self.key.clone(), offset: self.value.span().start })
    }

    /// Reads a table, and refuses any key that is not in `known`.
    pub fn section(&self, known: &[&str]) -> Result<Section<'a>, SettingError> {
        self.unchecked_section()?.deny_unknown_keys(known)
    }
}

/// A TOML table. A section that the file leaves out behaves as an empty table.
pub struct Section<'a> {
    /// The table, or `None` if the file leaves the section out.
    table: Option<&'a DeTable<'a>>,
    /// The dotted name of the section. It is empty for the top level of the file.
    key: String,
    /// The section's position in the file, in bytes. An absent section has its parent's position.
    offset: usize,
}

impl<'a> Section<'a> {
    /// Wraps the top level of a file, and refuses any key that is not in `known`.
    pub fn root(table: &'a DeTable<'a>, known: &[&str]) -> Result<Self, SettingError> {
        Self { table: Some(table), key: String::new(), offset: 0 }.deny_unknown_keys(known)
    }

    /// Returns the full name of this section's key `name`, such as `sip.listen` for `listen`.
    fn dotted_key(&self, name: &str) -> String {
        if self.key.is_empty() { name.to_owned() } else { format!("{}.{name}", self.key) }
    }

    /// Returns the section if all of its keys are in `known`. Otherwise the error suggests the nearest known
    /// key.
    pub fn deny_unknown_keys(self, known: &[&str]) -> Result<Self, SettingError> {
        match self
            .table
            .into_iter()
            .flat_map(DeTable::keys)
            .find(|key| !known.contains(&key.get_ref().as_ref()))
        {
            None => Ok(self),
            Some(key) => Err(SettingError {
                offset: key.span().start,
                key: self.dotted_key(key.get_ref()),
                remedy: suggest("unknown key", key.get_ref(), known.iter().copied()),
            }),
        }
    }

    /// Iterates over the section's keys and their values.
    pub fn entries(&self) -> impl Iterator<Item = (&'a str, Value<'a>)> {
        let entries = self.table.into_iter().flatten();
        entries.map(|(name, value)| {
            (name.get_ref().as_ref(), Value { value, key: self.dotted_key(name.get_ref()) })
        })
    }

    pub fn get(&self, name: &str) -> Option<Value<'a>> {
        Some(Value { value: self.table?.get(name)?, key: self.dotted_key(name) })
    }

    /// Reads the key `name` with `read`. Returns `None` if the key is absent.
    pub fn optional<T>(
        &self,
        name: &str,
        read: impl FnOnce(&Value<'a>) -> Result<T, SettingError>,
    ) -> Result<Option<T>, SettingError> {
        self.get(name).as_ref().map(read).transpose()
    }

    /// Reads the key `name` into `setting`. If the key is absent, `setting` keeps its value.
    pub fn set<T>(
        &self,
        name: &str,
        setting: &mut T,
        read: impl FnOnce(&Value<'a>) -> Result<T, SettingError>,
    ) -> Result<(), SettingError> {
        if let Some(value) = self.optional(name, read)? {
            *setting = value;
        }
        Ok(())
    }

    /// Returns the value of a key that must be present. If it is absent, the error suggests the line
    /// `name = example`.
    pub fn required(&self, name: &str, example: &str) -> Result<Value<'a>, SettingError> {
        self.get(name)
            .ok_or_else(|| self.error(name, format_args!("missing: add a line such as {name} = {example}")))
    }

    /// Makes an error about the key `name`. The error points to the section's own line, because the key may
    /// be absent.
    pub fn error(&self, name: &str, remedy: impl Display) -> SettingError {
        SettingError { offset: self.offset, key: self.dotted_key(name), remedy: remedy.to_string() }
    }

    /// Returns the subsection `name`, which may be absent, and refuses any key in it that is not in `known`.
    pub fn section(&self, name: &str, known: &[&str]) -> Result<Self, SettingError> {
        self.unchecked_section(name)?.deny_unknown_keys(known)
    }

    /// Returns the subsection `name`, which may be absent, without checking its keys.
    pub fn unchecked_section(&self, name: &str) -> Result<Self, SettingError> {
        let absent = Self { table: None, key: self.dotted_key(name), offset: self.offset };
        self.get(name).map_or(Ok(absent), |value| value.unchecked_section())
    }

    /// Reads the array of tables `[[name]]`, and refuses any key in them that is not in `known`.
    pub fn sections(&self, name: &str, known: &[&str]) -> Result<Vec<Self>, SettingError> {
        Ok(self.optional(name, |value| value.each(|member| member.section(known)))?.unwrap_or_default())
    }
}
