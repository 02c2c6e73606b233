//! How a dialogue ended, in the terms that its record, the metrics and the application all use.

/// How a dialogue ended, or why it was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// The application sent its final text, or a push ran to its end.
    Completed,
    /// The subscriber hung up.
    Released,
    /// The handset or the network refused a message, or the handset replied with an error code.
    Rejected,
    /// The subscriber dialled again, which replaced this dialogue.
    Superseded,
    /// The application or an operator withdrew the dialogue.
    Cancelled,
    /// The subscriber did not answer in time.
    UserTimeout,
    /// The application did not reply in time.
    BackendTimeout,
    /// The dialogue as a whole lasted too long.
    DialogueTimeout,
    /// The application closed the dialogue without a final text.
    BackendReleased,
    /// The application reported an error, or could not be reached.
    BackendFailed,
    /// The dial string was refused, because every back end of its route was known to be down.
    BackendDown,
    /// The subscriber's text did not fit the application's protocol.
    InputTooLong,
    /// A message could not be carried to the handset, or a timer of the access network ran out.
    Unreachable,
    /// The push was refused, because the subscriber is not registered or attached.
    NotRegistered,
    /// The handset does not support network-initiated USSD, or MAP phase 1 cannot carry the screen.
    NotCapable,
    /// The subscriber has PS data off, and USSD is not exempt.
    DataOff,
    /// The subscriber is in another dialogue, or the handset says that it is busy.
    Busy,
    /// The handset did not take the push in time.
    NoAnswer,
    /// The request that began the dialogue could not be read.
    Invalid,
    /// No route matches the dial string.
    NoRoute,
    /// A limit on dialogues was reached.
    Overloaded,
    /// The server is stopping.
    Shutdown,
    /// The server died while the dialogue was open.
    Interrupted,
}

impl Outcome {
    /// The name that records and metrics use, such as `user-timeout`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Completed => "completed",
            Self::Released => "released",
            Self::Rejected => "rejected",
            Self::Superseded => "superseded",
            Self::Cancelled => "cancelled",
            Self::UserTimeout => "user-timeout",
            Self::BackendTimeout => "backend-timeout",
            Self::DialogueTimeout => "dialogue-timeout",
            Self::BackendReleased => "backend-released",
            Self::BackendFailed => "backend-failed",
            Self::BackendDown => "backend-down",
            Self::InputTooLong => "input-too-long",
            Self::Unreachable => "unreachable",
            Self::NotRegistered => "not-registered",
            Self::NotCapable => "not-capable",
            Self::DataOff => "data-off",
            Self::Busy => "busy",
            Self::NoAnswer => "no-answer",
            Self::Invalid => "invalid",
            Self::NoRoute => "no-route",
            Self::Overloaded => "overloaded",
            Self::Shutdown => "shutdown",
            Self::Interrupted => "interrupted",
        }
    }
}
