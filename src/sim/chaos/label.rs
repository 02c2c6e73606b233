//! Labels that tie each USSD text to its dialogue.
//!
//! A simulated party puts its dialogue's label into every text that it sends. The receiver can then detect a
//! text that the server has delivered to the wrong dialogue or subscriber.

use std::fmt;

use crate::ussd::{Imsi, Msisdn, Subscriber};

/// Identifies one dialogue. In a text it is ten digits: `77`, three for the subscriber and five for the
/// serial number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The subscriber's index in the world.
    pub subscriber: u32,
    /// A number that is unique to the dialogue within its world.
    pub serial: u32,
}

/// Returns the MSISDN of the subscriber with this index.
pub fn number(subscriber: u32) -> Msisdn {
    format!("+15550100{subscriber:03}").parse().unwrap()
}

/// Returns the IMSI of the subscriber with this index.
pub fn imsi(subscriber: u32) -> Imsi {
    Imsi::from_digits(&format!("001019999999{subscriber:03}")).unwrap()
}

/// Returns the index of the subscriber that a number or an IMSI names. Asserts that the two agree.
#[track_caller]
pub fn index_of(named: &Subscriber) -> u32 {
    let index = index_in(&named.name());
    assert!(
        named.msisdn.is_none_or(|own| own == number(index))
            && named.imsi.is_none_or(|own| own == imsi(index)),
        "someone else's identity: {named:?}"
    );
    index
}

/// Returns the index of the subscriber whose name a record gives.
#[track_caller]
pub fn index_in(name: &str) -> u32 {
    name[name.len() - 3..].parse().unwrap_or_else(|_| panic!("{name:?} is no subscriber's name"))
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "77{:03}{:05}", self.subscriber, self.serial)
    }
}

impl Label {
    /// Returns every label that appears in `text`.
    pub fn all_in(text: &str) -> impl Iterator<Item = Self> {
        let runs = text.split(|c: char| !c.is_ascii_digit());
        runs.filter_map(|run| run.strip_prefix("77").filter(|rest| rest.len() == 8))
            .map(|rest| Self { subscriber: rest[..3].parse().unwrap(), serial: rest[3..].parse().unwrap() })
    }

    /// Returns the label in a dialogue's first text. Asserts that the label belongs to `subscriber`, to whom
    /// the server attributed the text.
    #[track_caller]
    pub fn of_first_text(text: &str, subscriber: u32) -> Self {
        let label = Self::all_in(text).next().unwrap_or_else(|| panic!("no label in {text:?}"));
        assert_eq!(label.subscriber, subscriber, "someone else's text: {text:?}");
        label
    }

    /// Returns the MSISDN of the dialogue's subscriber.
    pub fn number(self) -> Msisdn {
        number(self.subscriber)
    }

    /// Asserts that `text` contains no other dialogue's label.
    #[track_caller]
    pub fn assert_owns(self, text: &str) {
        assert!(
            Self::all_in(text).all(|label| label == self),
            "someone else's text: {text:?} reached {self}"
        );
    }
}
