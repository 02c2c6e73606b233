//! What the core tells us of who is registered where, and whom that lets us reach.

mod binding;
mod reach;
mod reg_event;
pub mod reginfo;
mod registrar;
mod registry;
mod revision;
pub mod third_party;
mod update;

pub use binding::{Binding, NETWORK_INITIATED_TAG, Place};
pub use reach::{DataOff, Policy, Target};
pub use registrar::Registrar;
pub use registry::Registry;
