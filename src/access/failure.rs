//! The ways in which an access network can fail to reach a handset.

use std::fmt;

/// Why no push can be sent to a subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreachable {
    NotRegistered,
    /// No registered handset supports network-initiated USSD.
    NotCapable,
    /// The subscriber has PS data off, and USSD is not exempt.
    DataOff,
    /// The network cannot address this subscriber. The text tells the operator why.
    Unaddressable(&'static str),
}

/// The code with which the handset or the network refused a message, in the network's own protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Sip(u16),
    /// A MAP error, with its name in TS 29.002.
    Map {
        code: i64,
        name: &'static str,
    },
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sip(code) => write!(f, "SIP status {code}"),
            Self::Map { code, name } => write!(f, "MAP error {name} ({code})"),
        }
    }
}

/// How a leg failed after the handset had joined the dialogue.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LegFailure {
    /// The handset or the network refused a message.
    Refused(Status),
    /// A message could not be sent, or got no response. The text tells the operator why.
    Undelivered(String),
    /// A timer of the network's protocol ran out. The text tells the operator which.
    Expired(&'static str),
}

/// How a push failed before the handset had taken it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PushFailure {
    /// The handset or the network refused the push.
    Refused(PushRefusal, Status),
    /// The handset did not take the push in time.
    NoAnswer,
    /// The push was sent, but the network gave no final response. The text tells the operator more.
    NoResponse(String),
    /// The network is too old to carry a push. The text tells the operator how it said so.
    Unsupported(String),
    /// The push could not be sent. The text tells the operator why.
    Unsent(String),
}

/// What the refusal of a push means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PushRefusal {
    /// The network does not know the subscriber, or the subscriber is not attached.
    Absent,
    Busy,
    NotCapable,
    /// The network gave up waiting for the handset.
    NoAnswer,
    Other,
}
