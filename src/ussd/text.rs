//! USSD strings and their languages.

use std::fmt;
use std::str::FromStr;

/// A USSD string. It may be a PIN, so it has no `Display` and its `Debug` shows nothing of it.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Text {
    /// The characters. Each protocol encodes them in its own way.
    pub string: String,
    /// The language of the string, if its sender named one.
    pub language: Option<Language>,
}

impl Text {
    /// Makes a text. In a user-initiated dialogue, a screen without a language is sent with `texts.language`.
    pub fn new(string: impl Into<String>, language: Option<Language>) -> Self {
        Self { string: string.into(), language }
    }
}

impl From<&str> for Text {
    fn from(string: &str) -> Self {
        Self::new(string, None)
    }
}

impl From<String> for Text {
    fn from(string: String) -> Self {
        Self::new(string, None)
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Text(..)")
    }
}

/// A language code such as `en`. It is an RFC 5646 primary subtag, which is all that TS 24.390 5.1.3.3
/// allows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Language([u8; 3]);

impl Language {
    /// English, which is the default of `texts.language`.
    pub const ENGLISH: Self = Self(*b"en\0");

    /// Takes the primary subtag of a tag such as `en-US`. Returns `None` if the tag names no language.
    pub fn from_tag(tag: &str) -> Option<Self> {
        let primary = tag.trim().split(['-', '_']).next()?.as_bytes();
        if !(2..=3).contains(&primary.len()) || !primary.iter().all(u8::is_ascii_alphabetic) {
            return None;
        }
        let mut letters = [0; 3];
        letters[..primary.len()].copy_from_slice(primary);
        letters.make_ascii_lowercase();
        // Some handsets cut "undefined" to two letters.
        (!matches!(&letters, b"un\0" | b"und")).then_some(Self(letters))
    }

    /// The code, in two or three lower-case letters.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default().trim_end_matches('\0')
    }
}

impl FromStr for Language {
    type Err = &'static str;

    fn from_str(tag: &str) -> Result<Self, Self::Err> {
        Self::from_tag(tag).ok_or("write a language code of two or three letters, such as \"en\"")
    }
}

impl fmt::Debug for Language {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_language_is_its_primary_subtag_or_unspecified() {
        for (tag, expected) in [("en-US", "en"), ("FR", "fr"), ("pt_BR", "pt"), (" swh ", "swh")] {
            assert_eq!(Language::from_tag(tag).unwrap().as_str(), expected);
        }
        for tag in ["undefined", "un", "und", "", "e", "12", "é"] {
            assert_eq!(Language::from_tag(tag), None, "{tag}");
        }
    }

    #[test]
    fn debug_output_hides_the_text() {
        assert!(!format!("{:?}", Text::from("4711")).contains("4711"));
    }
}
