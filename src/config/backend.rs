//! `[backend.NAME]`.

use std::sync::Arc;

use super::legacy;
use super::reader::{Fault, Section, Value, suggest};
use crate::backend::menu::{Menu, Screen};
use crate::backend::{Backend, Kind};

const COMMON_KEYS: &[&str] = &["kind"];
pub const MENU_KEYS: &[&str] = &["start", "language", "screen"];

struct Reader {
    keys: &'static [&'static [&'static str]],
    read: fn(&Section<'_>) -> Result<Kind, Fault>,
}

const KINDS: [(&str, &Reader); 3] = [
    ("menu", &Reader { keys: &[MENU_KEYS], read: |section| menu(section).map(Kind::Menu) }),
    (
        "map",
        &Reader {
            keys: &[legacy::NODE_KEYS, legacy::MAP_KEYS],
            read: |section| Ok(Kind::Map(legacy::map(section)?.into())),
        },
    ),
    (
        "udcp",
        &Reader {
            keys: &[legacy::NODE_KEYS, legacy::PROVIDER_KEYS, legacy::UDCP_KEYS],
            read: |section| Ok(Kind::Udcp(legacy::udcp(section)?.into())),
        },
    ),
];

pub fn all(root: &Section<'_>) -> Result<Vec<Arc<Backend>>, Fault> {
    let any_kind: Vec<&str> = KINDS.iter().flat_map(|(_, reader)| reader.keys.concat()).collect();
    let read = |(name, value): (&str, Value<'_>)| {
        // A misspelt `kind` is to be called that, and not missing.
        let section = value.section(&[COMMON_KEYS, &any_kind].concat())?;
        let kind = section.required("kind", "\"menu\"")?;
        let reader = kind.choice(&KINDS)?;
        let section = section.only(&[COMMON_KEYS, &reader.keys.concat()].concat())?;
        let backend = Backend { name: name.into(), kind: (reader.read)(&section)? };
        if backend.kind.node().is_some() && root.get("ss7").is_none() {
            return Err(kind.fault("this kind needs an [ss7] section with an [[ss7.link]]"));
        }
        Ok(Arc::new(backend))
    };
    root.open_section("backend")?.entries().map(read).collect()
}

pub fn named(value: &Value<'_>, backends: &[Arc<Backend>]) -> Result<Arc<Backend>, Fault> {
    let name = value.string()?;
    let names = backends.iter().map(|backend| &*backend.name);
    let found = backends.iter().find(|backend| *backend.name == *name).cloned();
    found.ok_or_else(|| value.fault(suggest(&format!("there is no [backend.{name}]"), name, names)))
}

pub fn menu(section: &Section<'_>) -> Result<Arc<Menu>, Fault> {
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
    Ok(Arc::new(Menu {
        screens: entries.iter().map(screen).collect::<Result<_, _>>()?,
        start: place(&section.required("start", "\"home\"")?)?,
        language: section.optional("language", Value::parse)?,
    }))
}
