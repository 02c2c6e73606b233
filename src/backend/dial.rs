//! What a back end is told of a new user-initiated dialogue.

use std::time::Duration;

use uuid::Uuid;

use crate::ussd::{DialogueId, Subscriber, Text, Whereabouts};

/// A dial string, and what is known of the subscriber who dialled it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Dial {
    /// The identifier of the dialogue's record, which the log and the API also use.
    pub id: Uuid,
    /// Who dialled.
    pub subscriber: Subscriber,
    /// The dial string, such as `*135*1#`, after the route's `rewrite`. It may hold a PIN, so never log it.
    pub text: Text,
    /// The start of `text` that selected the route, such as `*135`. The rest is input that was dialled ahead.
    pub stem: String,
    /// The service code in a form that may be stored. Under a `default` route, `stem` can run on into a voucher
    /// number that was typed without its separator.
    pub(crate) storable_code: String,
    /// Where the subscriber is.
    pub whereabouts: Whereabouts,
    /// How long the back end has for each of its turns, which is `timers.backend`.
    pub timeout: Duration,
}

/// A [`Dial`] that borrows its fields, so that a leg on the signalling thread copies only what it needs.
#[derive(Clone, Copy)]
pub struct DialRef<'a> {
    pub dialogue: DialogueId,
    pub id: Uuid,
    pub subscriber: &'a Subscriber,
    pub text: &'a Text,
    pub stem: &'a str,
    pub storable_code: &'a str,
    pub whereabouts: &'a Whereabouts,
    pub timeout: Duration,
}

impl DialRef<'_> {
    pub fn to_owned(self) -> Dial {
        Dial {
            id: self.id,
            subscriber: self.subscriber.clone(),
            text: self.text.clone(),
            stem: self.stem.to_owned(),
            storable_code: self.storable_code.to_owned(),
            whereabouts: self.whereabouts.clone(),
            timeout: self.timeout,
        }
    }
}
