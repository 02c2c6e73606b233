//! Reads what the start of a leg says: whose leg it is, why it was opened, and so on which side of the server it
//! lies.

use super::Signal;
use super::payload::{Payload, payload_of};
use crate::net::tap::PacketDirection;
use crate::sip::{Header, Message, Uri};
use crate::ss7::map::{Component, Operation};
use crate::ussd::{Numbering, Subscriber, dcs};
use crate::ussi::xml::Document;
use crate::ussi::{Dial, identity};

/// Whose leg it is, and why it was opened.
pub struct Opening {
    pub subscriber: Subscriber,
    pub purpose: Purpose,
}

/// The reason why a leg was opened.
pub enum Purpose {
    /// The subscriber dialled this string.
    Dial(String),
    /// The network started the dialogue.
    Push,
    /// The leg is a sendRoutingInfoForSM.
    RoutingQuery,
    /// The leg is a TCAP dialogue whose operation has not come yet. A TC-BEGIN may be empty, or have only
    /// phase 1's beginSubscriberActivity.
    Pending,
    /// The leg is a registration, a subscription or an INVITE without USSD.
    Other,
}

/// The side of the server on which a TCAP dialogue lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The other party is an HLR or an MSC. It sends what the subscriber types, and is sent screens.
    Subscriber,
    /// The other party is an application's node. It sends screens, and is sent what the subscriber types.
    Application,
}

impl Purpose {
    /// Returns the side of a TCAP dialogue with this purpose, whose TC-BEGIN had the direction `begin`.
    pub fn side(&self, begin: PacketDirection) -> Option<Side> {
        match (self, begin) {
            (Self::Dial(_), PacketDirection::Received)
            | (Self::Push | Self::RoutingQuery, PacketDirection::Sent) => Some(Side::Subscriber),
            (Self::Dial(_), PacketDirection::Sent)
            | (Self::Push | Self::RoutingQuery, PacketDirection::Received) => Some(Side::Application),
            (Self::Pending | Self::Other, _) => None,
        }
    }

    /// Returns the purpose that the first operation in a message shows.
    pub fn of_signal(signal: &Signal) -> Self {
        let of_component = |component: Component| {
            let Component::Invoke { operation, .. } = &component else { return None };
            match operation {
                Operation::ProcessRequest(_) | Operation::ProcessData(_) => {
                    let text = match payload_of(&component)?.1 {
                        Payload::Coded(string) => dcs::decode(string).unwrap_or_default(),
                        Payload::Plain(text) => text.clone(),
                    };
                    Some(Self::Dial(text.string))
                }
                Operation::Request(_) | Operation::Notify(_) => Some(Self::Push),
                Operation::SendRoutingInfo(_) => Some(Self::RoutingQuery),
                Operation::BeginActivity(..) => None,
            }
        };
        signal.components().find_map(of_component).unwrap_or(Self::Pending)
    }
}

impl Opening {
    /// Reads a TC-BEGIN.
    pub fn of_signal(signal: &Signal, numbering: &Numbering) -> Self {
        Self { subscriber: signal.subscriber(numbering), purpose: Purpose::of_signal(signal) }
    }

    /// Reads a later message of a dialogue whose purpose is pending, and which has so far named `earlier`.
    pub fn resumed(earlier: &Subscriber, signal: &Signal, numbering: &Numbering) -> Self {
        let Self { subscriber: later, purpose } = Self::of_signal(signal, numbering);
        let imsi = earlier.imsi.or(later.imsi);
        let is_better = later.msisdn.is_some() && (earlier.msisdn.is_none() || earlier.is_number_inferred);
        Self { subscriber: Subscriber { imsi, ..if is_better { later } else { earlier.clone() } }, purpose }
    }
}

/// Reads the subscriber and the purpose from a SIP request that opens a leg. Returns `None` unless the
/// message is an INVITE, REGISTER or SUBSCRIBE that is outside any dialog and names a subscriber.
pub fn sip_opening(message: &Message, numbering: &Numbering) -> Option<Opening> {
    if message.status().is_some() || !message.recipient_tag().is_empty() {
        return None;
    }
    let of_uri = |text| identity::of_uri(&Uri::parse(text)?, numbering);
    let named_in = |header| of_uri(message.addresses(header).next()?.text);
    let is_push =
        || Document::in_message(message).is_ok_and(|found| found.is_some_and(|found| found.marker.is_some()));
    Some(match message.method() {
        "REGISTER" | "SUBSCRIBE" => Opening { subscriber: named_in(Header::To)?, purpose: Purpose::Other },
        "INVITE" if is_push() => Opening { subscriber: named_in(Header::To)?, purpose: Purpose::Push },
        "INVITE" => Opening {
            subscriber: identity::asserted(message, numbering).ok().or_else(|| named_in(Header::From))?,
            purpose: Dial::read(message).map_or(Purpose::Other, |dial| Purpose::Dial(dial.text.string)),
        },
        _ => return None,
    })
}
