//! The vocabulary that both legs of a dialogue are translated into: turns, screens, texts, identities and
//! outcomes. The folder also has the USSD alphabets and the rules for reading numbers and dial strings.

mod access;
pub mod dcs;
mod dial_string;
pub mod gsm7;
mod identity;
mod numbering;
mod outcome;
pub mod pages;
mod screen;
mod step;
mod text;
pub mod typed;
mod whereabouts;

pub use access::Access;
pub use dial_string::{CodeClass, DialString};
pub use identity::{Imsi, Msisdn, Subscriber, typed_digits};
pub use numbering::{Nature, Number, Numbering, Plan};
pub use outcome::Outcome;
pub use screen::{AlertingPattern, Screen, ScreenKind};
pub use step::{DialogueId, Failure, FromApplication, FromSubscriber};
pub use text::{Language, Text};
pub use whereabouts::Whereabouts;
