//! What the `map` and `udcp` back ends share: one SS7 stack, and the ways of reaching a node on it.

mod addressing;
pub mod config;
mod context;
mod node;
mod node_backend;
mod openings;
mod owner;
mod routing_info;
mod settings;
mod stack;
mod titles;

pub use self::addressing::Addressing;
pub use self::context::LegContext;
pub use self::node::{Approach, Node};
pub use self::node_backend::NodeBackend;
pub use self::owner::{Enquiry, MapKey, NodeLeg, Owner, UdcpKey};
pub use self::settings::Settings;
pub use self::stack::Signalling;
