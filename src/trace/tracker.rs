//! Works out which subscriber's dialogue each message of a trace belongs to.
//!
//! A leg is a SIP call, a TCAP dialogue, a dialogue that is driven through the API, or one with an HTTP, SMPP or
//! GSUP application. Only the start of a leg is sure to name the subscriber. The tracker therefore remembers the leg's
//! identifiers (the Call-ID, the transaction IDs or the API's dialogue ID), and recognises the later
//! messages by them.

use std::time::{Duration, Instant};

use super::opening::{Opening, Purpose, sip_opening};
use super::party::Party;
use super::{Content, Signal, Step};
use crate::net::tap::PacketDirection;
use crate::ss7::sccp::ssn_of;
use crate::ss7::tcap::TransactionId;
use crate::ussd::Numbering;
use crate::ussi::identity;
use crate::util::cache::Cache;

/// How long a leg is remembered after its latest message. It is longer than any pause within a
/// dialogue or a subscription.
const LEG_LIFETIME: Duration = Duration::from_secs(3600);

/// The identifiers in one message.
#[derive(Default)]
pub struct Keys {
    /// The identifiers by which the message's leg is looked up, the most reliable first.
    known: Vec<String>,
    /// Identifiers that this message may be the first to use. An earlier leg may have had them.
    new: Vec<String>,
}

/// Associates a value of type `T` with each leg, and finds that value again for the leg's later messages.
pub struct LegTracker<T>(Cache<String, Option<T>>);

impl<T: Clone> Default for LegTracker<T> {
    fn default() -> Self {
        Self(Cache::new(LEG_LIFETIME))
    }
}

impl<T: Clone> LegTracker<T> {
    /// Returns the value of the leg that has these keys, or `None` if the leg is not tracked.
    pub fn get(&self, now: Instant, keys: &Keys) -> Option<T> {
        keys.known.iter().find_map(|key| self.0.get(now, key.clone())?)
    }

    /// Gives the leg that has these keys a value. With `None` the leg is not tracked, and an earlier leg loses
    /// any of the keys that it had, so that it is not credited with this leg's messages.
    pub fn set(&mut self, now: Instant, keys: Keys, value: Option<T>) {
        for key in keys.known.into_iter().chain(keys.new) {
            if value.is_some() || self.0.get(now, key.clone()).flatten().is_some() {
                self.0.insert(now, key, value.clone());
            }
        }
    }
}

/// Cuts an identifier to 128 bytes, so that keys stay small. A peer can send an identifier of 64 KiB.
fn truncated(id: &str) -> &str {
    &id[..id.floor_char_boundary(128)]
}

/// Returns the keys that identify the step's leg and, if the step is the first of its leg, the opening.
///
/// The recorder gives the step's `direction`, and gets keys that never mistake one leg for another. The reader
/// of a capture gives none, and gets keys that also follow a leg over hops and gaps.
pub fn identify(
    step: &Step,
    direction: Option<PacketDirection>,
    numbering: &Numbering,
) -> (Keys, Option<Opening>) {
    let dialogue_key = |id: &str| format!("dialogue {}", truncated(id));
    let known = |known| Keys { known, new: Vec::new() };
    match &step.content {
        Content::Sip(_) => step.content.sip().map_or_else(Default::default, |message| {
            (known(vec![format!("call {}", truncated(message.call_id()))]), sip_opening(&message, numbering))
        }),
        Content::Ss7(signal) => {
            let keys = direction.map_or_else(|| keys_in_capture(signal), |way| keys_at_server(signal, way));
            (keys, signal.is_begin().then(|| Opening::of_signal(signal, numbering)))
        }
        // The first API request has no dialogue ID yet, so the client's address links it to its response.
        Content::ApiRequest { path, body, .. } => {
            let to = body["to"].as_str().and_then(|to| identity::parse(to, numbering).ok());
            let mut keys = known(path.split('/').nth(3).map(dialogue_key).into_iter().collect());
            if direction.is_some() { &mut keys.new } else { &mut keys.known }.push(step.from.to_string());
            (keys, to.map(|subscriber| Opening { subscriber, purpose: Purpose::Push }))
        }
        Content::ApiResponse { body, .. } => {
            let keys = [step.to.to_string()].into_iter().chain(body["id"].as_str().map(dialogue_key));
            (known(keys.collect()), None)
        }
        Content::Application(message) => {
            let label = &message.label;
            let dial = message.dial_string().map(|text| Purpose::Dial(text.to_owned()));
            let purpose = dial.or(message.is_push.then_some(Purpose::Push));
            (
                known(vec![format!("application {} {}", label.id, truncated(&label.backend))]),
                purpose.map(|purpose| Opening { subscriber: label.to_subscriber(), purpose }),
            )
        }
    }
}

/// Names a transaction by its ID and the SCCP address of the node that chose the ID. The point code of a message
/// is not enough, because all the nodes behind a transfer point may share it, and may choose the same IDs.
fn key_by_address(party: &Party, id: &TransactionId) -> String {
    let ssn = ssn_of(&party.address);
    match party.address.global_title.digits() {
        Some(digits) => format!("title {} {ssn:?} {id:?}", truncated(digits)),
        None => {
            let point_code = party.address.point_code.map_or(party.point_code.0, u32::from);
            format!("point {point_code} {ssn:?} {id:?}")
        }
    }
}

/// Returns the keys of a message that the server sent or received. The server's own IDs are unique, and it
/// replies to the address that a message came from.
fn keys_at_server(signal: &Signal, direction: PacketDirection) -> Keys {
    let (sender, recipient) = signal.ids();
    let own_key = |id| format!("own {id:?}");
    match direction {
        PacketDirection::Received => Keys {
            known: recipient.map(own_key).into_iter().collect(),
            new: sender.map(|id| key_by_address(&signal.from, id)).into_iter().collect(),
        },
        PacketDirection::Sent => {
            let keys = [sender.map(own_key), recipient.map(|id| key_by_address(&signal.to, id))];
            Keys { known: keys.into_iter().flatten().collect(), new: Vec::new() }
        }
    }
}

/// Returns the keys of a message in a capture, in which a transfer point may have translated an address.
fn keys_in_capture(signal: &Signal) -> Keys {
    let (sender, recipient) = signal.ids();
    let ids = [(&signal.to, recipient), (&signal.from, sender)];
    let keys = ids.into_iter().filter_map(|(party, id)| {
        Some([key_by_address(party, id?), format!("{:?} {:?}", party.point_code, id?)])
    });
    Keys { known: keys.flatten().collect(), new: Vec::new() }
}
