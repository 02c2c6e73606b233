//! The SS7 stack that the `map` and `udcp` back ends share with each other, and with the 2G and 3G network.
//!
//! [`Signalling`] holds the one TCAP provider. Each TCAP dialogue has an [`Owner`], which decides where its
//! events go. The stack also checks who may begin a dialogue, and both sends and answers
//! sendRoutingInfoForSM.
//!
//! ```text
//! Backends ◄─► Signalling ─┬► map::Legs ─────┐
//!                          ├► udcp::Legs ────┼► ss7::Provider ◄─► nodes, HLR, MSC
//!                          ├► cs::Cs ────────┤
//!                          └► routing_info ──┘
//! ```

pub mod config;
mod context;
mod node;
mod node_backend;
mod openings;
mod owner;
mod routing_info;
mod settings;
mod stack;

pub use self::context::LegContext;
pub use self::node::{BeginParameters, Node};
pub use self::node_backend::NodeBackend;
pub use self::owner::{Enquiry, MapKey, NodeAbort, NodeLeg, NodeTransaction, Owner, Reachability, UdcpKey};
pub use self::settings::Settings;
pub use self::stack::Signalling;
