//! The legs to HTTP, SMPP and GSUP applications as traces hold them.
//!
//! Such a leg is not copied from its socket, where it has credentials, and input in any escaping. The leg reports
//! each turn instead, with a [`Writer`] that writes the turn's message again. The recorder masks the turn first,
//! so a masked message is made without ever seeing what was typed.
//!
//! ```text
//! leg ─► LegTrace ─┬► tap ─► recorder: Message::finish ─► trace file
//!                  └► a replay's StandIn, which answers from a trace
//! ```

mod leg;
mod message;
mod stand_in;

pub use self::leg::{LegTrace, masked_dial};
pub use self::message::{Message, Protocol, Turn, Writer};
pub use self::stand_in::StandIn;
