//! Makes text from the network safe to print on a terminal.

/// Replaces every control character except line feed and tab with U+FFFD, so that received text cannot send
/// escape sequences to the terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() && !matches!(c, '\n' | '\t') { char::REPLACEMENT_CHARACTER } else { c })
        .collect()
}
