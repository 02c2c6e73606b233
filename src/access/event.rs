//! What an access network reports to the bridge.

use super::failure::{LegFailure, PushFailure};
use crate::ussd::{DialogueId, Failure, Subscriber, Text};

/// Something that happened in the access network. `R` is the network's own form of a dial request.
pub enum AccessEvent<R> {
    /// A subscriber dialled `text`. The bridge must accept or refuse `request`.
    Dialled { request: R, subscriber: Subscriber, correlation: Correlation, text: Text },
    /// A subscriber sent a dial request that cannot be read. It has been refused, and needs only a record.
    Invalid { subscriber: Subscriber, correlation: Correlation, reason: String },
    /// Something happened on the leg of an open dialogue.
    Leg(DialogueId, LegEvent),
    /// The latest screen of an open dialogue has reached the handset.
    Delivered(DialogueId),
    /// A release with a text or an error has reached the handset, or it is known that it may not have.
    Released { dialogue: DialogueId, is_delivered: bool },
    /// These subscribers have just switched PS data off on one of their handsets.
    DataOff(Vec<Subscriber>),
}

/// The identifiers by which an operator finds a dialogue in the network's own logs and charging records.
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
