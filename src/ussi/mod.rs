//! USSD over IMS, TS 24.390: the subscriber's leg of a dialogue.

mod dial;
pub mod identity;
mod leg;
pub mod registration;
pub mod xml;

pub use dial::Dial;
pub use leg::{Farewell, Heard, LegEvent, Legs, Lost};

use crate::sip::Profile;

pub const PROFILE: Profile = Profile {
    accept: "application/vnd.3gpp.ussd+xml, application/sdp, multipart/mixed",
    info_package: "g.3gpp.ussd",
};
