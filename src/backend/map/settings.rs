//! The settings of a `map` back end.

use std::sync::Arc;

use crate::backend::signalling::Node;

/// One `map` back end.
#[derive(Debug)]
pub struct Settings {
    /// The `NAME` in `[backend.NAME]`.
    pub name: Arc<str>,
    pub node: Node,
    /// Whether the data coding scheme names the handset's language. It is off by default, because GSM 02.90
    /// 4.1.1 has the language unspecified, and some nodes accept no other scheme.
    pub send_language: bool,
}
