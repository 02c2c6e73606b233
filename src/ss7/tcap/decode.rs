//! Reads a TCAP message, and chooses the answer to a damaged one.
//!
//! The parts are checked in the order in which Q.774 gives them to its sublayers, and the first fault
//! decides:
//!
//! | Fault in | What is used | Answer |
//! |---|---|---|
//! | The transaction portion (3.3.4) | Nothing | An Abort with a P-abort cause |
//! | The dialogue portion (3.2.2.1) | Nothing | An Abort with an ABRT |
//! | A component (3.2.2.2) | All that comes before that component | A Reject |

use super::component::Component;
use super::decode_component::read_component;
use super::dialogue::DialoguePortion;
use super::message::{
    ABORT, Abort, AbortReason, BEGIN, Begin, COMPONENT_PORTION, CONTINUE, Continue, DIALOGUE_PORTION, DTID,
    END, End, OTID, P_ABORT_CAUSE, PAbortCause, TcapMessage, TransactionId, UNIDIRECTIONAL, Unidirectional,
};
use super::reject::Reject;
use crate::ss7::ber::{self, CONSTRUCTED, Reader, Rules};

const UNRECOGNIZED_TYPE: Fault = Fault::TransactionPortion(PAbortCause::UNRECOGNIZED_MESSAGE_TYPE);
const BADLY_FORMATTED: Fault = Fault::TransactionPortion(PAbortCause::BADLY_FORMATTED_TRANSACTION_PORTION);
const INCORRECT: Fault = Fault::TransactionPortion(PAbortCause::INCORRECT_TRANSACTION_PORTION);

/// What is wrong with a message, and how Q.774 answers it.
#[derive(Debug, PartialEq, Eq)]
pub enum DecodeError {
    /// The whole message must be discarded.
    Message {
        fault: Fault,
        /// The Abort to send back. It is `None` if the sender's transaction ID cannot be found, or if the
        /// message is of a type that is never answered (Q.774 table 7).
        abort: Option<Abort>,
        /// The ID of the recipient's transaction, if it can be found. That transaction ends.
        dtid: Option<TransactionId>,
    },
    /// One component is damaged. It and the components after it are discarded.
    Component {
        /// The message with only the components that come before the damaged one.
        readable: TcapMessage,
        /// The Reject to send back. It is `None` if the damaged component is itself a Reject.
        reject: Option<Reject>,
    },
}

/// A fault that makes a whole message unusable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("transaction portion, {0}")]
    TransactionPortion(PAbortCause),
    #[error("dialogue portion, abnormal dialogue")]
    DialoguePortion,
}

/// Reads the user data of an SCCP message, which must be exactly one TCAP message.
pub fn decode(data: &[u8]) -> Result<TcapMessage, DecodeError> {
    let mut reader = Reader::new(data, Rules::TCAP);
    let Some(outer) = reader.next() else {
        let (tag, content) = reader.header().unwrap_or_default();
        return Err(Ids::search(content).into_error(tag, BADLY_FORMATTED));
    };
    let content = if outer.is_constructed() { outer.content } else { &[] };
    let mut members = Reader::new(content, Rules::TCAP);
    let ids = if reader.is_empty() { Ids::read(outer.tag, &mut members) } else { Err(BADLY_FORMATTED) };
    let ids = ids.map_err(|fault| Ids::search(content).into_error(outer.tag, fault))?;

    let portions = match Portions::read(outer.tag, &mut members) {
        Ok(portions) => portions,
        // An element that cannot be delimited outranks any other fault, and puts the IDs' places in doubt.
        Err(_) if !members.is_well_formed() => {
            return Err(Ids::search(content).into_error(outer.tag, BADLY_FORMATTED));
        }
        Err(fault) => return Err(ids.into_error(outer.tag, fault)),
    };

    let mut reader = Reader::new(portions.components, Rules::TCAP);
    let mut components: Option<Vec<Component>> = None;
    while !reader.is_empty() {
        match read_component(&mut reader) {
            // Nearly every message has exactly one component.
            Ok(component) => components.get_or_insert_with(|| Vec::with_capacity(1)).push(component),
            Err(reject) => {
                let readable = assemble(outer.tag, ids, portions, components);
                return Err(DecodeError::Component { readable, reject });
            }
        }
    }
    Ok(assemble(outer.tag, ids, portions, components))
}

/// Finds the four-octet originating transaction ID of a Begin or a Continue that SCCP has returned to its
/// sender. The message may be cut short, because only its first segment comes back.
pub fn returned_otid(returned: &[u8]) -> Option<[u8; 4]> {
    let [BEGIN | CONTINUE, ..] = returned else { return None };
    let (_, content) = Reader::new(returned, Rules::TCAP).header()?;
    content.strip_prefix(&[OTID, 4])?.first_chunk().copied()
}

/// Finds the destination transaction ID of an End that SCCP has returned to its sender.
pub fn returned_dtid(returned: &[u8]) -> Option<TransactionId> {
    let [END, ..] = returned else { return None };
    let (_, content) = Reader::new(returned, Rules::TCAP).header()?;
    let [DTID, length @ 1..=4, rest @ ..] = content else { return None };
    rest.get(..usize::from(*length)).and_then(TransactionId::new)
}

/// The transaction IDs of a message.
struct Ids {
    otid: Option<TransactionId>,
    dtid: Option<TransactionId>,
}

impl Ids {
    /// Reads the IDs that the message type `tag` must begin with (Q.773 table 9).
    fn read(tag: u8, members: &mut Reader<'_>) -> Result<Self, Fault> {
        let mut read_id = |tag| {
            let id =
                read_member(members, tag).and_then(|id| id.and_then(TransactionId::new).ok_or(INCORRECT));
            // An element that cannot be delimited outranks any other fault.
            id.map(Some).map_err(|fault| if members.is_well_formed() { fault } else { BADLY_FORMATTED })
        };
        Ok(match tag {
            UNIDIRECTIONAL => Self { otid: None, dtid: None },
            BEGIN => Self { otid: read_id(OTID)?, dtid: None },
            CONTINUE => Self { otid: read_id(OTID)?, dtid: read_id(DTID)? },
            END | ABORT => Self { otid: None, dtid: read_id(DTID)? },
            _ => return Err(UNRECOGNIZED_TYPE),
        })
    }

    /// Takes the first valid ID of each kind from anywhere in a damaged message, as far as it can be read.
    fn search(content: &[u8]) -> Self {
        let find = |tag| {
            let members = Reader::new(content, Rules::TCAP);
            members.filter(|member| member.tag == tag).find_map(|member| TransactionId::new(member.content))
        };
        Self { otid: find(OTID), dtid: find(DTID) }
    }

    /// Builds the error for a message of the type `tag` that has these IDs.
    fn into_error(self, tag: u8, fault: Fault) -> DecodeError {
        let is_answered = !matches!(tag, UNIDIRECTIONAL | END | ABORT);
        let abort = self.otid.filter(|_| is_answered).map(|otid| match fault {
            Fault::TransactionPortion(cause) => Abort::p_abort(otid, cause),
            Fault::DialoguePortion => Abort::u_abort(otid, Some(DialoguePortion::abnormal_dialogue())),
        });
        DecodeError::Message { fault, abort, dtid: self.dtid }
    }
}

/// What follows the transaction IDs in a message.
#[derive(Default)]
struct Portions<'a> {
    p_abort_cause: Option<PAbortCause>,
    dialogue: Option<DialoguePortion>,
    /// The content of the component portion, which is empty if there is no such portion.
    components: &'a [u8],
}

impl<'a> Portions<'a> {
    /// Reads the rest of a message of the type `tag`, and checks its dialogue portion.
    fn read(tag: u8, members: &mut Reader<'a>) -> Result<Self, Fault> {
        let mut portions = Self::default();
        if tag == ABORT
            && let Some(cause) = read_member(members, P_ABORT_CAUSE)?
        {
            portions.p_abort_cause = Some(PAbortCause(ber::integer(cause).ok_or(BADLY_FORMATTED)?));
        } else if let Some(external) = read_member(members, DIALOGUE_PORTION)? {
            portions.dialogue = Some(DialoguePortion { external: external.to_vec() });
        }
        if tag != ABORT {
            match read_member(members, COMPONENT_PORTION)? {
                // A component portion must have a component (Q.772 table 1).
                Some([]) => return Err(INCORRECT),
                Some(components) => portions.components = components,
                None if tag == UNIDIRECTIONAL => return Err(INCORRECT),
                None => {}
            }
        }
        if !members.is_empty() {
            return Err(INCORRECT);
        }
        if portions.dialogue.as_ref().is_some_and(|portion| !portion.is_well_formed()) {
            return Err(Fault::DialoguePortion);
        }
        Ok(portions)
    }
}

/// Reads the content of the next member if that has this tag. It is a fault if the member is constructed
/// where the tag is primitive, or the reverse.
#[inline]
fn read_member<'a>(members: &mut Reader<'a>, tag: u8) -> Result<Option<&'a [u8]>, Fault> {
    match members.next_in_either_form(tag) {
        Some(member) if member.tag == tag ^ CONSTRUCTED => Err(BADLY_FORMATTED),
        member => Ok(member.map(|member| member.content)),
    }
}

/// Builds a message of the type `tag`, for which [`Ids::read`] has found the IDs.
fn assemble(tag: u8, ids: Ids, portions: Portions<'_>, components: Option<Vec<Component>>) -> TcapMessage {
    let dialogue_portion = portions.dialogue;
    match (ids.otid, ids.dtid) {
        (Some(otid), None) => TcapMessage::Begin(Begin { otid, dialogue_portion, components }),
        (Some(otid), Some(dtid)) => {
            TcapMessage::Continue(Continue { otid, dtid, dialogue_portion, components })
        }
        (None, Some(dtid)) if tag == END => TcapMessage::End(End { dtid, dialogue_portion, components }),
        (None, Some(dtid)) => {
            let p_abort = portions.p_abort_cause.map(AbortReason::PAbort);
            TcapMessage::Abort(Abort { dtid, reason: p_abort.or(dialogue_portion.map(AbortReason::UAbort)) })
        }
        (None, None) => {
            let components = components.unwrap_or_default();
            TcapMessage::Unidirectional(Unidirectional { dialogue_portion, components })
        }
    }
}
