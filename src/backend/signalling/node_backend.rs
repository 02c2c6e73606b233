//! A back end on a legacy node, with the protocol that the node speaks.

use std::sync::Arc;

use super::node::Node;
use crate::backend::{map, udcp};

/// The settings of a back end whose legs run in the SS7 stack.
#[derive(Clone, Debug)]
pub enum NodeBackend {
    Map(Arc<map::Settings>),
    Udcp(Arc<udcp::Settings>),
}

impl NodeBackend {
    /// Returns the `NAME` in `[backend.NAME]`.
    pub fn name(&self) -> &Arc<str> {
        match self {
            Self::Map(settings) => &settings.name,
            Self::Udcp(settings) => &settings.name,
        }
    }

    pub fn node(&self) -> &Node {
        match self {
            Self::Map(settings) => &settings.node,
            Self::Udcp(settings) => &settings.node,
        }
    }
}
