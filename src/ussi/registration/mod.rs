//! Tracks which contacts each subscriber has registered, and decides where a push may be sent.
//!
//! ussid is not the registrar of the IMS core. The S-CSCF is, and it reports each registration in a
//! third-party REGISTER (TS 24.229 5.4.1.7) and, if ussid subscribes, in NOTIFYs of the reg event package
//! (RFC 3680). Both are read into an `Update`, which is then merged with the bindings that are already known.
//!
//! ```text
//! REGISTER ─► third_party ──────────┐                     ┌─► lookup: who has dialled, and from where
//!                                   ├─► merge ─► registry ┤
//! NOTIFY ─► reg_event ─► reginfo ───┘                     └─► reach: where a push may go
//! ```
//!
//! The [`Registrar`] drives these steps, and queues each changed [`Binding`] for the store. A time of type
//! `i64` is in microseconds since 1970 throughout this folder, because bindings outlive the process. It is
//! registration time, which all servers of a store share, and which does not follow steps of the system clock.

mod binding;
mod lookup;
mod merge;
mod policy;
mod reach;
mod reg_event;
pub mod reginfo;
mod registrar;
mod registry;
pub mod third_party;
mod update;

pub use binding::{AccessInfo, Binding, NETWORK_INITIATED_TAG};
pub use policy::{DataOff, Policy};
pub use reach::Target;
pub use registrar::Registrar;
pub use registry::Registry;
