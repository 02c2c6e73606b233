//! What an access network reports to the bridge.

use super::failure::{LegFailure, PushFailure};
use crate::ussd::{Access, DialogueId, Failure, Subscriber, Text};

/// Something that happened in the access network. `R` is the network's own form of a dial request.
pub enum AccessEvent<R> {
    /// A subscriber dialled `text`. The bridge must accept or refuse `request`.
    Dialled { request: R, subscriber: Subscriber, correlation: Correlation, text: Text },
    /// A subscriber sent a dial request that cannot be read. It has been refused, and needs only a record.
    Invalid { access: Access, subscriber: Subscriber, correlation: Correlation, reason: String },
    /// Something happened on the leg of an open dialogue.
    Leg(DialogueId, LegEvent),
    /// The latest screen of an open dialogue has reached the handset.
    Delivered(DialogueId),
    /// The latest screen was taken to be delivered, but the network has since failed in a way that puts this in
    /// doubt. The event that ends the dialogue follows.
    DeliveryInDoubt(DialogueId),
    /// A release with a text or an error has reached the handset, or it is known that it may not have.
    Released { dialogue: DialogueId, is_delivered: bool },
    /// These subscribers have just switched PS data off on one of their handsets.
    DataOff(Vec<Subscriber>),
}

impl<R> AccessEvent<R> {
    /// Converts the event's dial request, if it has one.
    pub fn map_request<S>(self, convert: impl FnOnce(R) -> S) -> AccessEvent<S> {
        match self {
            Self::Dialled { request, subscriber, correlation, text } => {
                AccessEvent::Dialled { request: convert(request), subscriber, correlation, text }
            }
            Self::Invalid { access, subscriber, correlation, reason } => {
                AccessEvent::Invalid { access, subscriber, correlation, reason }
            }
            Self::Leg(dialogue, event) => AccessEvent::Leg(dialogue, event),
            Self::Delivered(dialogue) => AccessEvent::Delivered(dialogue),
            Self::DeliveryInDoubt(dialogue) => AccessEvent::DeliveryInDoubt(dialogue),
            Self::Released { dialogue, is_delivered } => AccessEvent::Released { dialogue, is_delivered },
            Self::DataOff(subscribers) => AccessEvent::DataOff(subscribers),
        }
    }
}

/// The identifiers by which an operator finds a dialogue in the network's own logs and charging records.
#[derive(Default)]
pub struct Correlation {
    pub call_id: String,
    /// The IMS charging identifier. It is empty if there is none.
    pub icid: String,
}

/// What the handset did in an open dialogue, or how its leg failed.
///
/// Only `Answer` and `Acknowledged` let the dialogue go on. After any other event, the bridge must release
/// the leg.
pub enum LegEvent {
    Answer(Text),
    /// The handset acknowledged a notification.
    Acknowledged,
    /// The handset replied with a USSD error code.
    Error(Failure),
    HungUp,
    Failed(LegFailure),
    PushFailed(PushFailure),
}
