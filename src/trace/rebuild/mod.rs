//! Builds a TCAP message again from the parts that are known to be safe, for anonymising and for masking.
//!
//! Codes and flags are kept. An [`Editor`] decides what becomes of the numbers and the strings. Everything
//! else is left out. A component that we do not know loses its parameter, but keeps its place, its invoke ID
//! and its code. The server then rejects it in a replay just as it did in the trace.

pub mod members;
mod omissions;

use self::members::{Member, MemberKind};
pub use self::omissions::{Omission, Omissions};
use super::payload::Author;
use crate::ss7::ber::{self, ENUMERATED, Element, Oid};
use crate::ss7::map;
use crate::ss7::map::error::SYSTEM_FAILURE;
use crate::ss7::tcap::{
    self, AbortReason, Code, Component, Diagnostic, DialoguePdu, DialoguePortion, External, PAbortCause,
    ProtocolVersion, TcapMessage, TransactionId,
};
use crate::ussd::dcs::Coded;
use crate::ussd::typed::Cuts;

/// Replaces a context name that is not MAP's, and so could hide a number. MAP does not assign this name,
/// which is 0.4.0.0.1.0.0.0.
const UNKNOWN_CONTEXT: Oid<'_> = Oid(&[4, 0, 0, 1, 0, 0, 0]);
/// Replaces a code that is long enough to hide a number. MAP does not assign this code.
const UNKNOWN_CODE: i64 = 255;

/// Decides what becomes of the parts of a TCAP message that hold a number or a text.
pub trait Editor {
    /// Returns the content that replaces an AddressString.
    fn edit_address(&mut self, octets: &[u8]) -> Vec<u8>;
    /// Returns the content that replaces an IMSI.
    fn edit_imsi(&mut self, octets: &[u8]) -> Vec<u8>;
    /// Edits a USSD-String. `cuts` says where it was cut, if it is a segment of a result.
    fn edit_ussd_string(&mut self, author: Author, cuts: Cuts, string: &mut Coded);
    /// Returns the content that replaces the text of a phase 1 operation.
    fn edit_ia5_string(&mut self, author: Author, cuts: Cuts, octets: &[u8]) -> Vec<u8>;
    /// Notes whether the transaction has now been sent part of a result but not its end. Returns whether
    /// that was so before.
    fn replace_unfinished(&mut self, recipient: &TransactionId, is_unfinished: bool) -> bool;
    /// Counts a part that was left out.
    fn omit(&mut self, omission: Omission);
}

/// Rebuilds a TCAP message in place.
pub fn rebuild(message: &mut TcapMessage, editor: &mut dyn Editor) {
    let mut rebuilder = Rebuilder { editor, cuts: Cuts::default() };
    let recipient = message.dtid().cloned();
    let (portion, components) = match message {
        TcapMessage::Begin(tcap::Begin { dialogue_portion, components, .. })
        | TcapMessage::Continue(tcap::Continue { dialogue_portion, components, .. })
        | TcapMessage::End(tcap::End { dialogue_portion, components, .. }) => {
            (dialogue_portion, components.as_mut())
        }
        TcapMessage::Unidirectional(message) => {
            (&mut message.dialogue_portion, Some(&mut message.components))
        }
        TcapMessage::Abort(abort) => {
            abort.reason = abort.reason.take().and_then(|reason| match reason {
                AbortReason::PAbort(cause) => Some(AbortReason::PAbort(PAbortCause(short_code(cause.0)))),
                AbortReason::UAbort(portion) => rebuilder.rebuild_portion(&portion).map(AbortReason::UAbort),
            });
            return;
        }
    };
    *portion = portion.take().and_then(|portion| rebuilder.rebuild_portion(&portion));
    for component in components.into_iter().flatten() {
        rebuilder.cuts = recipient.as_ref().map(|id| rebuilder.cuts_of(id, component)).unwrap_or_default();
        rebuilder.rebuild_component(component);
    }
}

/// Rebuilds the parts of one message.
struct Rebuilder<'a> {
    editor: &'a mut dyn Editor,
    /// Where the text of the current component was cut, if that component is a segment of a result.
    cuts: Cuts,
}

impl Rebuilder<'_> {
    /// Works out at which ends a component's text was cut, from its place among the segments of a result.
    fn cuts_of(&mut self, recipient: &TransactionId, component: &Component) -> Cuts {
        match component {
            Component::ReturnResultNotLast(_) => {
                Cuts { start: self.editor.replace_unfinished(recipient, true), end: true }
            }
            Component::ReturnResultLast(_) => {
                Cuts { start: self.editor.replace_unfinished(recipient, false), end: false }
            }
            Component::Invoke(_) | Component::ReturnError(_) | Component::Reject(_) => Cuts::default(),
        }
    }

    /// Rebuilds a dialogue portion. Returns `None` if it holds no AARQ, AARE or ABRT, and so is left out.
    fn rebuild_portion(&mut self, portion: &DialoguePortion) -> Option<DialoguePortion> {
        let mut pdu = portion.pdu();
        let information = match &mut pdu {
            Some(DialoguePdu::Aarq { version, context_name, user_information }) => {
                self.shorten_version(version);
                self.replace_unknown_context(context_name);
                user_information
            }
            Some(DialoguePdu::Aare {
                context_name,
                result: _,
                diagnostic: Diagnostic::User(code) | Diagnostic::Provider(code),
                user_information,
            }) => {
                self.replace_unknown_context(context_name);
                *code = short_code(*code);
                user_information
            }
            Some(DialoguePdu::Abrt { source: _, user_information }) => user_information,
            Some(DialoguePdu::Audt { .. }) | None => {
                self.editor.omit(Omission::DialogueInformation);
                return None;
            }
        };
        let kept: Vec<_> =
            information.iter().flatten().filter_map(|external| self.rebuild_map_pdu(external)).collect();
        let externals = kept.iter().map(|map_pdu| External::single_asn1_type(map::DIALOGUE_SYNTAX, map_pdu));
        *information = (!kept.is_empty()).then(|| externals.collect());
        pdu.as_ref().map(DialoguePortion::from_pdu)
    }

    /// Cuts the bit string of protocol versions down to one octet of bits, which cannot hide a number.
    fn shorten_version(&mut self, version: &mut ProtocolVersion<'_>) {
        if let ProtocolVersion::Other(bits) = version
            && bits.len() > 2
        {
            *bits = &bits[..2];
            self.editor.omit(Omission::DialogueInformation);
        }
    }

    fn replace_unknown_context(&mut self, name: &mut Oid<'_>) {
        if !matches!(name.arcs()[..], [0, 4, 0, 0, 1, 0, ..=255, ..=9]) {
            *name = UNKNOWN_CONTEXT;
            self.editor.omit(Omission::DialogueInformation);
        }
    }

    /// Rebuilds the MAP-DialoguePDU in one item of user information. Returns `None` for any other item.
    fn rebuild_map_pdu(&mut self, external: &External<'_>) -> Option<Vec<u8>> {
        let is_map = external.direct_reference == Some(map::DIALOGUE_SYNTAX);
        let kept = external.octets().filter(|_| is_map).and_then(ber::first).and_then(|pdu| {
            let choice = members::DIALOGUE_PDUS.iter().find(|choice| choice.fits(pdu))?;
            Some(self.rebuild_element(choice, pdu))
        });
        if kept.is_none() || external.data_value_descriptor.is_some() {
            self.editor.omit(Omission::DialogueInformation);
        }
        kept
    }

    fn rebuild_component(&mut self, component: &mut Component) {
        match component {
            Component::Invoke(tcap::Invoke { invoke_id: _, linked_id: _, operation_code, parameter }) => {
                let known = members::argument(operation_code);
                *parameter = parameter.take().and_then(|parameter| self.rebuild_parameter(known, &parameter));
                *operation_code = short_operation(operation_code);
            }
            Component::ReturnResultLast(returned) | Component::ReturnResultNotLast(returned) => {
                let Some(tcap::ReturnResultValue { operation_code, parameter }) = &mut returned.result else {
                    return;
                };
                if let Some(parameter) = parameter {
                    // An unknown result becomes an empty SEQUENCE, which the server still rejects. With no
                    // parameter at all, the server would accept it as an empty result.
                    *parameter = self
                        .rebuild_parameter(members::result(operation_code), parameter)
                        .unwrap_or_else(|| ber::element(ber::SEQUENCE, &[]));
                }
                *operation_code = short_operation(operation_code);
            }
            Component::ReturnError(tcap::ReturnError { invoke_id: _, error_code, parameter }) => {
                if parameter.take_if(|parameter| !matches!(parameter[..], [ENUMERATED, 1, _])).is_some() {
                    self.editor.omit(Omission::ErrorParameter);
                }
                *error_code = Code::Local(match error_code {
                    Code::Local(code) => short_code(*code),
                    // The server reads any global error code as systemFailure.
                    Code::Global(_) => SYSTEM_FAILURE,
                });
            }
            Component::Reject(reject) => reject.problem.code = short_code(reject.problem.code),
        }
    }

    /// Rebuilds a parameter whose type should be `known`. Returns `None` if the parameter is left out.
    fn rebuild_parameter(&mut self, known: Option<Member>, parameter: &[u8]) -> Option<Vec<u8>> {
        match known.zip(ber::first(parameter)) {
            Some((member, element)) if member.fits(element) => Some(self.rebuild_element(&member, element)),
            _ => {
                self.editor.omit(Omission::OperationParameter);
                None
            }
        }
    }

    /// Rebuilds an element that fits `member`, and returns its whole encoding.
    fn rebuild_element(&mut self, member: &Member, Element { tag, content, .. }: Element<'_>) -> Vec<u8> {
        let content = match member.kind {
            MemberKind::Code => content.to_vec(),
            MemberKind::Address => self.editor.edit_address(content),
            MemberKind::Imsi => self.editor.edit_imsi(content),
            MemberKind::Ia5String(author) => self.editor.edit_ia5_string(author, self.cuts, content),
            MemberKind::Members(members) => self.rebuild_members(members, content),
            // `rebuild_members` writes a USSD string itself, because it may change the data coding scheme.
            MemberKind::UssdString(_) => Vec::new(),
        };
        ber::element(tag, &content)
    }

    /// Rebuilds the content of a constructed value, and keeps only the listed `members`. Each is kept at
    /// most once, because a one-octet member that is repeated could spell out a number.
    fn rebuild_members(&mut self, members: &[Member], content: &[u8]) -> Vec<u8> {
        let mut unused = members.to_vec();
        let mut kept: Vec<Vec<u8>> = Vec::new();
        for element in ber::elements(content).unwrap_or_default() {
            let Some(place) = unused.iter().position(|member| member.fits(element)) else {
                self.editor.omit(Omission::Member);
                continue;
            };
            let member = unused.remove(place);
            let value = match (member.kind, kept.last_mut().and_then(|before| before.last_mut())) {
                (MemberKind::UssdString(author), Some(dcs)) => {
                    let mut string = Coded { dcs: *dcs, octets: element.content.to_vec() };
                    self.editor.edit_ussd_string(author, self.cuts, &mut string);
                    *dcs = string.dcs;
                    ber::element(member.tag, &string.octets)
                }
                _ => self.rebuild_element(&member, element),
            };
            kept.push(value);
        }
        kept.concat()
    }
}

/// Returns the code if it fits one octet, and otherwise [`UNKNOWN_CODE`]. BER allows an integer that is
/// long enough to hide a number.
fn short_code(code: i64) -> i64 {
    if (0..UNKNOWN_CODE).contains(&code) { code } else { UNKNOWN_CODE }
}

/// Does what [`short_code`] does, for an operation code. A global code always becomes [`UNKNOWN_CODE`].
fn short_operation(code: &Code) -> Code {
    Code::Local(match code {
        Code::Local(code) => short_code(*code),
        Code::Global(_) => UNKNOWN_CODE,
    })
}
