//! References to a `[backend.NAME]` section from other sections. Each kind reads its own section.

use std::sync::Arc;

use crate::backend::ConfiguredBackend;
use crate::util::toml::{SettingError, Value, suggest};

/// Finds the back end that `value` names.
pub fn named(
    value: &Value<'_>,
    backends: &[Arc<ConfiguredBackend>],
) -> Result<Arc<ConfiguredBackend>, SettingError> {
    let name = value.string()?;
    let names = backends.iter().map(|backend| &*backend.name);
    let found = backends.iter().find(|backend| *backend.name == *name).cloned();
    found.ok_or_else(|| value.fault(suggest(&format!("there is no [backend.{name}]"), name, names)))
}
