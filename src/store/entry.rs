//! The unit that the store writes: a dialogue's record or a registered contact.

use serde::{Deserialize, Serialize};

use crate::bridge::Record;
use crate::ussi::registration::Binding;

/// One line of the spool. Applying an entry to the database a second time changes nothing, so the
/// spool can be replayed after a crash without creating duplicates.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Entry {
    Record(Record),
    Binding(Binding),
}

impl Entry {
    pub(super) fn into_binding(self) -> Option<Binding> {
        match self {
            Self::Binding(binding) => Some(binding),
            Self::Record(_) => None,
        }
    }
}
