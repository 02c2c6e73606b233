//! Why a dialogue ends, and what each party is told of it.

use super::Texts;
use crate::ussd::{Failure, FromSubscriber, Text};
use crate::ussi::{Farewell, Lost};

pub enum Cause {
    Completed(Text),
    /// The application closed without a final text.
    BackendReleased,
    BackendFailed(Failure, String),
    InputTooLong,
    HungUp,
    Rejected(Failure),
    Lost(Lost),
    /// The subscriber dialled again.
    Superseded,
    UserTimeout,
    BackendTimeout,
    DialogueTimeout,
    Shutdown,
    // These three refuse a dialogue before it has a leg.
    NoRoute,
    BackendDown,
    Overloaded,
}

impl Cause {
    pub fn outcome(&self) -> &'static str {
        match self {
            Self::Completed(_) => "completed",
            Self::BackendReleased => "backend-released",
            Self::BackendFailed(..) => "backend-failed",
            Self::InputTooLong => "input-too-long",
            Self::HungUp => "released",
            Self::Rejected(_) | Self::Lost(Lost::Refused(_)) => "rejected",
            Self::Lost(_) => "unreachable",
            Self::Superseded => "superseded",
            Self::UserTimeout => "user-timeout",
            Self::BackendTimeout => "backend-timeout",
            Self::DialogueTimeout => "dialogue-timeout",
            Self::Shutdown => "shutdown",
            Self::NoRoute => "no-route",
            Self::BackendDown => "backend-down",
            Self::Overloaded => "overloaded",
        }
    }

    /// What the operator needs beyond the outcome.
    pub fn detail(&self) -> Option<String> {
        match self {
            Self::BackendFailed(_, reason) => Some(reason.clone()),
            Self::Rejected(failure) => Some(format!("error-code {}", failure.error_code())),
            Self::Lost(Lost::Refused(status)) => Some(format!("SIP status {status}")),
            Self::Lost(Lost::NoAck) => Some("no ACK for the 200".to_owned()),
            Self::Lost(Lost::Unreachable) => Some("no SIP response".to_owned()),
            Self::Lost(Lost::SessionExpired) => Some("the SIP session timer ran out".to_owned()),
            _ => None,
        }
    }

    /// Whether something is wrong, as against subscribers doing what they do.
    pub fn is_fault(&self) -> bool {
        matches!(self, Self::BackendFailed(..) | Self::BackendTimeout | Self::BackendDown | Self::Lost(_))
    }

    pub fn for_application(&self) -> FromSubscriber {
        if let Self::Rejected(failure) = self {
            FromSubscriber::Failed(*failure)
        } else {
            FromSubscriber::Released
        }
    }

    pub fn for_subscriber(self, texts: &Texts) -> Farewell {
        let (words, failure) = match self {
            Self::Completed(text) => return Farewell::Text(text),
            Self::BackendFailed(failure, _) => (&texts.backend_failed, failure),
            Self::BackendTimeout | Self::BackendReleased | Self::Shutdown => {
                (&texts.backend_failed, Failure::Unspecified)
            }
            Self::InputTooLong => (&texts.input_too_long, Failure::UnexpectedData),
            Self::UserTimeout | Self::DialogueTimeout => (&texts.timed_out, Failure::Unspecified),
            _ => (&None, Failure::Unspecified),
        };
        words.as_ref().map_or(Farewell::Error(failure), |words| Farewell::Text(Text::new(words, None)))
    }
}
