//! USSD over IMS, TS 24.390: the subscriber's leg of a dialogue.

mod dial;
pub mod identity;
mod ims;
mod leg;
mod profile;
pub mod registration;
pub mod xml;

pub use dial::Dial;
pub use ims::Ims;
pub use profile::PROFILE;
