//! Decides a record's `in_doubt`: whether the application may have acted on an input whose result the
//! subscriber may not have seen.
//!
//! ```text
//! NoInput ─ input ─► AwaitingResult ─ reply ─► ResultSent ─ delivered ─► ResultShown
//!                          ▲                                                  │
//!                          └────────────────────── input ─────────────────────┘
//! ```
//!
//! An input is a dial string or an answer. Its result is the application's next prompt or its final text.
//! A notification before either of them may only say "please wait".

use super::{Cause, Direction};
use crate::ussd::Failure;

/// How far the result of the subscriber's latest input has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// No input has reached the application since the subscriber last saw a result.
    NoInput,
    AwaitingResult,
    /// The application has replied, but the handset has not confirmed that it has the reply.
    ResultSent,
    ResultShown,
}

/// What the end of a dialogue makes of its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Certain,
    InDoubt,
    /// The release carries the result, so the record is in doubt unless the release is delivered.
    DependsOnRelease,
}

impl Doubt {
    /// Whether the record would be in doubt if the dialogue were cut off now.
    pub fn is_open(self) -> bool {
        matches!(self, Self::AwaitingResult | Self::ResultSent)
    }

    /// Notes that the application has sent a prompt or a final text.
    pub fn note_reply(&mut self) {
        if *self == Self::AwaitingResult {
            *self = Self::ResultSent;
        }
    }

    /// Notes that the handset has the latest screen.
    pub fn note_delivery(&mut self) {
        if *self == Self::ResultSent {
            *self = Self::ResultShown;
        }
    }

    /// Notes that the latest screen, which had counted as delivered, may not have arrived.
    pub fn withdraw_delivery(&mut self) {
        if *self == Self::ResultShown {
            *self = Self::ResultSent;
        }
    }

    /// Judges a dialogue that ends with `cause`. `has_shown_screen` is false in a dial string's own turn.
    pub fn verdict(self, direction: Direction, cause: &Cause, has_shown_screen: bool) -> Verdict {
        let is_dialled = direction == Direction::User;
        match cause {
            // The handset took the screen, and then said that it could not display it.
            Cause::Rejected(failure) if self == Self::ResultShown && *failure != Failure::Unspecified => {
                Verdict::InDoubt
            }
            _ if !self.is_open() => Verdict::Certain,
            // The input never left ussid.
            Cause::InputTooLong => Verdict::Certain,
            Cause::Unavailable(_) | Cause::Unaddressable(_) if !has_shown_screen => Verdict::Certain,
            Cause::Completed(_) | Cause::Declined(..) | Cause::Unshowable(_, Some(_)) if is_dialled => {
                Verdict::DependsOnRelease
            }
            // A push completes only when the handset has acknowledged all that the application had to show.
            Cause::Completed(_) => Verdict::Certain,
            // Every other end, and any that is added later, errs on the side of doubt.
            _ => Verdict::InDoubt,
        }
    }
}
