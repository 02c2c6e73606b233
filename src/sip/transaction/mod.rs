//! The transaction layer: RFC 3261 clause 17, as amended by RFC 6026.
//!
//! [`ClientTransactions`] sends our requests, retransmits them and matches their responses.
//! [`ServerTransactions`] recognises retransmitted requests, and retransmits our responses. Both queue
//! the messages to send in `Local::outputs`.

mod client;
mod request;
mod server;
mod targets;
mod timer;
mod undelivered;

pub use client::{ClientTransactions, Outcome};
pub use request::Request;
pub use server::{FinalResponse, ServerTransactions, TransactionMatch};
pub use timer::{T4, TRANSACTION_TIMEOUT};
pub use undelivered::Undelivered;
