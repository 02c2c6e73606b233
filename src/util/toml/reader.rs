//! Typed access to TOML that remembers where each value stands.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{SettingError, suggest};

/// Keeps every deadline within what an `Instant` can hold.
const LONGEST: Duration = Duration::from_secs(100 * 366 * 86400);

pub struct Value<'a> {
    value: &'a Spanned<DeValue<'a>>,
    key: String,
}

impl<'a> Value<'a> {
    pub fn fault(&self, remedy: impl Display) -> SettingError {
        SettingError { offset: self.value.span().start, key: self.key.clone(), remedy: remedy.to_string() }
    }

    pub fn string(&self) -> Result<&'a str, SettingError> {
        self.value.get_ref().as_str().ok_or_else(|| self.fault("write it as text, in double quotes"))
    }

    /// Text, or a number read as its digits.
    fn scalar(&self) -> Option<String> {
        match self.value.get_ref() {
            DeValue::String(text) => Some(text.trim().to_owned()),
            DeValue::Integer(number) => {
                Some(i64::from_str_radix(number.as_str(), number.radix()).ok()?.to_string())
            }
            _ => None,
        }
    }

    pub fn parse<T: FromStr<Err: Display>>(&self) -> Result<T, SettingError> {
        let text = self.scalar().map_or_else(|| self.string().map(str::to_owned), Ok)?;
        text.parse().map_err(|remedy| self.fault(remedy))
    }

    pub fn number<T: FromStr + PartialOrd + Display>(
        &self,
        range: RangeInclusive<T>,
    ) -> Result<T, SettingError> {
        let number = self.scalar().and_then(|text| text.parse().ok()).filter(|number| range.contains(number));
        number.ok_or_else(|| {
            self.fault(format_args!("write a whole number from {} to {}", range.start(), range.end()))
        })
    }

    pub fn boolean(&self) -> Result<bool, SettingError> {
        self.value.get_ref().as_bool().ok_or_else(|| self.fault("write true or false, without quotes"))
    }

    pub fn duration(&self) -> Result<Duration, SettingError> {
        let duration = self.string().ok().and_then(|text| humantime::parse_duration(text).ok());
        let duration = duration.filter(|duration| (Duration::from_millis(1)..LONGEST).contains(duration));
        duration.ok_or_else(|| {
            self.fault("write a time above zero with its unit, such as \"500ms\", \"15s\" or \"10m\"")
        })
    }

    pub fn socket_address(&self) -> Result<std::net::SocketAddr, SettingError> {
        self.string()?
            .parse()
            .map_err(|_| self.fault("write an IP address and a port, such as \"127.0.0.1:8080\""))
    }

    /// The text itself, or that of `env:NAME` or `file:PATH`. No fault ever shows it.
    pub fn secret(&self, folder: &Path) -> Result<String, SettingError> {
        let secret = match self.string()?.split_once(':') {
            Some(("env", name)) => std::env::var(name)
                .map_err(|_| self.fault(format_args!("set the environment variable {name}")))?,
            Some(("file", path)) => {
                super::source::read_text(&folder.join(path)).map_err(|error| self.fault(error))?
            }
            _ => self.string()?.to_owned(),
        };
        let secret = secret.trim().to_owned();
        if secret.is_empty() { Err(self.fault("it is empty: give it a value")) } else { Ok(secret) }
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, SettingError> {
        let written = self.scalar().unwrap_or_default();
        let chosen = choices.iter().find(|(name, _)| *name == written).map(|(_, choice)| *choice);
        let names = || choices.iter().map(|(name, _)| format!("\"{name}\"")).collect::<Vec<_>>().join(" or ");
        chosen.ok_or_else(|| self.fault(format_args!("write {}", names())))
    }

    /// An array's members. Anything else counts as a list of one.
    pub fn members(&self) -> Vec<Self> {
        let member = |value| Self { value, key: self.key.clone() };
        self.value
            .get_ref()
            .as_array()
            .map_or_else(|| vec![member(self.value)], |array| array.iter().map(member).collect())
    }

    pub fn each<T>(&self, read: impl Fn(&Self) -> Result<T, SettingError>) -> Result<Vec<T>, SettingError> {
        self.members().iter().map(read).collect()
    }

    /// A table whose keys are the user's own names.
    pub fn open_section(&self) -> Result<Section<'a>, SettingError> {
        let table = self.value.get_ref().as_table();
        let table = table.ok_or_else(|| self.fault(format_args!("write it as a table: [{}]", self.key)))?;
        Ok(Section { table: Some(table), key: self.key.clone(), offset: self.value.span().start })
    }

    pub fn section(&self, known: &[&str]) -> Result<Section<'a>, SettingError> {
        self.open_section()?.only(known)
    }
}

/// A table, or the lack of an optional one.
pub struct Section<'a> {
    table: Option<&'a DeTable<'a>>,
    key: String,
    offset: usize,
}

impl<'a> Section<'a> {
    pub fn root(table: &'a DeTable<'a>, known: &[&str]) -> Result<Self, SettingError> {
        Self { table: Some(table), key: String::new(), offset: 0 }.only(known)
    }

    fn key_of(&self, name: &str) -> String {
        if self.key.is_empty() { name.to_owned() } else { format!("{}.{name}", self.key) }
    }

    /// Refuses any key that is not `known`.
    pub fn only(self, known: &[&str]) -> Result<Self, SettingError> {
        match self
            .table
            .into_iter()
            .flat_map(DeTable::keys)
            .find(|key| !known.contains(&key.get_ref().as_ref()))
        {
            None => Ok(self),
            Some(key) => Err(SettingError {
                offset: key.span().start,
                key: self.key_of(key.get_ref()),
                remedy: suggest("unknown key", key.get_ref(), known.iter().copied()),
            }),
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = (&'a str, Value<'a>)> {
        let entries = self.table.into_iter().flatten();
        entries
            .map(|(name, value)| (name.get_ref().as_ref(), Value { value, key: self.key_of(name.get_ref()) }))
    }

    pub fn get(&self, name: &str) -> Option<Value<'a>> {
        Some(Value { value: self.table?.get(name)?, key: self.key_of(name) })
    }

    pub fn optional<T>(
        &self,
        name: &str,
        read: impl FnOnce(&Value<'a>) -> Result<T, SettingError>,
    ) -> Result<Option<T>, SettingError> {
        self.get(name).as_ref().map(read).transpose()
    }

    /// Leaves `setting` at its default where the key is absent.
    pub fn set<T>(
        &self,
        name: &str,
        setting: &mut T,
        read: impl FnOnce(&Value<'a>) -> Result<T, SettingError>,
    ) -> Result<(), SettingError> {
        self.optional(name, read)?.into_iter().for_each(|value| *setting = value);
        Ok(())
    }

    pub fn required(&self, name: &str, example: &str) -> Result<Value<'a>, SettingError> {
        self.get(name)
            .ok_or_else(|| self.fault(name, format_args!("missing: add a line such as {name} = {example}")))
    }

    pub fn fault(&self, name: &str, remedy: impl Display) -> SettingError {
        SettingError { offset: self.offset, key: self.key_of(name), remedy: remedy.to_string() }
    }

    pub fn section(&self, name: &str, known: &[&str]) -> Result<Self, SettingError> {
        self.open_section(name)?.only(known)
    }

    pub fn open_section(&self, name: &str) -> Result<Self, SettingError> {
        let absent = Self { table: None, key: self.key_of(name), offset: self.offset };
        self.get(name).map_or(Ok(absent), |value| value.open_section())
    }

    /// An array of tables.
    pub fn sections(&self, name: &str, known: &[&str]) -> Result<Vec<Self>, SettingError> {
        Ok(self.optional(name, |value| value.each(|member| member.section(known)))?.unwrap_or_default())
    }
}
