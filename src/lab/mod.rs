//! The other parties, for labs and tests: a handset and a legacy node.

pub mod handset;
pub mod node;
pub mod phone;
pub mod registration;
