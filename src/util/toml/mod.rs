//! Reads TOML with errors that give the line, the key and a remedy.
//!
//! `crate::config` and each kind of back end use this module to read their own keys. A [`Section`] is a table
//! and a [`Value`] is the value of one key. Both know their position in the file, so either can make a
//! [`SettingError`] that points to the right line.

mod error;
mod reader;
pub mod source;

pub use self::error::{SettingError, suggest};
pub use self::reader::{Section, Value};
