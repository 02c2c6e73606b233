//! Identifies dialogues.
//!
//! A [`DialogueKey`] finds a subscriber's open dialogue. Two TLVs, its_session_info and
//! user_message_reference, tell that dialogue from the subscriber's earlier dialogues. ussid puts both TLVs
//! in every deliver_sm. An ESME may echo them, send values of its own, or leave them out.

use std::sync::Arc;

use crate::ussd::Msisdn;

/// The mask of the session number, which is the first octet of its_session_info. The second octet holds a
/// sequence number and the end bit.
const SESSION_NUMBER_MASK: u16 = 0xff00;
/// The end-of-session indicator in its_session_info.
const END_BIT: u16 = 1;

/// The key by which a dialogue is found. An ESME has at most one open dialogue with each subscriber.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct DialogueKey {
    /// The name of the ESME's back end.
    pub backend: Arc<str>,
    pub msisdn: Msisdn,
}

/// How an ESME uses its_session_info.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionInfoMode {
    /// The second octet counts the messages and marks the last message, as SMPP 3.4 5.3.2.43 specifies.
    Counting,
    /// Both octets form one identifier, which stays the same for the whole dialogue.
    Constant,
}

/// The TLV values that tell one dialogue from others with the same [`DialogueKey`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct SessionId {
    /// The bits of its_session_info that stay the same for the whole dialogue.
    id: u16,
    /// The user_message_reference.
    pub reference: u16,
    /// True if ussid chose these values, and false if the ESME chose them in a push.
    pub is_ours: bool,
}

impl SessionId {
    /// Chooses the values for a new dialogue.
    ///
    /// The session number is the next after that of `earlier`, the subscriber's previous dialogue. Without a
    /// previous dialogue it is derived from `count`, the router's count of dialogues, which also gives the
    /// reference. Session numbers run from 32 to 255, to avoid the small constants sent by ESMEs that do not
    /// number their sessions.
    pub fn next_after(earlier: Option<Self>, count: u16) -> Self {
        let offset = earlier.map_or(count, |earlier| (earlier.id >> 8).saturating_sub(31));
        Self { id: (32 + offset % 224) << 8, reference: count | 0x8000, is_ours: true }
    }

    /// Returns the two octets of its_session_info for a deliver_sm.
    pub fn its_session_info(self, mode: SessionInfoMode, sequence: u8, is_last: bool) -> [u8; 2] {
        let [number, rest] = self.id.to_be_bytes();
        match mode {
            SessionInfoMode::Counting => [number, sequence << 1 | u8::from(is_last)],
            SessionInfoMode::Constant => [number, rest],
        }
    }
}

/// The session TLVs in a PDU from an ESME. A value of zero identifies no session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SessionTlvs {
    /// The bits of its_session_info that identify the session, if the PDU has that TLV.
    id: Option<u16>,
    has_end_bit: bool,
    /// The user_message_reference, if the PDU has that TLV.
    pub reference: Option<u16>,
}

impl SessionTlvs {
    /// Records the value of the PDU's its_session_info.
    pub fn set_info(&mut self, info: u16, mode: SessionInfoMode) {
        self.has_end_bit = info & END_BIT != 0;
        self.id = Some(match mode {
            SessionInfoMode::Counting => info & SESSION_NUMBER_MASK,
            SessionInfoMode::Constant => info,
        });
    }

    /// Whether the PDU has its_session_info, even with a value of zero.
    pub fn has_info(self) -> bool {
        self.id.is_some()
    }

    /// Whether these TLVs identify `session`. its_session_info decides, unless it is missing or zero, in
    /// which case user_message_reference decides.
    pub fn identifies(self, session: SessionId) -> bool {
        match self.id {
            None | Some(0) => session.reference != 0 && self.reference == Some(session.reference),
            Some(id) if session.is_ours => id & SESSION_NUMBER_MASK == session.id,
            Some(id) => id == session.id,
        }
    }

    /// Returns these values as a session that the ESME chose, or `None` if both are missing or zero. ussid
    /// echoes such a session throughout a push.
    pub fn to_esme_session(self) -> Option<SessionId> {
        let id = self.id.unwrap_or(0);
        let reference = self.reference.unwrap_or(0);
        (id != 0 || reference != 0).then_some(SessionId { id, reference, is_ours: false })
    }

    /// Whether the PDU ends the dialogue by setting the end bit. If `session` has an odd constant identifier,
    /// the last bit belongs to the identifier and does not end the dialogue.
    pub fn marks_end(self, session: Option<SessionId>) -> bool {
        self.has_end_bit && session.is_none_or(|session| session.id & END_BIT == 0)
    }

    /// Merges the TLVs of two parts of one text, because some ESMEs put the TLVs in only one part.
    pub fn merge(self, later: Self) -> Self {
        Self {
            id: later.id.filter(|id| *id != 0).or(self.id).or(later.id),
            has_end_bit: self.has_end_bit || later.has_end_bit,
            reference: self.reference.or(later.reference),
        }
    }
}
