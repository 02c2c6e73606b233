//! The contract for the subscriber's leg of a dialogue.
//!
//! An access network carries USSD between ussid and handsets. `ussi` implements [`AccessNetwork`]
//! for IMS, and `cs` for 2G and 3G. The bridge therefore knows nothing of either network's protocol.

mod event;
mod failure;
mod network;

pub use self::event::{AccessEvent, Correlation, LegEvent};
pub use self::failure::{LegFailure, PushFailure, PushRefusal, Status, Unreachable};
pub use self::network::{AccessNetwork, Capabilities, LegMessage, Refusal, Release};
