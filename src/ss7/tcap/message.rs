//! TCAP's five messages with their transaction IDs (Q.773 3.1 and 4.2.1), and how they are written.

use std::fmt;
use std::ops::Deref;

use super::component::Component;
use super::dialogue::DialoguePortion;
use crate::ss7::ber;

pub(super) const UNIDIRECTIONAL: u8 = 0x61;
/// The tag of a Begin, which is the first octet of that message.
pub const BEGIN: u8 = 0x62;
pub(super) const END: u8 = 0x64;
pub(super) const CONTINUE: u8 = 0x65;
pub(super) const ABORT: u8 = 0x67;
pub(super) const OTID: u8 = 0x48;
pub(super) const DTID: u8 = 0x49;
pub(super) const P_ABORT_CAUSE: u8 = 0x4a;
pub(super) const DIALOGUE_PORTION: u8 = 0x6b;
pub(super) const COMPONENT_PORTION: u8 = 0x6c;

/// Room for any message that fits one SCCP UDT, so that writing it allocates once.
const USUAL_CAPACITY: usize = 260;

/// A transaction ID as it is sent: one to four octets, which each end of a transaction chooses for itself.
///
/// A message's `otid` is the ID of its sender, and its `dtid` is the ID of its recipient. The default ID
/// is empty, and so differs from every real one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct TransactionId {
    octets: [u8; 4],
    length: u8,
}

impl TransactionId {
    /// Returns `None` unless there are one to four octets.
    pub fn new(octets: &[u8]) -> Option<Self> {
        let padded = match *octets {
            [a] => [a, 0, 0, 0],
            [a, b] => [a, b, 0, 0],
            [a, b, c] => [a, b, c, 0],
            [a, b, c, d] => [a, b, c, d],
            _ => return None,
        };
        Some(Self { octets: padded, length: octets.len() as u8 })
    }
}

impl From<[u8; 4]> for TransactionId {
    fn from(octets: [u8; 4]) -> Self {
        Self { octets, length: 4 }
    }
}

impl Deref for TransactionId {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.octets[..usize::from(self.length)]
    }
}

impl AsRef<[u8]> for TransactionId {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// A TCAP message. Where `components` is `None`, the message has no component portion.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TcapMessage {
    Unidirectional(Unidirectional),
    Begin(Begin),
    Continue(Continue),
    End(End),
    Abort(Abort),
}

/// A message outside any transaction. MAP never sends one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unidirectional {
    pub dialogue_portion: Option<DialoguePortion>,
    pub components: Vec<Component>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Begin {
    pub otid: TransactionId,
    pub dialogue_portion: Option<DialoguePortion>,
    pub components: Option<Vec<Component>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Continue {
    pub otid: TransactionId,
    pub dtid: TransactionId,
    pub dialogue_portion: Option<DialoguePortion>,
    pub components: Option<Vec<Component>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct End {
    pub dtid: TransactionId,
    pub dialogue_portion: Option<DialoguePortion>,
    pub components: Option<Vec<Component>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Abort {
    pub dtid: TransactionId,
    /// Why the transaction is aborted. `None` is a TC-U-ABORT that carries no information.
    pub reason: Option<AbortReason>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AbortReason {
    /// TC-P-ABORT: TCAP's transaction sublayer aborted.
    PAbort(PAbortCause),
    /// TC-U-ABORT: the application or the component sublayer aborted, with an ABRT or an AARE.
    UAbort(DialoguePortion),
}

impl Abort {
    pub fn p_abort(dtid: TransactionId, cause: PAbortCause) -> Self {
        Self { dtid, reason: Some(AbortReason::PAbort(cause)) }
    }

    pub fn u_abort(dtid: TransactionId, information: Option<DialoguePortion>) -> Self {
        Self { dtid, reason: information.map(AbortReason::UAbort) }
    }
}

/// Why the transaction sublayer aborted (Q.772 2.3). A cause that Q.773 does not name is still valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PAbortCause(pub i64);

impl PAbortCause {
    pub const UNRECOGNIZED_MESSAGE_TYPE: Self = Self(0);
    pub const UNRECOGNIZED_TRANSACTION_ID: Self = Self(1);
    /// The transaction portion breaks the encoding rules.
    pub const BADLY_FORMATTED_TRANSACTION_PORTION: Self = Self(2);
    /// The elements of the transaction portion are not those of its message type.
    pub const INCORRECT_TRANSACTION_PORTION: Self = Self(3);
    pub const RESOURCE_LIMITATION: Self = Self(4);

    /// Returns the name that Q.773 gives to the cause.
    pub fn name(self) -> Option<&'static str> {
        Some(match self {
            Self::UNRECOGNIZED_MESSAGE_TYPE => "unrecognizedMessageType",
            Self::UNRECOGNIZED_TRANSACTION_ID => "unrecognizedTransactionID",
            Self::BADLY_FORMATTED_TRANSACTION_PORTION => "badlyFormattedTransactionPortion",
            Self::INCORRECT_TRANSACTION_PORTION => "incorrectTransactionPortion",
            Self::RESOURCE_LIMITATION => "resourceLimitation",
            _ => return None,
        })
    }
}

impl fmt::Display for PAbortCause {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => write!(formatter, "{name}({})", self.0),
            None => write!(formatter, "{}", self.0),
        }
    }
}

impl TcapMessage {
    /// Returns the originating transaction ID, which a Begin and a Continue have.
    pub fn otid(&self) -> Option<&TransactionId> {
        match self {
            Self::Begin(Begin { otid, .. }) | Self::Continue(Continue { otid, .. }) => Some(otid),
            Self::Unidirectional(_) | Self::End(_) | Self::Abort(_) => None,
        }
    }

    /// Returns the destination transaction ID, which a Continue, an End and an Abort have.
    pub fn dtid(&self) -> Option<&TransactionId> {
        match self {
            Self::Continue(Continue { dtid, .. })
            | Self::End(End { dtid, .. })
            | Self::Abort(Abort { dtid, .. }) => Some(dtid),
            Self::Unidirectional(_) | Self::Begin(_) => None,
        }
    }

    /// Returns the dialogue portion. In an Abort, that is the reason for a TC-U-ABORT.
    pub fn dialogue_portion(&self) -> Option<&DialoguePortion> {
        match self {
            Self::Unidirectional(Unidirectional { dialogue_portion, .. })
            | Self::Begin(Begin { dialogue_portion, .. })
            | Self::Continue(Continue { dialogue_portion, .. })
            | Self::End(End { dialogue_portion, .. }) => dialogue_portion.as_ref(),
            Self::Abort(Abort { reason: Some(AbortReason::UAbort(portion)), .. }) => Some(portion),
            Self::Abort(_) => None,
        }
    }

    /// Returns the components, of which there are none if the message has no component portion.
    pub fn components(&self) -> &[Component] {
        self.component_portion().unwrap_or_default()
    }

    fn component_portion(&self) -> Option<&[Component]> {
        match self {
            Self::Unidirectional(message) => Some(&message.components),
            Self::Begin(Begin { components, .. })
            | Self::Continue(Continue { components, .. })
            | Self::End(End { components, .. }) => components.as_deref(),
            Self::Abort(_) => None,
        }
    }

    fn tag(&self) -> u8 {
        match self {
            Self::Unidirectional(_) => UNIDIRECTIONAL,
            Self::Begin(_) => BEGIN,
            Self::Continue(_) => CONTINUE,
            Self::End(_) => END,
            Self::Abort(_) => ABORT,
        }
    }
}

/// Encodes a message. Its dialogue portion and its parameters are copied without a check.
///
/// Returns `None` for two things that Q.773 forbids: a component portion with no components, and a result
/// that has an operation code but no parameter.
pub fn encode(message: &TcapMessage) -> Option<Vec<u8>> {
    let components = message.component_portion();
    if components.is_some_and(|all| all.is_empty() || all.iter().any(Component::lacks_result_parameter)) {
        return None;
    }
    let mut out = Vec::with_capacity(USUAL_CAPACITY);
    ber::write_nested(&mut out, message.tag(), |out| {
        if let Some(otid) = message.otid() {
            ber::write(out, OTID, otid);
        }
        if let Some(dtid) = message.dtid() {
            ber::write(out, DTID, dtid);
        }
        if let TcapMessage::Abort(Abort { reason: Some(AbortReason::PAbort(cause)), .. }) = message {
            ber::write_integer(out, P_ABORT_CAUSE, cause.0);
        }
        if let Some(portion) = message.dialogue_portion() {
            ber::write(out, DIALOGUE_PORTION, &portion.external);
        }
        if let Some(components) = components {
            ber::write_nested(out, COMPONENT_PORTION, |out| {
                for component in components {
                    component.write(out);
                }
            });
        }
    });
    Some(out)
}
