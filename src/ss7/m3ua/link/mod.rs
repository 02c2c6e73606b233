//! One M3UA link: the protocol state of a single association.
//!
//! `asp` defines [`Link`] and the requests that our ASP sends. `ssnm` adds destination reports and audits.
//! `input` builds on both to handle received messages and timers.

mod asp;
mod input;
mod ssnm;

pub use self::asp::{Link, Output, Reach, Role};
