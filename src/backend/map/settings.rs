//! The settings of a `map` back end.

use std::sync::Arc;

use crate::backend::signalling::Node;

#[derive(Debug)]
pub struct Settings {
    pub name: Arc<str>,
    pub node: Node,
    /// Name the handset's language in the DCS. GSM 02.90 4.1.1 has it unspecified, and some nodes
    /// serve nothing else.
    pub send_language: bool,
}
