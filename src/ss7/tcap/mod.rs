//! The messages of ITU TCAP (Q.773), and their encoding.
//!
//! ```text
//! TcapMessage              Begin, Continue, End, Abort or Unidirectional, with transaction IDs
//! ├─ DialoguePortion       an EXTERNAL around a DialoguePdu: AARQ, AARE, ABRT or AUDT
//! │  └─ External           user information, such as MAP-OPEN
//! └─ Component             Invoke, ReturnResult, ReturnError or Reject
//!    └─ parameter          left encoded, for MAP to read
//! ```
//!
//! Q.774 answers a fault in each of these parts differently, so [`decode`] returns the answer with its
//! error. This module keeps no state: the provider runs the dialogues.
//!
//! The tests compare this codec with the `tcap` crate, on sound messages and on damaged ones.

mod component;
mod decode;
mod decode_component;
mod dialogue;
mod external;
mod message;
mod reject;

pub use component::{Code, Component, Invoke, ReturnError, ReturnResult, ReturnResultValue};
pub use decode::{DecodeError, decode, returned_dtid, returned_otid};
pub use decode_component::decode_component;
pub use dialogue::{AbortSource, AssociateResult, Diagnostic, DialoguePdu, DialoguePortion, ProtocolVersion};
pub use external::External;
pub use message::{
    Abort, AbortReason, BEGIN, Begin, Continue, End, PAbortCause, TcapMessage, TransactionId, encode,
};
pub use reject::{Problem, ProblemKind, Reject};

#[cfg(any(test, fuzzing))]
mod comparison;
#[cfg(any(test, fuzzing))]
pub use comparison::compare_with_crate;
#[cfg(test)]
mod tests;
