//! Works out which subscriber's dialogue each message of a trace belongs to.
//!
//! A leg is a SIP call, a TCAP dialogue or a dialogue that is driven through the API. Only the first
//! message of a leg is sure to name the subscriber. The tracker therefore remembers the leg's
//! identifiers (the Call-ID, the transaction IDs or the API's dialogue ID), and recognises the later
//! messages by them.

use std::time::{Duration, Instant};

use super::party::Party;
use super::{Content, Step};
use crate::sip::{Header, Message, Uri};
use crate::ussd::{Numbering, Subscriber};
use crate::ussi::xml::Document;
use crate::ussi::{Dial, identity};
use crate::util::cache::Cache;

/// How long a leg is remembered after its latest message. It is longer than any pause within a
/// dialogue or a subscription.
const LEG_LIFETIME: Duration = Duration::from_secs(3600);

/// What the first message of a leg says: whose leg it is, and why it was opened.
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
    /// The leg is an SS7 dialogue, a registration, a subscription or an INVITE without USSD.
    Other,
}

/// Associates a value of type `T` with each leg, and finds that value again for the leg's later messages.
pub struct LegTracker<T>(Cache<String, T>);

impl<T: Clone> Default for LegTracker<T> {
    fn default() -> Self {
        Self(Cache::new(LEG_LIFETIME))
    }
}

impl<T: Clone> LegTracker<T> {
    /// Returns the value of the leg that `step` belongs to, or `None` if the leg is not tracked.
    ///
    /// If the step opens a leg, `on_opening` is called to make the value. The leg is not tracked if
    /// `on_opening` returns `None`.
    pub fn track(
        &mut self,
        now: Instant,
        step: &Step,
        numbering: &Numbering,
        on_opening: impl FnOnce(Opening) -> Option<T>,
    ) -> Option<T> {
        let (keys, opening) = keys_and_opening(step, numbering);
        let value = match opening {
            Some(opening) => on_opening(opening),
            None => keys.iter().find_map(|key| self.0.get(now, key.clone())),
        }?;
        for key in keys {
            self.0.insert(now, key, value.clone());
        }
        Some(value)
    }
}

/// Cuts an identifier to 128 bytes, so that keys stay small. A peer can send an identifier of 64 KiB.
fn truncated(id: &str) -> &str {
    &id[..id.floor_char_boundary(128)]
}

/// Returns the keys that identify the step's leg and, if the step is the first of its leg, the opening.
fn keys_and_opening(step: &Step, numbering: &Numbering) -> (Vec<String>, Option<Opening>) {
    let opening = |subscriber, purpose| Opening { subscriber, purpose };
    let dialogue_key = |id: &str| format!("dialogue {}", truncated(id));
    match &step.content {
        Content::Sip(_) => step.content.sip().map_or_else(Default::default, |message| {
            (vec![format!("call {}", truncated(message.call_id()))], sip_opening(&message, numbering))
        }),
        Content::Ss7(signal) => {
            let (own, other) = signal.ids();
            // A transaction ID is unique only at the node that chose it.
            let key = |id: Option<_>, party: &Party| Some(format!("{:?} {:?}", party.point_code, id?));
            let keys = [key(other, &signal.to), key(own, &signal.from)].into_iter().flatten().collect();
            (keys, signal.is_begin().then(|| opening(signal.subscriber(numbering), Purpose::Other)))
        }
        // The first API request has no dialogue ID yet, so the client's address links it to its response.
        Content::ApiRequest { path, body, .. } => {
            let to = body["to"].as_str().and_then(|to| identity::parse(to, numbering).ok());
            let keys = path.split('/').nth(3).map(dialogue_key).into_iter().chain([step.from.to_string()]);
            (keys.collect(), to.map(|to| opening(to, Purpose::Push)))
        }
        Content::ApiResponse { body, .. } => {
            ([step.to.to_string()].into_iter().chain(body["id"].as_str().map(dialogue_key)).collect(), None)
        }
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
