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
        // A dialogue writes five, and `{:016x}{:x}` takes several times as long.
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
