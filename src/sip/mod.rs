//! A SIP user agent (RFC 3261) that sits behind a trusted proxy. This module knows nothing of USSD.
//!
//! ```text
//! the application   receives each `Event`, and calls the methods of `Agent`
//! agent, dialog     sessions, subscriptions and dialogs (clauses 8 and 12 to 15)
//! transaction       retransmission, timeouts and failover (clause 17)
//! net               sockets and DNS (clause 18, RFC 3263)
//! ```
//!
//! Most other files parse or write messages. Only [`net`] does I/O or reads a clock: it passes
//! messages and the time to the [`Agent`], and carries out each [`Output`] that the agent returns.

mod address;
mod agent;
pub mod body;
mod charging;
mod compose;
mod dialog;
mod header;
mod hop;
mod keys;
mod label;
mod local;
mod message;
pub mod net;
mod outgoing;
pub mod sdp;
mod settings;
pub mod syntax;
mod transaction;
mod uri;
mod via;

pub use address::Address;
pub use agent::{Agent, Event, EventPackage, Invitation, Parties, Profile, SessionEnd, SubscriptionEnd};
pub use compose::{Draft, Envelope, Refusal, UnsentRequest};
pub use dialog::SavedDialog;
pub use header::Header;
pub use hop::{Endpoint, Hop, Output, Query, Source, Ticket, Transport};
pub use keys::{SessionId, SubscriptionId};
pub use local::Traffic;
pub use message::{Message, find_blank_line};
pub use settings::Settings;
pub use transaction::{Request, Undelivered};
pub use uri::Uri;

#[cfg(test)]
mod tests;
