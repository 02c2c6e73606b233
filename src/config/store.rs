//! Reads `[store]`, which configures the database, the spool and how long records are kept.

use std::path::Path;
use std::time::Duration;

use crate::store;
use crate::util::toml::{Section, SettingError, Value};

pub fn settings(root: &Section<'_>, folder: &Path) -> Result<store::Settings, SettingError> {
    let section = root.section("store", &["url", "retention", "spool", "spool_mib"])?;
    let mut settings = store::Settings::new(folder);
    section.optional("url", |value| {
        settings.set_url(&value.secret(folder)?).map_err(|remedy| value.error(remedy))
    })?;
    section.set("retention", &mut settings.retention, retention)?;
    section.set("spool_mib", &mut settings.spool_limit, |value| Ok(value.number(1..=1u64 << 16)? << 20))?;
    settings.spool = section.optional("spool", Value::string)?.map(|path| folder.join(path));
    Ok(settings)
}

/// Reads a retention period. The units `m` and `M` are refused, because a reader can take either for months
/// or for minutes, and the mistake deletes records.
fn retention(value: &Value<'_>) -> Result<Option<Duration>, SettingError> {
    let text = value.string().unwrap_or_default();
    if text == "forever" {
        return Ok(None);
    }
    let period = value.duration().map_err(|_| {
        value
            .error("write a time above zero with its unit, such as \"90days\" or \"6months\", or \"forever\"")
    })?;
    let spell_out = |unit: &str| {
        let parts = text.as_bytes().chunk_by(|a, b| a.is_ascii_alphabetic() == b.is_ascii_alphabetic());
        let parts = parts.map(|part| if part.eq_ignore_ascii_case(b"m") { unit.as_bytes() } else { part });
        String::from_utf8_lossy(&parts.collect::<Vec<_>>().concat()).into_owned()
    };
    let months = spell_out("months");
    if months != text {
        return Err(
            value.error(format_args!("this is ambiguous: write \"{months}\" or \"{}\"", spell_out("min")))
        );
    }
    Ok(Some(period))
}

#[cfg(test)]
mod tests {
    use crate::backend::Kinds;
    use crate::config::Config;

    fn load(text: &str) -> Result<Config, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Config::load(file.path(), &Kinds::built_in()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_retention_in_m_is_refused_as_ambiguous() {
        for (written, remedy) in [
            ("6m", r#""6months" or "6min""#),
            ("6M", r#""6months" or "6min""#),
            ("6 m", r#""6 months" or "6 min""#),
            ("1y 6m", r#""1y 6months" or "1y 6min""#),
            ("1m15d", r#""1months15d" or "1min15d""#),
        ] {
            let error = load(&format!("store.retention = '{written}'")).err().unwrap();
            assert!(
                error.ends_with(&format!("store.retention: this is ambiguous: write {remedy}")),
                "{error}"
            );
        }
    }

    #[test]
    fn other_units_and_other_keys_keep_their_meaning() {
        for (written, seconds) in [("6min", 360), ("6months", 15_780_096), ("2000ms", 2), ("90d", 7_776_000)]
        {
            let config = load(&format!("store.retention = '{written}'\ntimers.dialogue = '6m'")).unwrap();
            assert_eq!(config.store.retention.unwrap().as_secs(), seconds);
            assert_eq!(config.bridge.timers.dialogue.as_secs(), 360);
        }
    }
}
