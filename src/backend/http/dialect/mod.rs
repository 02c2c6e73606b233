//! Dialects that are written as TOML files: the presets, and operators' own. docs/dialects.md describes the format.
//!
//! ```text
//! file ─► Definition ─┬► a RequestTemplate for each event ─ Variables ─► Request
//!                     └► ReplyFormat ─ Reply ─► the application's turn
//! ```
//!
//! Templates are compiled once, from the file alone. What a subscriber types is only ever a variable's value, and
//! is escaped for the place where it is put.

mod definition;
mod extractor;
mod file;
mod rebuild;
mod reply;
mod request;
mod session;
mod template;
#[cfg(test)]
mod tests;
mod variables;
mod xml;

pub use self::definition::Definition;
pub use self::file::read;
pub(super) use self::session::{NAME, Session};

/// Each preset's name and file. A file's first line is a comment that says what it is for.
pub const PRESETS: [(&str, &str); 9] = [
    ("arkesel", include_str!("presets/arkesel.toml")),
    ("flares-get", include_str!("presets/flares-get.toml")),
    ("flares-xml", include_str!("presets/flares-xml.toml")),
    ("hubtel", include_str!("presets/hubtel.toml")),
    ("infobip", include_str!("presets/infobip.toml")),
    ("nalo", include_str!("presets/nalo.toml")),
    ("safaricom", include_str!("presets/safaricom.toml")),
    ("truroute", include_str!("presets/truroute.toml")),
    ("xmlrpc", include_str!("presets/xmlrpc.toml")),
];

/// Returns the file of the preset with this name.
pub fn preset(name: &str) -> Option<&'static str> {
    PRESETS.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}
