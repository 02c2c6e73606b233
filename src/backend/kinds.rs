//! The kinds of back end that a configuration may name, and the reading of `[backend.NAME]` sections.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::config::{BackendConfig, ConfigContext};
use super::configured::{ConfiguredBackend, LateFinal, Paging};
use super::contract::Backend;
use super::handler::Handler;
use crate::util::toml::{Section, SettingError};

/// The keys that every kind takes.
const COMMON_KEYS: &[&str] = &["kind", "max_dialogues", "page_size", "more_key", "more_label", "late_final"];

/// The kinds of back end that a configuration may name.
#[derive(Clone)]
pub struct Kinds(Vec<Kind>);

/// One implementation of [`Backend`], with its type erased.
#[derive(Clone)]
struct Kind {
    name: &'static str,
    keys: Vec<&'static str>,
    read: fn(Arc<str>, &Section<'_>, ConfigContext<'_>) -> Result<ConfiguredBackend, SettingError>,
}

impl Kinds {
    pub(super) fn none() -> Self {
        Self(Vec::new())
    }

    /// Adds the kind `B`.
    ///
    /// It replaces any kind with the same name, so a program keeps working if a later release of ussid has a
    /// built-in kind of that name.
    #[must_use]
    pub fn with<B: Backend>(mut self) -> Self {
        self.0.retain(|kind| kind.name != B::KIND);
        self.0.push(Kind { name: B::KIND, keys: B::keys(), read: read::<B> });
        self
    }

    /// Every key that some kind takes, each listed once.
    fn all_keys(&self) -> Vec<&'static str> {
        let keys = COMMON_KEYS.iter().chain(self.0.iter().flat_map(|kind| &kind.keys));
        keys.copied().collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Reads every `[backend.NAME]` section, in the order of the file.
    pub(crate) fn read_all(
        &self,
        context: ConfigContext<'_>,
    ) -> Result<Vec<Arc<ConfiguredBackend>>, SettingError> {
        let choices: Vec<(&str, &Kind)> = self.0.iter().map(|kind| (kind.name, kind)).collect();
        let mut backends: Vec<Arc<ConfiguredBackend>> = Vec::new();
        for (name, value) in context.root.unchecked_section("backend")?.entries() {
            let mut section = value.unchecked_section()?;
            if section.get("kind").is_none() {
                // A misspelt `kind` should be reported as that, and not as missing.
                section = section.deny_unknown_keys(&self.all_keys())?;
            }
            let kind = section.required("kind", "\"menu\"")?.choice(&choices)?;
            let section = section.deny_unknown_keys(&[COMMON_KEYS, &kind.keys].concat())?;
            let backend = (kind.read)(name.into(), &section, context)?;
            if let Some(key) = backends.iter().find_map(|earlier| backend.backend.conflict(earlier)) {
                return Err(section.error(key, "another back end has the same: give each its own"));
            }
            backends.push(Arc::new(backend));
        }
        Ok(backends)
    }
}

fn read<B: Backend>(
    name: Arc<str>,
    section: &Section<'_>,
    context: ConfigContext<'_>,
) -> Result<ConfiguredBackend, SettingError> {
    let max_dialogues =
        section.optional("max_dialogues", |value| value.number(1..=100_000_000))?.unwrap_or(B::MAX_DIALOGUES);
    let backend = Arc::new(B::from_config(&BackendConfig { name: &name, section, context, max_dialogues })?);
    let Handler { runner, redeliver, replies_after_release } = backend.clone().handler();
    Ok(ConfiguredBackend {
        name,
        kind: B::KIND,
        max_dialogues,
        paging: Paging::read(section, context.root.get("cs").is_some())?,
        late_final: LateFinal::read(section)?,
        replies_after_release,
        runner,
        redeliver,
        backend,
    })
}
