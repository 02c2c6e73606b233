//! The settings of a `udcp` back end.

use std::sync::Arc;

use super::ports::PortRange;
use crate::backend::signalling::Node;
use crate::udcp::{self, Address, Ports};

#[derive(Debug)]
pub struct Settings {
    pub name: Arc<str>,
    pub node: Node,
    pub udcp: udcp::Settings,
    /// With one, datagrams go as Data_Long.
    pub external_node: Option<Address>,
    /// The application's port, and ours for pushes. DialRef conversations take those after ours.
    pub ports: Ports,
}

impl Settings {
    pub(super) fn port_range(&self) -> PortRange {
        PortRange { after: self.ports.source }
    }
}
