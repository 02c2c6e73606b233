//! The parts of MAP (TS 29.002) that USSD uses, as TCAP carries them.

mod address;
mod ber;
mod component;
mod dialogue;

pub use address::Reference;
pub use component::{Component, MAX_STRING, Operation, Reply, UssdArg, error};
pub use dialogue::{Context, Open, Refusal, abort_reason, accept, refuse, request, user_abort};

pub const SSN_HLR: u8 = 6;
pub const SSN_GSM_SCF: u8 = 147;
