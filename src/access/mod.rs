//! The contract for the subscriber's leg of a dialogue.
//!
//! An access network carries USSD between ussid and handsets. IMS is one, and `ussi` implements it.
//! The bridge sees only [`AccessNetwork`], so it knows nothing of the network's protocol.

mod event;
mod failure;
mod network;

pub use self::event::{AccessEvent, Correlation, LegEvent};
pub use self::failure::{LegFailure, PushFailure, PushRefusal, Status, Unreachable};
pub use self::network::{AccessNetwork, LegMessage, Refusal, Release};
