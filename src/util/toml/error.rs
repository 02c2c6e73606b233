//! Errors in a configuration file, each with its position and a remedy.

use std::ops::Range;

/// A mistake in the configuration. ussid reports it with the file, the line, the key and a remedy.
#[derive(Debug)]
pub struct SettingError {
    /// The position in the file's text, in bytes.
    pub(crate) offset: usize,
    /// The dotted name of the key, such as `sip.listen`. It is empty if the mistake belongs to no key.
    pub(crate) key: String,
    /// What is wrong, and how to correct it.
    pub(crate) remedy: String,
}

impl SettingError {
    /// Makes an error at `offset`. If the line there has a `=`, the text before the `=` is taken as the key.
    fn on_line(text: &str, offset: usize, remedy: impl Into<String>) -> Self {
        let key = line_at(text, offset).split_once('=').map_or("", |(key, _)| key.trim());
        Self { offset, key: key.to_owned(), remedy: remedy.into() }
    }

    /// Turns an error of the TOML parser into a hint about the likeliest mistake.
    pub(crate) fn syntax(text: &str, span: Range<usize>, message: &str) -> Self {
        let line = line_at(text, span.start);
        let hint = if line.contains(['“', '”', '‘', '’']) {
            "use straight quotes (\") in place of typographic ones"
        } else if line.contains('\u{a0}') {
            "replace the no-break spaces with ordinary ones"
        } else if message.contains("duplicate") {
            "keep only one of them"
        } else if message.contains("escape") {
            "double the backslash, or use single quotes"
        } else {
            "a line is `[section]` or `key = value`, with text in double quotes"
        };
        Self::on_line(text, span.start, format!("not valid TOML ({}): {hint}", message.trim()))
    }
}

/// Returns the line of `text` that contains the byte at `offset`.
fn line_at(text: &str, offset: usize) -> &str {
    let before = &text[..text.floor_char_boundary(offset)];
    text[before.rfind('\n').map_or(0, |end| end + 1)..].lines().next().unwrap_or_default()
}

/// Writes the message for a name that is not recognised. The message is `problem`, such as "unknown key",
/// followed by the name in `known` that is nearest to `written`. If no name is near, it also lists all of
/// `known`.
pub fn suggest<'a>(problem: &str, written: &str, known: impl Iterator<Item = &'a str> + Clone) -> String {
    let distance = |name: &&str| strsim::damerau_levenshtein(&written.to_lowercase(), name);
    let all = known.clone().collect::<Vec<_>>().join(", ");
    match known.min_by_key(distance) {
        None => format!("{problem}, and none is defined"),
        Some(nearest) if distance(&nearest) <= written.len().div_ceil(2) => {
            format!("{problem}: did you mean `{nearest}`?")
        }
        Some(nearest) => format!("{problem}: the nearest is `{nearest}`, of {all}"),
    }
}
