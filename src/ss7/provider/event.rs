//! What the provider tells its user about a dialogue.

use super::dialogue::{RemoteAddress, TransactionId};
use crate::ss7::map::{AbortKind, Component, Context, Open};

/// Something that has happened in a dialogue. `T` is the data that the user keeps with each dialogue.
pub enum Event<T> {
    /// A remote node has begun a dialogue. The user must call `Provider::adopt` or `Provider::refuse`.
    Opened(TransactionId, Opening),
    /// A TC-CONTINUE has brought these components.
    Continued(TransactionId, Vec<Component>),
    /// The dialogue is over without the user having ended it. The user gets its data back.
    Closed(T, Ending),
}

/// What came in the TC-BEGIN of a dialogue that a remote node has begun.
pub struct Opening {
    pub remote_address: RemoteAddress,
    pub context: Context,
    pub open: Open,
    pub components: Vec<Component>,
}

/// How a dialogue ended. Each `String` is a reason for the operator to read.
pub enum Ending {
    /// The remote node sent a TC-END with these components.
    Ended(Vec<Component>),
    /// The remote node does not speak this version of MAP, and so has not acted on our TC-BEGIN.
    VersionRefused(String),
    /// The remote node aborted the dialogue for any other reason.
    Aborted(AbortKind, String),
    /// Our TC-BEGIN did not arrive, so the remote node has not acted on it.
    Undelivered(Undelivered),
    /// A message was malformed, a message after the TC-BEGIN could not be delivered, or an invoke timer ran out.
    Failed(String),
}

/// Why a message of ours did not arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undelivered {
    #[error("no SS7 link is up, or the node is unavailable or congested")]
    NoRoute,
    /// SCCP returned the message with this cause (Q.713 3.12).
    #[error("SCCP return cause {0}")]
    Returned(u8),
}

impl Undelivered {
    /// The network has no translation for this particular global title.
    pub const NO_TRANSLATION: Self = Self::Returned(1);
}
