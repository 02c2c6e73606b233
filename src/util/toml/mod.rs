//! Reads TOML with errors that give the line, the key and a remedy.
//!
//! The configuration's sections and each kind of back end read their own keys with it.

mod error;
mod reader;
pub mod source;

pub use self::error::{SettingError, suggest};
pub use self::reader::{Section, Value};
