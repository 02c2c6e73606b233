//! Builds an SS7 message again from its safe parts.
//!
//! A component that we do not know loses its parameter, but keeps its place, its invoke ID and its code.
//! The server then rejects it in a replay just as it did in the trace.

use std::collections::HashSet;

use sccp::GlobalTitle;

use super::members::{self, Member, MemberKind};
use super::numbers::Form;
use super::omissions::{Omission, Omissions};
use super::strings::StringEditor;
use super::substitutes::{Cuts, Substitutes};
use crate::ss7::ber::{self, ENUMERATED, Element, Oid};
use crate::ss7::map::error::SYSTEM_FAILURE;
use crate::ss7::tcap::{
    self, AbortReason, Code, Component, Diagnostic, DialoguePdu, DialoguePortion, External, PAbortCause,
    ProtocolVersion, TcapMessage, TransactionId,
};
use crate::ss7::{GlobalTitleFormat, map};
use crate::trace::Signal;
use crate::ussd::dcs::Coded;

/// Replaces a context name that is not MAP's, and so could hide a number. MAP does not assign this name,
/// which is 0.4.0.0.1.0.0.0.
const UNKNOWN_CONTEXT: Oid<'_> = Oid(&[4, 0, 0, 1, 0, 0, 0]);
/// Replaces a code that is long enough to hide a number. MAP does not assign this code.
const UNKNOWN_CODE: i64 = 255;

/// Rebuilds one SS7 message with substitutes in place of its identities.
pub struct Rebuilder<'a> {
    substitutes: &'a mut Substitutes,
    omissions: &'a mut Omissions,
    /// The transactions that have been sent part of a result in ReturnResultNotLast, but not yet its end.
    unfinished: &'a mut HashSet<TransactionId>,
    /// Where the text of the current component was cut, if that component is a segment of a result.
    cuts: Cuts,
}

impl<'a> Rebuilder<'a> {
    pub fn new(
        substitutes: &'a mut Substitutes,
        omissions: &'a mut Omissions,
        unfinished: &'a mut HashSet<TransactionId>,
    ) -> Self {
        Self { substitutes, omissions, unfinished, cuts: Cuts::default() }
    }

    /// Rebuilds the message in place, and replaces the digits of its two global titles.
    pub fn rebuild(&mut self, signal: &mut Signal) {
        let recipient = signal.tcap.dtid().cloned();
        match &mut signal.tcap {
            TcapMessage::Begin(tcap::Begin { dialogue_portion, components, .. })
            | TcapMessage::Continue(tcap::Continue { dialogue_portion, components, .. })
            | TcapMessage::End(tcap::End { dialogue_portion, components, .. }) => {
                *dialogue_portion =
                    dialogue_portion.take().and_then(|portion| self.rebuild_portion(&portion));
                for component in components.iter_mut().flatten() {
                    self.cuts = recipient.as_ref().map(|id| self.cuts_of(id, component)).unwrap_or_default();
                    self.rebuild_component(component);
                }
            }
            TcapMessage::Abort(abort) => {
                abort.reason = abort.reason.take().and_then(|reason| match reason {
                    AbortReason::PAbort(cause) => Some(AbortReason::PAbort(PAbortCause(short_code(cause.0)))),
                    AbortReason::UAbort(portion) => self.rebuild_portion(&portion).map(AbortReason::UAbort),
                });
            }
            // MAP has no Unidirectional message, so `anonymise` has already left it out.
            TcapMessage::Unidirectional(_) => {}
        }
        self.replace_title(&mut signal.from.address.global_title);
        self.replace_title(&mut signal.to.address.global_title);
    }

    /// Works out at which ends a component's text was cut, from its place among the segments of a result.
    fn cuts_of(&mut self, recipient: &TransactionId, component: &Component) -> Cuts {
        match component {
            Component::ReturnResultNotLast(_) => {
                Cuts { start: !self.unfinished.insert(recipient.clone()), end: true }
            }
            Component::ReturnResultLast(_) => Cuts { start: self.unfinished.remove(recipient), end: false },
            Component::Invoke(_) | Component::ReturnError(_) | Component::Reject(_) => Cuts::default(),
        }
    }

    /// Replaces the digits of a global title. Their count and the title's other fields stay as they are.
    fn replace_title(&mut self, title: &mut GlobalTitle) {
        let form = match *title {
            GlobalTitle::Gt0011 { numbering_plan: GlobalTitleFormat::E212, .. }
            | GlobalTitle::Gt0100 { numbering_plan: GlobalTitleFormat::E212, .. } => Form::Imsi,
            GlobalTitle::Gt0100 {
                numbering_plan: GlobalTitleFormat::E164,
                nature_of_address: GlobalTitleFormat::INTERNATIONAL,
                ..
            } => Form::International,
            _ => Form::Other,
        };
        match title {
            GlobalTitle::NoTitle => {}
            GlobalTitle::Gt0001 { digits, .. }
            | GlobalTitle::Gt0010 { digits, .. }
            | GlobalTitle::Gt0011 { digits, .. }
            | GlobalTitle::Gt0100 { digits, .. } => *digits = self.substitutes.numbers.replace(digits, form),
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
                self.omissions.add(Omission::DialogueInformation);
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
            self.omissions.add(Omission::DialogueInformation);
        }
    }

    fn replace_unknown_context(&mut self, name: &mut Oid<'_>) {
        if !matches!(name.arcs()[..], [0, 4, 0, 0, 1, 0, ..=255, ..=9]) {
            *name = UNKNOWN_CONTEXT;
            self.omissions.add(Omission::DialogueInformation);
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
            self.omissions.add(Omission::DialogueInformation);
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
                    self.omissions.add(Omission::ErrorParameter);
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
                self.omissions.add(Omission::OperationParameter);
                None
            }
        }
    }

    /// Rebuilds an element that fits `member`, and returns its whole encoding.
    fn rebuild_element(&mut self, member: &Member, Element { tag, content, .. }: Element<'_>) -> Vec<u8> {
        let content = match member.kind {
            MemberKind::Code => content.to_vec(),
            MemberKind::Address => self.replace_address(content),
            MemberKind::Imsi => self.replace_tbcd(content, Form::Imsi),
            MemberKind::Ia5String => self.string_editor().edit_ia5_string(content),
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
                self.omissions.add(Omission::Member);
                continue;
            };
            let member = unused.remove(place);
            let value = match (member.kind, kept.last_mut().and_then(|before| before.last_mut())) {
                (MemberKind::UssdString(author), Some(dcs)) => {
                    let mut string = Coded { dcs: *dcs, octets: element.content.to_vec() };
                    self.string_editor().edit_ussd_string(author, &mut string);
                    *dcs = string.dcs;
                    ber::element(member.tag, &string.octets)
                }
                _ => self.rebuild_element(&member, element),
            };
            kept.push(value);
        }
        kept.concat()
    }

    /// Replaces the digits of an AddressString, and keeps its type octet.
    ///
    /// Some vendors send an IMSI with no type octet, so that the first octet is two digits of a country code.
    /// A type octet has its top bit set. The only country codes that also set it are 28x, 29x and 999.
    fn replace_address(&mut self, octets: &[u8]) -> Vec<u8> {
        let Some((&kind, digits)) = octets.split_first() else { return Vec::new() };
        // MAP uses the same codes for numbering plans as SCCP does.
        let form = match kind {
            0x82 | 0x92 | 0x99 if octets.len() == 8 => return self.replace_tbcd(octets, Form::Imsi),
            ..0x80 if kind & 0x0f != GlobalTitleFormat::E164 => return self.replace_tbcd(octets, Form::Imsi),
            0x90 | 0x91 => Form::International,
            _ if kind & 0x0f == GlobalTitleFormat::E212 => Form::Imsi,
            _ => Form::Other,
        };
        [vec![kind], self.replace_tbcd(digits, form)].concat()
    }

    fn replace_tbcd(&mut self, octets: &[u8], form: Form) -> Vec<u8> {
        self.substitutes.numbers.replace_tbcd(octets, form)
    }

    fn string_editor(&mut self) -> StringEditor<'_> {
        StringEditor { substitutes: self.substitutes, omissions: self.omissions, cuts: self.cuts }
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
