//! The settings of a `udcp` back end.

use std::sync::Arc;

use super::ports::PortRange;
use crate::backend::signalling::Node;
use crate::udcp::{self, Address, Ports};

/// One `udcp` back end.
#[derive(Debug)]
pub struct Settings {
    /// The `NAME` in `[backend.NAME]`.
    pub name: Arc<str>,
    pub node: Node,
    pub udcp: udcp::Settings,
    /// The address to which the node relays our datagrams. If it is set, datagrams are sent in Data_Long
    /// PDUs, which carry the address.
    pub external_node: Option<Address>,
    /// The application's port as the destination, and our port for pushes as the source.
    pub ports: Ports,
}

impl Settings {
    /// Returns the source ports of dialled conversations, which follow the port for pushes.
    pub(super) fn port_range(&self) -> PortRange {
        PortRange { after: self.ports.source }
    }
}
