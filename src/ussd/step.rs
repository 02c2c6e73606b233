//! The turns that the application and the subscriber take.

use super::{Screen, Text};

slotmap::new_key_type! {
    /// Identifies an open dialogue to both of its legs.
    pub struct DialogueId;
}

/// Why a party could not take its turn: the error codes of TS 24.390 5.1.3.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failure {
    /// Error code 1, for any failure that has no code of its own.
    Unspecified,
    /// Error code 2: the language or the alphabet is not supported.
    UnknownAlphabet,
    /// Error code 3: the data has an unexpected value.
    UnexpectedData,
    /// Error code 4: the handset is in another USSD dialogue.
    Busy,
}

impl Failure {
    /// Reads an `error-code`. An unknown code counts as [`Self::Unspecified`].
    pub(crate) fn from_error_code(code: i64) -> Self {
        match code {
            2 => Self::UnknownAlphabet,
            3 => Self::UnexpectedData,
            4 => Self::Busy,
            _ => Self::Unspecified,
        }
    }

    /// The `error-code` of TS 24.390, from 1 to 4.
    pub fn error_code(self) -> u8 {
        match self {
            Self::Unspecified => 1,
            Self::UnknownAlphabet => 2,
            Self::UnexpectedData => 3,
            Self::Busy => 4,
        }
    }

    /// The meaning in a few English words.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Unspecified => "unspecified error",
            Self::UnknownAlphabet => "language or alphabet not supported",
            Self::UnexpectedData => "unexpected data value",
            Self::Busy => "USSD busy",
        }
    }
}

/// The application's turn. Every turn except [`Self::Show`] ends the application's leg.
///
/// A `reason` is for the operator. It goes into the record and the log, so it must never hold anything that
/// the subscriber typed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FromApplication {
    /// Shows a screen, and waits for the subscriber's answer or the handset's acknowledgement.
    Show(Screen),
    /// Shows a last text, and ends the dialogue normally.
    Final(Text),
    /// The application failed. After three failures in a row, routes prefer their other back ends.
    Failed {
        /// The error code for the handset.
        failure: Failure,
        /// What went wrong.
        reason: String,
    },
    /// The application refused this subscriber or this input. The outcome is `backend-failed`, as for `Failed`,
    /// but the back end does not count as failing.
    Declined {
        /// The error code for the handset.
        failure: Failure,
        /// Why the application refused.
        reason: String,
    },
    /// The application cannot be reached, for this reason. Routes then prefer their other back ends for five
    /// seconds.
    ///
    /// If this is the application's first turn, the route's next back end is given the dial string, so send it
    /// only if the application cannot have acted on that string. In a later turn it ends the dialogue.
    Unavailable(String),
    /// The application cannot serve this one subscriber, for example because their number is not known. The
    /// route's next back end is tried, as with `Unavailable`, but this back end does not count as failing.
    Unaddressable(String),
    /// The subscriber's text does not fit the application's protocol.
    InputTooLong,
    /// The application closed the dialogue in good order, but without a final text.
    Released,
}

impl FromApplication {
    /// The turn of an application that cannot serve a subscriber without their number.
    pub(crate) fn no_msisdn() -> Self {
        Self::Unaddressable("the application needs the subscriber's MSISDN, which is not known".to_owned())
    }

    /// Makes [`Self::Failed`] with the error code for an unspecified failure.
    pub fn failed(reason: impl Into<String>) -> Self {
        Self::Failed { failure: Failure::Unspecified, reason: reason.into() }
    }
}

/// The subscriber's turn. `Answer` and `Acknowledged` let the dialogue go on, and the other turns end it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FromSubscriber {
    /// What the subscriber typed in reply to a request. It may be a PIN, so never log or store it.
    Answer(Text),
    /// The handset acknowledged a notification.
    Acknowledged,
    /// The handset replied with an error code, or a push was refused because the subscriber or the server is
    /// busy.
    Failed(Failure),
    /// A push could not reach the subscriber.
    Absent,
    /// The dialogue ended in any other way, such as a hang-up or a timeout.
    Released,
}
