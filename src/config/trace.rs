//! Reads `[trace]`, which selects the dialogues to record and says where the trace files go.

use std::path::Path;

use crate::backend::Paging;
use crate::bridge::{Pattern, Route};
use crate::trace::record::{MAX_SELECTED, Selection, Settings};
use crate::ussd::Numbering;
use crate::ussi::identity;
use crate::util::toml::{Section, SettingError, Value};

const KEYS: &[&str] = &["everything", "subscribers", "codes", "mask", "folder", "file_mib", "files"];
pub fn settings<'a>(
    root: &Section<'_>,
    folder: &Path,
    numbering: &Numbering,
    routes: &[Route],
    pagings: impl Iterator<Item = &'a Paging>,
) -> Result<Settings, SettingError> {
    let section = root.section("trace", KEYS)?;
    let selection = Selection {
        everything: section.optional("everything", Value::boolean)?.unwrap_or(false),
        subscribers: selection_list(&section, "subscribers", |typed| identity::parse(typed, numbering))?,
        stems: selection_list(&section, "codes", Pattern::stem_of)?,
        keeps_input: section.optional("mask", Value::boolean)? == Some(false),
    };
    Ok(Settings {
        selection,
        route_stems: routes.iter().flat_map(Route::stems).cloned().collect(),
        page_footers: pagings.map(|paging| paging.footer()).collect(),
        folder: folder.join(section.optional("folder", Value::string)?.unwrap_or("traces")),
        file_size: section.optional("file_mib", |value| value.number(1..=1024u64))?.unwrap_or(16) << 20,
        files: section.optional("files", |value| value.number(1..=10_000))?.unwrap_or(8),
    })
}

/// Reads a list of subscribers or codes to record. Refuses a list of more than [`MAX_SELECTED`] entries.
fn selection_list<T>(
    section: &Section<'_>,
    key: &str,
    parse: impl Fn(&str) -> Result<T, &'static str>,
) -> Result<Vec<T>, SettingError> {
    let entry = |value: &Value<'_>| {
        parse(value.string()?).map_err(|remedy| value.error(format_args!("this {remedy}")))
    };
    let entries = section.optional(key, |value| value.each(entry))?.unwrap_or_default();
    if entries.len() > MAX_SELECTED {
        return Err(section.error(key, format_args!("list {MAX_SELECTED} at most")));
    }
    Ok(entries)
}
