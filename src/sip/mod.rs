//! RFC 3261 for a user agent behind a trusted proxy. Knows no USSD.
//!
//! Everything but [`net`] is free of I/O and clocks.

mod address;
mod agent;
pub mod body;
mod charging;
mod compose;
mod dialog;
mod header;
mod hop;
mod label;
mod local;
mod message;
pub mod net;
pub mod sdp;
mod settings;
pub mod syntax;
mod transaction;
mod uri;
mod via;

pub use address::Address;
pub use agent::{
    Agent, End, Event, Invitation, Package, Parties, Profile, SessionId, SubscriptionEnd, SubscriptionId,
};
pub use compose::{Draft, Envelope, Refusal, Unsent};
pub use header::Header;
pub use hop::{Endpoint, Hop, Output, Query, Source, Ticket, Transport};
pub use local::Traffic;
pub use message::{Message, find_blank_line};
pub use settings::Settings;
pub use transaction::Request;
pub use uri::Uri;

#[cfg(test)]
mod tests;
