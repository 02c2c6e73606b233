//! USSD over IMS (USSI, TS 24.390), which is the subscriber's leg of a dialogue.
//!
//! [`Ims`] turns SIP sessions into legs for the bridge. [`xml`] reads and writes the USSD body, [`identity`]
//! works out who the subscriber is, and [`registration`] tracks where a push can reach them.

mod dial;
pub mod identity;
mod ims;
mod leg;
mod profile;
pub mod registration;
pub mod xml;

pub use dial::Dial;
pub use ims::{DialRequest, Ims};
pub use leg::SavedLeg;
pub use profile::PROFILE;
