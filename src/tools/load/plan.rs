//! Describes the load that a run is to generate.

use std::time::Duration;

use crate::backend::menu::Template;
use crate::ussd::{Msisdn, Text};

/// Says what each subscriber does in a dialogue, and how many dialogues are started.
pub struct Plan {
    /// The dial string with which every dialogue starts.
    pub code: Text,
    /// The answers to the prompts, in order. The subscriber hangs up at any further prompt.
    pub inputs: Vec<Text>,
    /// Text that the last screen must contain for the dialogue to succeed. It may include the subscriber's
    /// number.
    pub expected: Option<Template>,
    /// The first subscriber's number. The other numbers count up from it.
    pub first_number: Msisdn,
    /// How many different numbers are used.
    pub subscribers: u32,
    /// The number of dialogues started each second, by all threads together.
    pub rate: u32,
    /// How long new dialogues are started for.
    pub duration: Duration,
    /// How long a subscriber waits before answering a prompt.
    pub think_time: Duration,
    /// How long a subscriber waits for each screen before the dialogue counts as failed.
    pub timeout: Duration,
}

impl Plan {
    /// Returns the number of dialogues in the whole run.
    pub fn dialogues(&self) -> u64 {
        (self.duration.as_nanos() * u128::from(self.rate)).div_ceil(1_000_000_000) as u64
    }

    /// Returns the number of the subscriber with this index, counted from 0. Returns `None` if that number
    /// would have more digits than the first number.
    pub fn number(&self, index: u32) -> Option<Msisdn> {
        let first = self.first_number.digits();
        let digits = (first.parse::<u64>().ok()? + u64::from(index)).to_string();
        Msisdn::from_digits(&digits).filter(|_| digits.len() == first.len())
    }
}
