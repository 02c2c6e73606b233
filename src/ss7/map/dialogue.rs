//! What MAP puts in a dialogue portion: application contexts and MAP-DialoguePDU (TS 29.002 17.3 and 17.4).
//!
//! TCAP's AARQ, AARE and ABRT each carry a MAP-DialoguePDU as their user information. MAP-OPEN names the
//! subscriber, and the other PDUs say why a dialogue is refused or aborted.

use super::Reference;
use crate::ss7::ber::{self, ENUMERATED, Element, Oid};
use crate::ss7::tcap::{
    AbortReason, AbortSource, AssociateResult, Diagnostic, DialoguePdu, DialoguePortion, External,
    PAbortCause, ProtocolVersion,
};
use crate::ussd::{Number, Numbering, Subscriber};

/// map-DialogueAS, 0.4.0.0.1.1.1.1: the abstract syntax of MAP-DialoguePDU.
pub const DIALOGUE_SYNTAX: Oid<'_> = Oid(&[4, 0, 0, 1, 1, 1, 1]);

// The name of a context is 0.4.0.0.1.0, followed by the context's number and its version.
const FUNCTIONAL_SS_V1: Oid<'_> = Oid(&[4, 0, 0, 1, 0, 18, 1]);
const NETWORK_USSD_V2: Oid<'_> = Oid(&[4, 0, 0, 1, 0, 19, 2]);
const GATEWAY_V2: Oid<'_> = Oid(&[4, 0, 0, 1, 0, 20, 2]);
const GATEWAY_V3: Oid<'_> = Oid(&[4, 0, 0, 1, 0, 20, 3]);

// The choices of MAP-DialoguePDU.
const OPEN: u8 = 0xa0;
const REFUSE: u8 = 0xa3;
const USER_ABORT: u8 = 0xa4;
const PROVIDER_ABORT: u8 = 0xa5;

// The members of MAP-OPEN.
const DESTINATION: u8 = 0x80;
const ORIGIN: u8 = 0x81;
const ERICSSON_MSISDN: u8 = 0x82;
const ERICSSON_VLR: u8 = 0x83;

// The reasons for a MAP-U-ABORT.
const USER_SPECIFIC_REASON: u8 = 0x80;
const USER_RESOURCE_LIMITATION: u8 = 0x81;
const RESOURCE_UNAVAILABLE: u8 = 0x82;
const PROCEDURE_CANCELLATION: u8 = 0x83;

/// An application context that we support. It fixes which operations a dialogue may carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    /// networkUnstructuredSsContext-v2, for the USSD operations.
    Ussd,
    /// networkFunctionalSsContext-v1, for a dial string in phase 1. A TC-BEGIN without a dialogue portion
    /// implies it.
    FunctionalV1,
    /// shortMsgGatewayContext-v2, for sendRoutingInfoForSM.
    GatewayV2,
    /// shortMsgGatewayContext-v3, for sendRoutingInfoForSM.
    GatewayV3,
}

impl Context {
    fn name(self) -> Oid<'static> {
        match self {
            Self::Ussd => NETWORK_USSD_V2,
            Self::FunctionalV1 => FUNCTIONAL_SS_V1,
            Self::GatewayV2 => GATEWAY_V2,
            Self::GatewayV3 => GATEWAY_V3,
        }
    }

    pub fn from_name(name: Oid<'_>) -> Option<Self> {
        [Self::Ussd, Self::FunctionalV1, Self::GatewayV2, Self::GatewayV3]
            .into_iter()
            .find(|context| context.name() == name)
    }

    /// Whether the context is for sendRoutingInfoForSM.
    pub fn is_gateway(self) -> bool {
        matches!(self, Self::GatewayV2 | Self::GatewayV3)
    }

    /// Chooses the context to offer when we refuse the one called `name`. That is our version of the same
    /// context if we have one, and otherwise the USSD context.
    pub fn alternative_to(name: Oid<'_>) -> Self {
        let without_version = &GATEWAY_V3.0[..6];
        if name.0.starts_with(without_version) { Self::GatewayV3 } else { Self::Ussd }
    }
}

/// MAP-OpenInfo: what the first message of a dialogue says about the subscriber and the sender.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Open {
    /// The destination reference, which names the subscriber.
    pub destination: Option<Reference>,
    /// The originating reference, which usually names the sending node.
    pub origin: Option<Reference>,
    /// The subscriber's number, in a member that Ericsson has added.
    pub msisdn: Option<Number>,
    /// The number of the VLR that serves the subscriber, in a member that Ericsson has added.
    pub vlr: Option<Number>,
}

impl Open {
    /// Reads the MAP-OPEN in a dialogue portion. Every field is `None` if there is no AARQ with a MAP-OPEN.
    pub fn from_portion(portion: Option<&DialoguePortion>) -> Self {
        match portion.and_then(DialoguePortion::pdu) {
            Some(request @ DialoguePdu::Aarq { .. }) => Self::from_request(&request),
            _ => Self::default(),
        }
    }

    /// Reads the MAP-OPEN in an AARQ. A member that is missing or unreadable is `None`.
    pub fn from_request(request: &DialoguePdu<'_>) -> Self {
        let Some(Element { tag: OPEN, content, .. }) = map_pdu(request) else { return Self::default() };
        let members = ber::elements(content).unwrap_or_default();
        let reference = |tag| ber::find(&members, tag).and_then(Reference::decode);
        let msisdn = reference(ERICSSON_MSISDN).and_then(Reference::number);
        // In Ericsson's older form, the destination is an IMSI with no type octet. No country's IMSIs begin
        // with a type octet that we know, so an ordinary address is tried first. A number of an unknown type
        // must not be taken for an IMSI, so the bare form needs further evidence: either Ericsson's MSISDN,
        // or eight octets of which the first cannot be a type octet.
        let octets = ber::find(&members, DESTINATION).unwrap_or_default();
        let can_only_be_bare = matches!(octets, [first, ..] if octets.len() == 8 && first & 0x80 == 0);
        let bare = || Reference::decode_bare(octets).filter(|_| msisdn.is_some() || can_only_be_bare);
        Self {
            destination: reference(DESTINATION).or_else(bare),
            origin: reference(ORIGIN),
            msisdn,
            vlr: reference(ERICSSON_VLR).and_then(Reference::number),
        }
    }

    /// Returns the subscriber's number, from the destination reference or else from Ericsson's member.
    pub fn number(&self) -> Option<Number> {
        self.destination.and_then(Reference::number).or(self.msisdn)
    }

    /// Identifies the subscriber from this MAP-OPEN and from the number in the operation's argument. A number
    /// that was sent in international form is preferred to one that `numbering` had to complete.
    pub fn subscriber(&self, in_argument: Option<Number>, numbering: &Numbering) -> Subscriber {
        let numbers = [self.destination.and_then(Reference::number), self.msisdn, in_argument];
        let named = numbers.into_iter().flatten().map(|number| numbering.subscriber(number));
        let best = named.filter(|named| named.msisdn.is_some()).min_by_key(|named| named.is_number_inferred);
        Subscriber { imsi: self.destination.and_then(Reference::imsi), ..best.unwrap_or_default() }
    }

    /// Encodes the whole MAP-OPEN PDU.
    fn encode(&self) -> Vec<u8> {
        let members = [
            (DESTINATION, self.destination),
            (ORIGIN, self.origin),
            (ERICSSON_MSISDN, self.msisdn.map(Reference::Number)),
            (ERICSSON_VLR, self.vlr.map(Reference::Number)),
        ];
        // Each of the four members takes 11 octets at most.
        let mut out = Vec::with_capacity(46);
        ber::write_nested(&mut out, OPEN, |out| {
            for (tag, reference) in members {
                if let Some(reference) = reference {
                    ber::write(out, tag, &reference.encode());
                }
            }
        });
        out
    }
}

/// Why we do not accept a dialogue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    ContextNotSupported,
    NoReasonGiven,
}

/// Wraps an encoded MAP-DialoguePDU as TCAP's user information.
fn user_information(map_pdu: &[u8]) -> Vec<External<'_>> {
    vec![External::single_asn1_type(DIALOGUE_SYNTAX, map_pdu)]
}

/// Finds the MAP-DialoguePDU in the user information of a TCAP PDU.
fn map_pdu<'a>(pdu: &DialoguePdu<'a>) -> Option<Element<'a>> {
    let external =
        pdu.user_information().iter().find(|external| external.direct_reference == Some(DIALOGUE_SYNTAX))?;
    ber::first(external.octets()?)
}

/// Finds the MAP-DialoguePDU in an AARE or an ABRT. Returns its tag, and its first member, which is the
/// reason.
fn map_reason<'a>(pdu: &DialoguePdu<'a>) -> Option<(u8, Option<Element<'a>>)> {
    match pdu {
        DialoguePdu::Aare { .. } | DialoguePdu::Abrt { .. } => {
            map_pdu(pdu).map(|found| (found.tag, ber::first(found.content)))
        }
        DialoguePdu::Aarq { .. } | DialoguePdu::Audt { .. } => None,
    }
}

/// Builds the AARQ that begins a dialogue. It has a MAP-OPEN unless `open` is empty.
pub fn request(context: Context, open: &Open) -> DialoguePortion {
    let map_open = (*open != Open::default()).then(|| open.encode());
    DialoguePortion::from_pdu(&DialoguePdu::Aarq {
        version: ProtocolVersion::Version1,
        context_name: context.name(),
        user_information: map_open.as_deref().map(user_information),
    })
}

/// Builds the AARE that accepts a dialogue.
pub fn accept(context: Context) -> DialoguePortion {
    DialoguePortion::from_pdu(&DialoguePdu::Aare {
        context_name: context.name(),
        result: AssociateResult::Accepted,
        diagnostic: Diagnostic::NULL,
        user_information: None,
    })
}

/// Builds the AARE that refuses a dialogue. Where the proposed context is not supported, `context` is the
/// one that we offer instead.
pub fn refuse(context: Context, refusal: Refusal) -> DialoguePortion {
    const NO_REASON_GIVEN: &[u8] = &[REFUSE, 3, ENUMERATED, 1, 0];
    let (diagnostic, user_information) = match refusal {
        Refusal::ContextNotSupported => (Diagnostic::CONTEXT_NOT_SUPPORTED, None),
        Refusal::NoReasonGiven => (Diagnostic::NULL, Some(user_information(NO_REASON_GIVEN))),
    };
    DialoguePortion::from_pdu(&DialoguePdu::Aare {
        context_name: context.name(),
        result: AssociateResult::RejectedPermanent,
        diagnostic,
        user_information,
    })
}

/// Builds the ABRT for a MAP-U-ABORT whose reason is applicationProcedureCancellation, callRelease.
pub fn user_abort() -> DialoguePortion {
    const CALL_RELEASE: &[u8] = &[USER_ABORT, 3, PROCEDURE_CANCELLATION, 1, 3];
    DialoguePortion::from_pdu(&DialoguePdu::Abrt {
        source: AbortSource::User,
        user_information: Some(user_information(CALL_RELEASE)),
    })
}

/// Whether an abort shows that the node does not speak our version of MAP, and so has not acted on our
/// TC-BEGIN. Either the node refuses the context, or it is a phase 1 node that does not understand a
/// dialogue portion at all (TS 29.002 15.2.1).
pub fn is_version_refused(reason: Option<&AbortReason>) -> bool {
    match reason {
        Some(AbortReason::PAbort(cause)) => *cause == PAbortCause::INCORRECT_TRANSACTION_PORTION,
        Some(AbortReason::UAbort(portion)) => {
            matches!(
                portion.pdu(),
                Some(DialoguePdu::Aare { diagnostic: Diagnostic::CONTEXT_NOT_SUPPORTED, .. })
            )
        }
        None => false,
    }
}

/// What an abort from a remote node says about the dialogue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AbortKind {
    /// A MAP-REFUSE for invalidDestinationReference.
    UnknownSubscriber,
    /// Any other MAP-REFUSE.
    Refused,
    /// A MAP-U-ABORT by which the node or its subscriber chose to end the dialogue.
    Cancelled,
    /// A MAP-U-ABORT for radioChannelRelease or networkPathRelease: the path to the handset has gone.
    PathReleased,
    /// A TC-U-ABORT that gives no reason.
    Unexplained,
    /// A provider's abort, or a lack of resources.
    Fault,
}

impl AbortKind {
    pub fn of(reason: Option<&AbortReason>) -> Self {
        let portion = match reason {
            None => return Self::Unexplained,
            Some(AbortReason::PAbort(_)) => return Self::Fault,
            Some(AbortReason::UAbort(portion)) => portion,
        };
        let pdu = portion.pdu();
        match pdu.as_ref().and_then(map_reason) {
            Some((REFUSE, Some(Element { tag: ENUMERATED, content: [1], .. }))) => Self::UnknownSubscriber,
            Some((REFUSE, _)) => Self::Refused,
            Some((USER_ABORT, Some(Element { tag: PROCEDURE_CANCELLATION, content: [1 | 2], .. }))) => {
                Self::PathReleased
            }
            Some((USER_ABORT, Some(Element { tag: USER_SPECIFIC_REASON | PROCEDURE_CANCELLATION, .. }))) => {
                Self::Cancelled
            }
            Some(_) => Self::Fault,
            None if matches!(pdu, Some(DialoguePdu::Abrt { source: AbortSource::User, .. })) => {
                Self::Unexplained
            }
            None => Self::Fault,
        }
    }

    /// Whether the abort is the node's decision about this subscriber or dialogue, rather than a sign of a fault.
    pub fn is_declined(self) -> bool {
        matches!(self, Self::UnknownSubscriber | Self::Cancelled | Self::PathReleased)
    }
}

/// Describes why the node aborted, in the words of the specifications.
pub fn abort_reason(reason: Option<&AbortReason>) -> String {
    let pdu = match reason {
        None => None,
        Some(AbortReason::PAbort(cause)) => {
            return format!("TC-P-ABORT {}", cause.name().unwrap_or("unknown"));
        }
        Some(AbortReason::UAbort(portion)) => portion.pdu(),
    };
    if let Some(DialoguePdu::Aare { diagnostic: Diagnostic::CONTEXT_NOT_SUPPORTED, context_name, .. }) = pdu {
        return format!("application context refused, {context_name} offered");
    }
    let words = match pdu.as_ref().and_then(map_reason) {
        Some((REFUSE, reason)) => match reason.map(|reason| reason.content) {
            Some([1]) => "MAP-REFUSE invalidDestinationReference",
            Some([2]) => "MAP-REFUSE invalidOriginatingReference",
            _ => "MAP-REFUSE noReasonGiven",
        },
        Some((USER_ABORT, reason)) => match reason.map(|reason| reason.tag) {
            Some(USER_RESOURCE_LIMITATION) => "MAP-U-ABORT userResourceLimitation",
            Some(RESOURCE_UNAVAILABLE) => "MAP-U-ABORT resourceUnavailable",
            Some(PROCEDURE_CANCELLATION) => "MAP-U-ABORT applicationProcedureCancellation",
            _ => "MAP-U-ABORT userSpecificReason",
        },
        Some((PROVIDER_ABORT, Some(Element { content: [0], .. }))) => "MAP-P-ABORT abnormalDialogue",
        Some((PROVIDER_ABORT, _)) => "MAP-P-ABORT invalidPDU",
        _ => "TC-U-ABORT",
    };
    words.to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ss7::tcap::{self, Begin, TcapMessage};
    use crate::ussd::{Imsi, Msisdn};

    #[test]
    fn the_longest_and_the_shortest_ussd_request_are_as_the_crate_writes_them() {
        let imsi = Imsi::from_digits("001010123456789");
        let number = Msisdn::from_digits("155501000012345").map(Number::from);
        let destination = imsi.map(Reference::Imsi);
        let origin = number.map(Reference::Number);
        assert!(destination.and(origin).is_some());
        for open in
            [Open { destination, origin, msisdn: number, vlr: number }, Open { origin, ..Open::default() }]
        {
            let dialogue_portion = Some(request(Context::Ussd, &open));
            assert_eq!(Open::from_portion(dialogue_portion.as_ref()), open);
            let begin = Begin { otid: [1; 4].into(), dialogue_portion, components: None };
            assert!(tcap::compare_with_crate(&tcap::encode(&TcapMessage::Begin(begin)).unwrap()));
        }
    }
}
