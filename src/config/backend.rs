//! `[backend.NAME]`.

use std::sync::Arc;

use super::reader::{Fault, Section, Value, suggest};
use crate::backend::menu::{Menu, Screen};
use crate::backend::{Backend, Kind, map};
use crate::ss7::map::SSN_GSM_SCF;

pub const MENU_KEYS: &[&str] = &["kind", "start", "language", "screen"];
const MAP_KEYS: &[&str] = &["kind", "global_title", "ssn", "send_language"];

struct Reader {
    keys: &'static [&'static str],
    needs_ss7: bool,
    read: fn(&Section<'_>) -> Result<Kind, Fault>,
}

const KINDS: [(&str, &Reader); 2] = [
    ("menu", &Reader { keys: MENU_KEYS, needs_ss7: false, read: |section| menu(section).map(Kind::Menu) }),
    ("map", &Reader { keys: MAP_KEYS, needs_ss7: true, read: |section| map(section).map(Kind::Map) }),
];

pub fn all(root: &Section<'_>, has_ss7: bool) -> Result<Vec<Arc<Backend>>, Fault> {
    let any_kind: Vec<&str> = KINDS.iter().flat_map(|(_, reader)| reader.keys).copied().collect();
    let read = |(name, value): (&str, Value<'_>)| {
        let section = value.open_section()?;
        // Without a kind, a misspelt `kind` is the likeliest fault.
        let section = if section.get("kind").is_none() { section.only(&any_kind)? } else { section };
        let kind = section.required("kind", "\"menu\"")?;
        let reader = kind.choice(&KINDS)?;
        let backend = Backend { name: name.into(), kind: (reader.read)(&section.only(reader.keys)?)? };
        if reader.needs_ss7 && !has_ss7 {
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

fn map(section: &Section<'_>) -> Result<map::Settings, Fault> {
    Ok(map::Settings {
        global_title: section.required("global_title", "\"15550109002\"")?.parse()?,
        ssn: section.optional("ssn", super::ss7::ssn)?.unwrap_or(SSN_GSM_SCF),
        send_language: section.optional("send_language", Value::boolean)?.unwrap_or(false),
    })
}
