//! All access networks as the bridge sees them: IMS, and 2G and 3G.
//!
//! [`Networks`] passes each call to the network that a leg belongs to, and chooses the network for a push. To
//! add a network, give it a field there and a variant in `OneOf`. The compiler then points to each match.

mod choice;
mod dispatch;

pub use self::choice::Way;
pub use self::dispatch::{Leg, Networks, Request, SavedLeg};
