//! The parts of MAP (TS 29.002) that USSD uses, and their translation to and from TCAP's types.
//!
//! A [`Component`] is an operation, or a reply to one, with its parameter decoded. An [`Open`] is what the
//! dialogue portion of a TC-BEGIN says about the subscriber. Vendors add members of their own to both, so
//! the decoders look for the members that they know and pass over the rest.

mod address;
mod component;
mod dialogue;
pub mod error;
mod operation;
pub mod phase1;
mod routing_info;

pub use address::Reference;
pub use component::Component;
pub use dialogue::{
    AbortKind, Context, DIALOGUE_SYNTAX, Open, Refusal, abort_reason, accept, is_version_refused, refuse,
    request, user_abort,
};
pub use operation::{MAX_STRING, Operation, Reply, UssdArg};
pub use routing_info::{RoutingInfo, RoutingQuery};

// The SCCP subsystem numbers of the nodes that take part in USSD (TS 23.003 clause 8).
pub const SSN_HLR: u8 = 6;
pub const SSN_MSC: u8 = 8;
pub const SSN_GSM_SCF: u8 = 147;
