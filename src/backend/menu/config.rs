//! Reads a menu from its `[backend.NAME]` section.

use super::screens::{Menu, Screen};
use crate::util::toml::{Section, SettingError, Value, suggest};

pub const KEYS: &[&str] = &["start", "language", "screen"];

pub fn read(section: &Section<'_>) -> Result<Menu, SettingError> {
    let entries: Vec<_> = section.open_section("screen")?.entries().collect();
    let place = |value: &Value<'_>| {
        let (name, names) = (value.parse::<String>()?, entries.iter().map(|(name, _)| *name));
        let place = names.clone().position(|known| known == name);
        place.ok_or_else(|| value.fault(suggest(&format!("there is no screen `{name}`"), &name, names)))
    };
    let screen = |(_, value): &(&str, Value<'_>)| {
        let screen = value.section(&["text", "next", "otherwise"])?;
        let text = screen.required("text", "\"Hello\"")?;
        let next = screen.open_section("next")?;
        Ok(Screen {
            text: text.string()?.parse().map_err(|remedy| text.fault(remedy))?,
            next: next
                .entries()
                .map(|(input, to)| Ok((input.trim().to_owned(), place(&to)?)))
                .collect::<Result<_, _>>()?,
            otherwise: screen.optional("otherwise", place)?,
        })
    };
    Ok(Menu {
        screens: entries.iter().map(screen).collect::<Result<_, _>>()?,
        start: place(&section.required("start", "\"home\"")?)?,
        language: section.optional("language", Value::parse)?,
    })
}
