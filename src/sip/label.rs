use std::fmt;

use slotmap::{Key, KeyData};

/// A tag or a branch: a random number that proves it is ours, and the key of what it names.
/// So matching a message to its session or transaction takes no search.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub secret: u64,
    key: u64,
}

impl Label {
    pub fn new(secret: u64, key: impl Key) -> Self {
        Self { secret, key: key.data().as_ffi() }
    }

    pub fn unkeyed(secret: u64) -> Self {
        Self { secret, key: 0 }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (secret, key) = text.split_at_checked(16)?;
        Some(Self { secret: u64::from_str_radix(secret, 16).ok()?, key: u64::from_str_radix(key, 16).ok()? })
    }

    pub fn key<K: Key>(self) -> K {
        KeyData::from_ffi(self.key).into()
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:x}", self.secret, self.key)
    }
}
