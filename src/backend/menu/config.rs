//! Reads a menu from its `[backend.NAME]` section.

use super::screens::{Menu, Screen};
use crate::util::toml::{Section, SettingError, Value, suggest};

/// The keys of a `menu` back end.
pub const KEYS: &[&str] = &["start", "language", "screen"];

/// Reads a menu, and resolves each screen's name to its index. A name that no screen has is an error.
pub fn read(section: &Section<'_>) -> Result<Menu, SettingError> {
    let entries: Vec<_> = section.unchecked_section("screen")?.entries().collect();
    let index_of = |value: &Value<'_>| {
        let name = value.parse::<String>()?;
        let names = entries.iter().map(|(name, _)| *name);
        let index = names.clone().position(|known| known == name);
        index.ok_or_else(|| value.error(suggest(&format!("there is no screen `{name}`"), &name, names)))
    };
    let read_screen = |(_, value): &(&str, Value<'_>)| {
        let screen = value.section(&["text", "next", "otherwise"])?;
        let text = screen.required("text", "\"Hello\"")?;
        let next = screen.unchecked_section("next")?;
        Ok(Screen {
            text: text.string()?.parse().map_err(|remedy| text.error(remedy))?,
            next: next
                .entries()
                .map(|(input, to)| Ok((input.trim().to_owned(), index_of(&to)?)))
                .collect::<Result<_, _>>()?,
            otherwise: screen.optional("otherwise", index_of)?,
        })
    };
    Ok(Menu {
        screens: entries.iter().map(read_screen).collect::<Result<_, _>>()?,
        start: index_of(&section.required("start", "\"home\"")?)?,
        language: section.optional("language", Value::parse)?,
    })
}
