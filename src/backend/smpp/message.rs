//! Interprets a complete message from an ESME as a turn in a dialogue, and lists the reasons to refuse a
//! message.
//!
//! Vendors mark a final text in different ways: by one of several values of ussd_service_op, or by the end
//! bit of its_session_info. This file accepts all of them.

use rusmpp::CommandStatus;

use super::account::Account;
use super::session::{SessionId, SessionTlvs};
use crate::ussd::{Failure, FromApplication, Screen, ScreenKind, Text};

/// The ussd_service_op of a prompt, which the subscriber must answer (SMPP 3.4 5.3.2.44).
pub const USSR_REQUEST: u8 = 2;
/// The ussd_service_op of a notification.
pub const USSN_REQUEST: u8 = 3;
/// The values of ussd_service_op that always mark a final text: PSSD response (16), PSSR response (17), and
/// 23, which SMPP 3.4 reserves.
const FINAL_OPS: [u8; 3] = [16, 17, 23];

/// The reason why a message cannot be shown to the subscriber. The ESME gets an error status in the response,
/// and the dialogue ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the application submitted on a bind that only receives")]
    WrongBind,
    #[error("the application's PDU ends before its message does")]
    Truncated,
    #[error("the application's PDU ends within a TLV")]
    TruncatedTlv,
    #[error("the application's TLV {0:#06x} has a length that leaves its value unclear")]
    TlvLength(u16),
    #[error("the application's user data header is malformed")]
    BadHeader,
    #[error("a part of the application's text is numbered outside its total")]
    BadPartNumber,
    #[error("the parts of the application's text are too long together")]
    TooLong,
    #[error("the application has too many texts that await further parts")]
    TooManyTexts,
    #[error("the application's message is not text in a known data_coding")]
    NotText,
    #[error("unknown ussd_service_op {0}")]
    UnknownOp(u8),
    #[error("the application's message has neither ussd_service_op nor its_session_info")]
    NoOp,
}

impl Refusal {
    /// Returns the command_status for the response. SMPP 3.4 has no status for a wrong data_coding, so that
    /// case gets the general ESME_RSUBMITFAIL.
    pub fn status(self) -> CommandStatus {
        match self {
            Self::WrongBind => CommandStatus::EsmeRinvbndsts,
            Self::Truncated | Self::TooLong => CommandStatus::EsmeRinvmsglen,
            Self::TruncatedTlv => CommandStatus::EsmeRinvtlvstream,
            Self::TlvLength(_) => CommandStatus::EsmeRinvtlvlen,
            Self::BadHeader => CommandStatus::EsmeRinvesmclass,
            Self::BadPartNumber | Self::NotText => CommandStatus::EsmeRsubmitfail,
            Self::TooManyTexts => CommandStatus::EsmeRthrottled,
            Self::UnknownOp(_) => CommandStatus::EsmeRinvtlvval,
            Self::NoOp => CommandStatus::EsmeRmissingtlv,
        }
    }

    /// Converts the refusal into the turn that fails the dialogue.
    pub fn into_turn(self) -> FromApplication {
        let failure = if self == Self::NotText { Failure::UnknownAlphabet } else { Failure::Unspecified };
        FromApplication::Failed { failure, reason: self.to_string() }
    }
}

/// The fields of a message that ussid uses, apart from its destination and its text.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Envelope {
    /// The source_addr, which is the service code. In a push, ussid addresses the subscriber's answers to it.
    pub source: String,
    /// The ussd_service_op, if the message has that TLV.
    pub op: Option<u8>,
    pub session: SessionTlvs,
}

impl Envelope {
    /// Merges the envelopes of two parts of one text. If both parts have a ussd_service_op, the value in the
    /// later part is used.
    pub fn merge(self, later: &Self) -> Self {
        Self { op: later.op.or(self.op), session: self.session.merge(later.session), ..self }
    }
}

/// A complete message from an ESME, with its parts joined and its text decoded.
pub struct EsmeMessage {
    pub envelope: Envelope,
    pub text: Text,
}

/// The first screen of a push.
pub struct PushOpening {
    pub screen: Screen,
    /// True if the ESME set the end bit, so that the push consists of this screen alone.
    pub is_last: bool,
}

impl EsmeMessage {
    /// Interprets the message as the application's turn in the open dialogue whose session is `session`.
    pub fn into_turn(self, account: &Account, session: SessionId) -> Result<FromApplication, Refusal> {
        let Self { envelope, text } = self;
        let is_final =
            |op| op == account.release_op || FINAL_OPS.contains(&op) || account.end_ops.contains(&op);
        let show = |kind, text| FromApplication::Show(Screen { kind, text, alerting_pattern: None });
        Ok(match envelope.op {
            Some(op) if op == account.release_op && text.string.is_empty() => FromApplication::Released,
            Some(op) if is_final(op) => FromApplication::Final(text),
            Some(USSR_REQUEST | USSN_REQUEST) | None if envelope.session.marks_end(Some(session)) => {
                FromApplication::Final(text)
            }
            Some(USSR_REQUEST) => show(ScreenKind::Request, text),
            None if envelope.session.has_info() => show(ScreenKind::Request, text),
            Some(USSN_REQUEST) => show(ScreenKind::Notify, text),
            Some(op) => return Err(Refusal::UnknownOp(op)),
            None => return Err(Refusal::NoOp),
        })
    }

    /// Interprets the message as the start of a push. Returns `None` unless it is a prompt or a notification,
    /// and has a text. A prompt with the end bit set can get no answer, so it becomes a notification.
    pub fn push_opening(&self) -> Option<PushOpening> {
        let tlvs = self.envelope.session;
        let is_last = tlvs.marks_end(tlvs.to_esme_session());
        let kind = match self.envelope.op? {
            USSR_REQUEST if !is_last => ScreenKind::Request,
            USSR_REQUEST | USSN_REQUEST => ScreenKind::Notify,
            _ => return None,
        };
        let screen = Screen { kind, text: self.text.clone(), alerting_pattern: None };
        (!self.text.string.is_empty()).then_some(PushOpening { screen, is_last })
    }
}
