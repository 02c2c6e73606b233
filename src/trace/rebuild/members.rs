//! Lists the members of MAP's types that are known to be safe, and what each holds (TS 29.002 17.4 and 17.7).
//!
//! Whatever is not listed here is left out of an anonymised or masked trace.

use crate::ss7::ber::{self, ENUMERATED, Element, IA5_STRING, OCTET_STRING, SEQUENCE};
use crate::ss7::tcap::{Code, Component};
use crate::trace::payload::Author;

/// The most octets that an AddressString may have (maxAddressLength).
const MAX_ADDRESS: usize = 20;

/// What a member holds, which decides how it is rebuilt.
#[derive(Clone, Copy)]
pub enum MemberKind {
    /// A flag, a cause or another value of at most one octet. It is kept as it is.
    Code,
    /// An AddressString, or an IMSI that a vendor has put in its place.
    Address,
    Imsi,
    /// A USSD-String from this author. The member before it is its data coding scheme.
    UssdString(Author),
    /// The text of a phase 1 operation, from this author.
    Ia5String(Author),
    /// A constructed value, of which these members are kept.
    Members(&'static [Member]),
}

/// The description of one member of a MAP type, or of a whole parameter.
#[derive(Clone, Copy)]
pub struct Member {
    pub tag: u8,
    pub kind: MemberKind,
    /// Whether a value must have this member to be recognised. Required members are listed first, and must
    /// come first in the value, in the same order.
    pub is_required: bool,
}

const fn required(tag: u8, kind: MemberKind) -> Member {
    Member { tag, kind, is_required: true }
}

const fn optional(tag: u8, kind: MemberKind) -> Member {
    Member { tag, kind, is_required: false }
}

/// Lists the members of USSD-Arg: the data coding scheme, the string, the alerting pattern and the MSISDN.
/// USSD-Res has the first two.
const fn ussd_arg(author: Author) -> [Member; 4] {
    [
        required(OCTET_STRING, MemberKind::Code),
        required(OCTET_STRING, MemberKind::UssdString(author)),
        optional(OCTET_STRING, MemberKind::Code),
        optional(0x80, MemberKind::Address),
    ]
}

const DIALLED: Member = required(SEQUENCE, MemberKind::Members(&ussd_arg(Author::Dialler)));
const ANSWER: Member = required(SEQUENCE, MemberKind::Members(&ussd_arg(Author::Answerer)));
const SCREEN: Member = required(SEQUENCE, MemberKind::Members(&ussd_arg(Author::Application)));
/// The argument of processUnstructuredSS-Data.
const DIALLED_DATA: Member = required(IA5_STRING, MemberKind::Ia5String(Author::Dialler));
/// The result of processUnstructuredSS-Data.
const SCREEN_DATA: Member = required(IA5_STRING, MemberKind::Ia5String(Author::Application));
const BEGIN_ACTIVITY: Member = required(
    SEQUENCE,
    MemberKind::Members(&[
        required(OCTET_STRING, MemberKind::Imsi),
        required(OCTET_STRING, MemberKind::Address),
    ]),
);
/// The argument of sendRoutingInfoForSM. Its members are the MSISDN, the priority, the service centre,
/// gprsSupportIndicator, sm-RP-MTI and sm-deliveryNotIntended.
const ROUTING_QUERY: Member = required(
    SEQUENCE,
    MemberKind::Members(&[
        required(0x80, MemberKind::Address),
        optional(0x81, MemberKind::Code),
        optional(0x82, MemberKind::Address),
        optional(0x87, MemberKind::Code),
        optional(0x88, MemberKind::Code),
        optional(0x8a, MemberKind::Code),
    ]),
);
/// The result of sendRoutingInfoForSM. Its members are the IMSI, and a location with the serving node's
/// number.
const ROUTING_INFO: Member = required(
    SEQUENCE,
    MemberKind::Members(&[
        required(OCTET_STRING, MemberKind::Imsi),
        optional(0xa0, MemberKind::Members(&[optional(0x81, MemberKind::Address)])),
    ]),
);

/// The choices of MAP-DialoguePDU: open, accept, close, refuse, user abort and provider abort. Ericsson's
/// MAP-OPEN has the MSISDN and the VLR's number after the two references.
pub const DIALOGUE_PDUS: [Member; 6] = [
    required(
        0xa0,
        MemberKind::Members(&[
            optional(0x80, MemberKind::Address),
            optional(0x81, MemberKind::Address),
            optional(0x82, MemberKind::Address),
            optional(0x83, MemberKind::Address),
        ]),
    ),
    required(0xa1, MemberKind::Members(&[])),
    required(0xa2, MemberKind::Members(&[])),
    required(0xa3, MemberKind::Members(&[optional(ENUMERATED, MemberKind::Code)])),
    required(
        0xa4,
        MemberKind::Members(&[
            optional(0x80, MemberKind::Code),
            optional(0x81, MemberKind::Code),
            optional(0x82, MemberKind::Code),
            optional(0x83, MemberKind::Code),
        ]),
    ),
    required(0xa5, MemberKind::Members(&[optional(ENUMERATED, MemberKind::Code)])),
];

/// Returns the type of an operation's argument, or `None` if ussid does not use the operation.
pub fn argument(code: &Code) -> Option<Member> {
    match code {
        Code::Local(19) => Some(DIALLED_DATA),
        Code::Local(45) => Some(ROUTING_QUERY),
        Code::Local(54) => Some(BEGIN_ACTIVITY),
        Code::Local(59) => Some(DIALLED),
        Code::Local(60 | 61) => Some(SCREEN),
        _ => None,
    }
}

/// Returns the type of an operation's result, or `None` if ussid does not use the operation or it has none.
pub fn result(code: &Code) -> Option<Member> {
    match code {
        Code::Local(19) => Some(SCREEN_DATA),
        Code::Local(45) => Some(ROUTING_INFO),
        Code::Local(59) => Some(SCREEN),
        Code::Local(60) => Some(ANSWER),
        _ => None,
    }
}

/// Whether the component invokes or answers an operation that ussid uses, with a parameter of the right type.
pub fn is_known(component: &Component) -> bool {
    let is_of = |member: Option<Member>, parameter: &Option<Vec<u8>>| {
        let element = parameter.as_deref().and_then(ber::first);
        member.zip(element).is_some_and(|(member, element)| member.fits(element))
    };
    match component {
        Component::Invoke(invoke) => is_of(argument(&invoke.operation_code), &invoke.parameter),
        Component::ReturnResultLast(returned) | Component::ReturnResultNotLast(returned) => returned
            .result
            .as_ref()
            .is_some_and(|value| is_of(result(&value.operation_code), &value.parameter)),
        Component::ReturnError(_) | Component::Reject(_) => false,
    }
}

impl Member {
    /// Whether the element has this member's tag, size and required members.
    pub fn fits(&self, Element { tag, content, .. }: Element<'_>) -> bool {
        let has_required = |members: &[Member], elements: Vec<Element<'_>>| {
            let mut required = members.iter().take_while(|member| member.is_required).enumerate();
            required.all(|(place, member)| elements.get(place).is_some_and(|element| member.fits(*element)))
        };
        tag == self.tag
            && match self.kind {
                MemberKind::Code => (usize::from(self.is_required)..=1).contains(&content.len()),
                MemberKind::Address | MemberKind::Imsi => content.len() <= MAX_ADDRESS,
                MemberKind::UssdString(_) | MemberKind::Ia5String(_) => true,
                MemberKind::Members(members) => {
                    ber::elements(content).is_some_and(|elements| has_required(members, elements))
                }
            }
    }
}
