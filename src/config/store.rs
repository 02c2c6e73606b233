//! Reads `[store]`, which configures the database, the spool and how long records are kept.

use std::path::Path;

use crate::store::{self, Location};
use crate::util::toml::{Section, SettingError, Value};

pub fn settings(root: &Section<'_>, folder: &Path) -> Result<store::Settings, SettingError> {
    let section = root.section("store", &["url", "retention", "spool", "spool_mib"])?;
    let mut settings = store::Settings::new(folder);
    let location = |value: &Value<'_>| {
        Location::parse(&value.secret(folder)?, folder).map_err(|remedy| value.error(remedy))
    };
    section.set("url", &mut settings.location, location)?;
    section.set("retention", &mut settings.retention, |value| match value.string() {
        Ok("forever") => Ok(None),
        _ => value.duration().map(Some),
    })?;
    section.set("spool_mib", &mut settings.spool_limit, |value| Ok(value.number(1..=1u64 << 16)? << 20))?;
    settings.spool = section.optional("spool", Value::string)?.map(|path| folder.join(path));
    Ok(settings)
}
