//! The other parties, for labs and tests: handsets and a legacy node.

pub mod console_phone;
pub mod handset;
pub mod identity;
pub mod load;
pub mod node;
pub mod phone;
pub mod registration;
pub mod replay;
