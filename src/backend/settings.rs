//! The settings of all back ends, with the SS7 stack and the SMPP listener that several of them share.

use std::sync::Arc;

use super::configured::ConfiguredBackend;
use super::{signalling, smpp};
use crate::ss7;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub all: Vec<Arc<ConfiguredBackend>>,
    /// `[ss7]`, which the `map` and `udcp` back ends share.
    pub signalling: Option<signalling::Settings>,
    /// `[smpp]`, which the `smpp` back ends share.
    pub smpp: Option<smpp::ListenerSettings>,
}

impl Settings {
    /// The M3UA links. The list is empty without `[ss7]`.
    pub fn links(&self) -> &[ss7::LinkSettings] {
        self.signalling.as_ref().map_or(&[], |signalling| &signalling.ss7.links)
    }
}
