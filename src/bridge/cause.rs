//! Why a dialogue ends, and what the record, the subscriber and the application are each told of it.

use super::Texts;
use crate::access::{LegFailure, PushFailure, PushRefusal, Release, Status, Unreachable};
use crate::backend::{DialogueEnd, Observation};
use crate::ussd::{Failure, FromSubscriber, Outcome, Text};

/// Why a dialogue ends or is refused. It has more detail than the [`Outcome`] that it is recorded as.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The dialogue ended normally, with this final text.
    Completed(Text),
    /// The application closed the dialogue without a final text.
    BackendReleased,
    /// The application failed. The handset gets the error code, and the operator gets the reason.
    BackendFailed(Failure, String),
    /// The application answered with an error about the subscriber or the input.
    Declined(Failure, String),
    /// The application never got the dial string.
    Unavailable(String),
    /// The application never got the dial string, for a reason that concerns only this subscriber.
    Unaddressable(String),
    InputTooLong,
    /// The subscriber's leg cannot carry the application's screen, for this reason. The text, if any, is shown
    /// as the final text instead.
    Unshowable(&'static str, Option<Text>),
    HungUp,
    /// The handset replied with a USSD error code.
    Rejected(Failure),
    LegFailed(LegFailure),
    PushFailed(PushFailure),
    /// The subscriber dialled again.
    Superseded,
    /// The application or an operator withdrew the dialogue.
    Cancelled,
    UserTimeout,
    BackendTimeout,
    DialogueTimeout,
    Shutdown,
    /// An earlier server died while the dialogue was open.
    Interrupted,
    /// A push cannot be sent, or the subscriber switched PS data off while the push was open.
    Unreachable(Unreachable),
    // The remaining causes refuse a dialogue before the subscriber's leg is opened.
    /// The subscriber is in another dialogue.
    Busy,
    /// The dial request cannot be read, for this reason.
    Invalid(String),
    NoRoute,
    BackendDown,
    BackendFull,
    /// The subscriber is past `limits.per_subscriber`.
    TooFrequent,
    /// The server has reached the limit that this text names.
    Overloaded(&'static str),
}

impl Cause {
    pub fn outcome(&self) -> Outcome {
        match self {
            Self::Completed(_) => Outcome::Completed,
            Self::BackendReleased => Outcome::BackendReleased,
            Self::BackendFailed(..) | Self::Declined(..) | Self::Unavailable(_) | Self::Unaddressable(_) => {
                Outcome::BackendFailed
            }
            Self::InputTooLong => Outcome::InputTooLong,
            Self::HungUp => Outcome::Released,
            Self::Unreachable(Unreachable::NotRegistered) => Outcome::NotRegistered,
            Self::Unreachable(Unreachable::NotCapable) | Self::Unshowable(..) => Outcome::NotCapable,
            Self::Unreachable(Unreachable::Unaddressable(_)) => Outcome::Unreachable,
            Self::Unreachable(Unreachable::DataOff) => Outcome::DataOff,
            Self::Busy | Self::Rejected(Failure::Busy) => Outcome::Busy,
            Self::Rejected(_) | Self::LegFailed(LegFailure::Refused(_)) => Outcome::Rejected,
            Self::LegFailed(LegFailure::Undelivered(_) | LegFailure::Expired(_)) => Outcome::Unreachable,
            Self::PushFailed(failure) => match failure {
                PushFailure::Refused(PushRefusal::Busy, _) => Outcome::Busy,
                PushFailure::Refused(PushRefusal::Absent, _) => Outcome::NotRegistered,
                PushFailure::Refused(PushRefusal::NotCapable, _) | PushFailure::Unsupported(_) => {
                    Outcome::NotCapable
                }
                PushFailure::Refused(PushRefusal::Other, _) => Outcome::Rejected,
                PushFailure::Refused(PushRefusal::NoAnswer, _)
                | PushFailure::NoAnswer
                | PushFailure::NoResponse(_) => Outcome::NoAnswer,
                PushFailure::Unsent(_) => Outcome::Unreachable,
            },
            Self::Superseded => Outcome::Superseded,
            Self::Cancelled => Outcome::Cancelled,
            Self::UserTimeout => Outcome::UserTimeout,
            Self::BackendTimeout => Outcome::BackendTimeout,
            Self::DialogueTimeout => Outcome::DialogueTimeout,
            Self::Shutdown => Outcome::Shutdown,
            Self::Interrupted => Outcome::Interrupted,
            Self::Invalid(_) => Outcome::Invalid,
            Self::NoRoute => Outcome::NoRoute,
            Self::BackendDown => Outcome::BackendDown,
            Self::BackendFull | Self::TooFrequent | Self::Overloaded(_) => Outcome::Overloaded,
        }
    }

    /// The status with which the handset or the network refused a message, if a refusal ended the dialogue.
    pub fn status(&self) -> Option<Status> {
        if let Self::LegFailed(LegFailure::Refused(status))
        | Self::PushFailed(PushFailure::Refused(_, status)) = self
        {
            Some(*status)
        } else {
            None
        }
    }

    /// Why a message could not be carried through the access network, if that ended the dialogue.
    pub fn transport_error(&self) -> Option<&str> {
        if let Self::LegFailed(LegFailure::Undelivered(why))
        | Self::PushFailed(PushFailure::NoResponse(why) | PushFailure::Unsent(why)) = self
        {
            Some(why)
        } else if let Self::Unreachable(Unreachable::Unaddressable(why)) = self {
            Some(why)
        } else {
            None
        }
    }

    /// The record's `detail`, which tells the operator what the outcome alone does not.
    pub fn detail(&self) -> Option<String> {
        match self {
            Self::BackendFailed(_, reason)
            | Self::Declined(_, reason)
            | Self::Unavailable(reason)
            | Self::Unaddressable(reason)
            | Self::Invalid(reason)
            | Self::LegFailed(LegFailure::Undelivered(reason))
            | Self::PushFailed(
                PushFailure::NoResponse(reason)
                | PushFailure::Unsent(reason)
                | PushFailure::Unsupported(reason),
            ) => Some(reason.clone()),
            Self::Overloaded(reason)
            | Self::Unshowable(reason, _)
            | Self::Unreachable(Unreachable::Unaddressable(reason))
            | Self::LegFailed(LegFailure::Expired(reason)) => Some((*reason).to_owned()),
            Self::LegFailed(LegFailure::Refused(status))
            | Self::PushFailed(PushFailure::Refused(_, status)) => Some(status.to_string()),
            Self::BackendFull => Some("the back end has its max_dialogues".to_owned()),
            Self::Rejected(failure) => Some(format!("error-code {}", failure.error_code())),
            Self::TooFrequent => Some("limits.per_subscriber".to_owned()),
            Self::Completed(_)
            | Self::BackendReleased
            | Self::InputTooLong
            | Self::HungUp
            | Self::PushFailed(PushFailure::NoAnswer)
            | Self::Superseded
            | Self::Cancelled
            | Self::UserTimeout
            | Self::BackendTimeout
            | Self::DialogueTimeout
            | Self::Shutdown
            | Self::Interrupted
            | Self::Unreachable(
                Unreachable::NotRegistered | Unreachable::NotCapable | Unreachable::DataOff,
            )
            | Self::Busy
            | Self::NoRoute
            | Self::BackendDown => None,
        }
    }

    /// Whether the cause shows that a back end or the network is at fault, and so deserves a warning in the
    /// log.
    pub(super) fn is_fault(&self) -> bool {
        matches!(
            self,
            Self::BackendFailed(..)
                | Self::Unavailable(_)
                | Self::Unaddressable(_)
                | Self::BackendTimeout
                | Self::BackendDown
                | Self::LegFailed(_)
                | Self::PushFailed(PushFailure::NoResponse(_) | PushFailure::Unsent(_))
        )
    }

    /// What the cause tells the back end's circuit breaker. Most causes say nothing about the back end.
    pub(super) fn observation(&self) -> Option<Observation> {
        match self {
            Self::Declined(..) => Some(Observation::Answered),
            Self::Unavailable(_) => Some(Observation::Unreachable),
            Self::BackendFailed(..) | Self::BackendTimeout => Some(Observation::Failed),
            Self::Completed(_)
            | Self::BackendReleased
            | Self::Unaddressable(_)
            | Self::InputTooLong
            | Self::Unshowable(..)
            | Self::HungUp
            | Self::Rejected(_)
            | Self::LegFailed(_)
            | Self::PushFailed(_)
            | Self::Superseded
            | Self::Cancelled
            | Self::UserTimeout
            | Self::DialogueTimeout
            | Self::Shutdown
            | Self::Interrupted
            | Self::Unreachable(_)
            | Self::Busy
            | Self::Invalid(_)
            | Self::NoRoute
            | Self::BackendDown
            | Self::BackendFull
            | Self::TooFrequent
            | Self::Overloaded(_) => None,
        }
    }

    /// Whether the application itself ended the dialogue.
    pub(super) fn is_from_application(&self) -> bool {
        matches!(
            self,
            Self::Completed(_)
                | Self::BackendReleased
                | Self::BackendFailed(..)
                | Self::Declined(..)
                | Self::Unavailable(_)
                | Self::Unaddressable(_)
        )
    }

    /// What a back end is told.
    pub(super) fn to_end(&self) -> DialogueEnd {
        DialogueEnd { turn: self.for_application(), outcome: self.outcome() }
    }

    /// The last turn that the application is given.
    pub fn for_application(&self) -> FromSubscriber {
        match self {
            Self::Rejected(failure) => FromSubscriber::Failed(*failure),
            Self::Busy | Self::PushFailed(PushFailure::Refused(PushRefusal::Busy, _)) => {
                FromSubscriber::Failed(Failure::Busy)
            }
            // The HLR or the MSC has a fault or bars the subscriber, who may well be present.
            Self::PushFailed(PushFailure::Refused(PushRefusal::Other, Status::Map { .. })) => {
                FromSubscriber::Failed(Failure::Unspecified)
            }
            Self::Unreachable(_) | Self::PushFailed(_) => FromSubscriber::Absent,
            Self::BackendFull | Self::TooFrequent | Self::Overloaded(_) => {
                FromSubscriber::Failed(Failure::Unspecified)
            }
            Self::Completed(_)
            | Self::BackendReleased
            | Self::BackendFailed(..)
            | Self::Declined(..)
            | Self::Unavailable(_)
            | Self::Unaddressable(_)
            | Self::InputTooLong
            | Self::Unshowable(..)
            | Self::HungUp
            | Self::LegFailed(_)
            | Self::Superseded
            | Self::Cancelled
            | Self::UserTimeout
            | Self::BackendTimeout
            | Self::DialogueTimeout
            | Self::Shutdown
            | Self::Interrupted
            | Self::Invalid(_)
            | Self::NoRoute
            | Self::BackendDown => FromSubscriber::Released,
        }
    }

    /// What a subscriber who dialled is shown: the final text, the operator's text for this cause, or an
    /// error code.
    pub(super) fn for_subscriber(&self, texts: &Texts) -> Release {
        let (text, failure) = match self {
            Self::Completed(text) | Self::Unshowable(_, Some(text)) => {
                return Release::WithText(text.clone());
            }
            Self::BackendFailed(failure, _) | Self::Declined(failure, _) => (&texts.backend_failed, *failure),
            Self::Unavailable(_)
            | Self::Unaddressable(_)
            | Self::BackendTimeout
            | Self::BackendReleased
            | Self::Shutdown
            | Self::Interrupted => (&texts.backend_failed, Failure::Unspecified),
            Self::InputTooLong => (&texts.input_too_long, Failure::UnexpectedData),
            Self::UserTimeout | Self::DialogueTimeout => (&texts.timed_out, Failure::Unspecified),
            Self::HungUp
            | Self::Unshowable(_, None)
            | Self::Rejected(_)
            | Self::LegFailed(_)
            | Self::PushFailed(_)
            | Self::Superseded
            | Self::Cancelled
            | Self::Unreachable(_)
            | Self::Busy
            | Self::Invalid(_)
            | Self::NoRoute
            | Self::BackendDown
            | Self::BackendFull
            | Self::TooFrequent
            | Self::Overloaded(_) => (&None, Failure::Unspecified),
        };
        text.as_ref().map_or(Release::WithError(failure), |text| Release::WithText(Text::new(text, None)))
    }
}
