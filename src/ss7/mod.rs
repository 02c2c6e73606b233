//! ITU SS7 over IP: M3UA, connectionless SCCP, TCAP, and the USSD part of MAP.
//!
//! ```text
//! Provider   runs the dialogues; its users need only this layer and MAP's types
//! map        the operations and their parameters (TS 29.002)   ┐ both are encoded
//! tcap       transactions and components (Q.773)               ┘ with `ber`
//! sccp       addresses and segments (Q.713)
//! m3ua       the state of each link, and the choice of a route
//! net        the sockets
//! ```
//!
//! Only [`net`] does I/O or reads a clock.

pub mod addressing;
pub mod ber;
pub mod m3ua;
pub mod map;
pub mod net;
mod provider;
pub mod sccp;
mod settings;
mod subsystems;
pub mod tcap;
mod titles;

pub use addressing::Addressing;
pub use provider::{Ending, Event, Opening, Provider, RemoteAddress, SavedAbort, TransactionId, Undelivered};
pub use settings::{
    GlobalTitle, GlobalTitleFormat, LinkAddress, LinkSettings, PointCode, Settings, TrafficMode,
};
pub use titles::TitlePattern;

#[cfg(test)]
pub mod vectors;
