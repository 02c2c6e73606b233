//! Resolves the name of a back end where another section, such as a route, refers to it.
//!
//! The `[backend.NAME]` sections themselves are read by their kinds, in `crate::backend`.

use std::sync::Arc;

use crate::backend::ConfiguredBackend;
use crate::util::toml::{SettingError, Value, suggest};

/// Finds the back end that `value` names. If there is no such back end, the error suggests the nearest name.
pub fn named(
    value: &Value<'_>,
    backends: &[Arc<ConfiguredBackend>],
) -> Result<Arc<ConfiguredBackend>, SettingError> {
    let name = value.string()?;
    let names = backends.iter().map(|backend| &*backend.name);
    let found = backends.iter().find(|backend| *backend.name == *name).cloned();
    found.ok_or_else(|| value.error(suggest(&format!("there is no [backend.{name}]"), name, names)))
}
