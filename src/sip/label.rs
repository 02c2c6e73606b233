//! The format of the From and To tags and the Via branches that ussid generates.

use std::fmt;

use slotmap::{Key, KeyData};

/// The content of a tag or a branch: a random number, and the table key of a session, subscription or
/// transaction. The key lets ussid match a received message to its table entry without a search.
///
/// A label is written as 16 hexadecimal digits of the random number, then the key in hexadecimal without
/// leading zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The random number. A peer cannot guess it, so a match proves that ussid issued the label.
    pub secret: u64,
    key: u64,
}

impl Label {
    pub fn new(secret: u64, key: impl Key) -> Self {
        Self { secret, key: key.data().as_ffi() }
    }

    /// Creates a label that refers to no table entry, for the To tag of a stateless response.
    pub fn unkeyed(secret: u64) -> Self {
        Self { secret, key: 0 }
    }

    /// Parses a tag, or a branch without its magic cookie. Returns `None` if the text is not in the format
    /// of a label.
    pub fn parse(text: &str) -> Option<Self> {
        let (secret, key) = text.split_at_checked(16)?;
        Some(Self { secret: u64::from_str_radix(secret, 16).ok()?, key: u64::from_str_radix(key, 16).ok()? })
    }

    /// Returns the table key. The caller must still compare `secret` with the secret of the entry that it
    /// finds.
    pub fn key<K: Key>(self) -> K {
        KeyData::from_ffi(self.key).into()
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // This writes the same as `{:016x}{:x}`, which takes several times as long. The speed matters
        // because each dialogue writes five labels.
        let mut digits = [0; 32];
        let octets = (u128::from(self.secret) << 64 | u128::from(self.key)).to_be_bytes();
        hex::encode_to_slice(octets, &mut digits).map_err(|_| fmt::Error)?;
        let zeros = (self.key.leading_zeros() as usize / 4).min(15);
        digits.copy_within(16 + zeros.., 16);
        f.write_str(str::from_utf8(&digits[..32 - zeros]).map_err(|_| fmt::Error)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_written_in_hexadecimal_and_read_back() {
        for (secret, key) in [(0, 0), (1, 0xf), (0xabc, 0x10), (u64::MAX, 0x1_0000_0001), (7, u64::MAX)] {
            let text = Label { secret, key }.to_string();
            assert_eq!(text, format!("{secret:016x}{key:x}"));
            assert_eq!(Label::parse(&text), Some(Label { secret, key }));
        }
    }
}
