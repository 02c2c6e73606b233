//! What the bridge may ask of an access network.

use std::time::Instant;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::event::AccessEvent;
use super::failure::Unreachable;
use crate::ussd::{DialogueId, Failure, Screen, Subscriber, Text, Whereabouts};

/// Why the bridge refuses a dial string. Each network has its own way to tell the handset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NoRoute,
    /// The route's back ends are down, and the handset should try another network.
    BackendDown,
    /// Each of the route's back ends has its `max_dialogues`.
    BackendFull,
    /// The subscriber is past `limits.per_subscriber`.
    TooFrequent,
    /// The whole server is overloaded or stopping, so the network should try another server.
    ServerUnavailable,
}

/// What the handset is sent when its leg is released.
pub enum Release {
    WithText(Text),
    WithError(Failure),
    /// The release has no content, which is how a network-initiated dialogue ends.
    Plain,
    /// Nothing at all may be sent to the handset.
    Silent,
}

/// The messages on a subscriber's leg that the console's ladders show.
#[derive(Clone, Copy)]
pub enum LegMessage {
    /// The dial string, or the first screen of a push.
    Opening,
    Screen,
    Answer,
    Acknowledgement,
    Error,
    Release,
    Failure,
}

/// A network that carries USSD to and from handsets.
///
/// It is a protocol machine, which does no I/O and reads no clock. Its driver passes it messages from
/// the sockets, and the bridge then takes the results with [`Self::poll_event`].
pub trait AccessNetwork {
    /// A dial string's request, while it waits to be accepted or refused.
    type Request;
    /// The address to which a push is sent.
    type Target;
    /// Identifies the subscriber's leg of one dialogue.
    type Leg: Copy;
    /// What a server that has restarted needs in order to release a leg. It is stored, so it must hold nothing
    /// that the subscriber typed.
    type SavedLeg: Serialize + DeserializeOwned;

    fn poll_event(&mut self, now: Instant) -> Option<AccessEvent<Self::Request>>;
    fn handle_timeout(&mut self, now: Instant);
    fn next_deadline(&self) -> Option<Instant>;
    /// Allocates room for this many legs, so that no table has to grow under load.
    fn reserve(&mut self, legs: usize);

    /// Adds to `subscriber` what the network knows of them, such as their IMSI.
    fn complete(&self, now: Instant, subscriber: &Subscriber) -> Subscriber;
    /// A key that is the same for all of a subscriber's identities. The bridge allows one dialogue at a time
    /// for each key.
    fn subscriber_key(&self, now: Instant, subscriber: &Subscriber) -> String;
    /// Notes that a dialogue is with a subscriber whose number came without a `+`, so that the operator can
    /// be warned.
    fn note_inferred_number(&mut self);

    /// Where the subscriber who sent `request` is.
    fn whereabouts(&self, now: Instant, request: &Self::Request, subscriber: &Subscriber) -> Whereabouts;
    /// Accepts a dial string, and opens the leg of `dialogue`.
    fn accept(&mut self, now: Instant, request: Self::Request, dialogue: DialogueId) -> Self::Leg;
    fn refuse(&mut self, now: Instant, request: Self::Request, refusal: Refusal);

    /// Finds where a push to `subscriber` would go now.
    fn reach(&self, now: Instant, subscriber: &Subscriber) -> Result<Self::Target, Unreachable>;
    /// Sends the first screen of a push, and opens the leg of `dialogue`.
    /// Returns the leg and its call identifier.
    fn push(
        &mut self,
        now: Instant,
        target: Self::Target,
        screen: Screen,
        dialogue: DialogueId,
    ) -> (Self::Leg, String);
    /// Whether the handset has accepted the push that opened `leg`. In SIP, it does so with a 2xx response to
    /// the INVITE. The leg of a dial string counts as taken.
    fn is_push_taken(&self, leg: Self::Leg) -> bool;
    /// Whether PS data off now forbids sending anything on the leg of a push.
    fn is_blocked(&self, now: Instant, leg: Self::Leg) -> bool;

    /// Sends the next screen. The handset's reply comes as an event.
    fn show(&mut self, now: Instant, leg: Self::Leg, screen: Screen);
    /// Ends the leg. Every leg must be released exactly once.
    ///
    /// If the release has a text or an error, [`AccessEvent::Released`] follows. The leg gives no other event.
    fn release(&mut self, now: Instant, leg: Self::Leg, release: Release);

    /// Saves a leg for its checkpoint. Returns `None` if there is nothing to release yet. `service_code` is
    /// the only part of the dial string that may be saved.
    fn save(&self, leg: Self::Leg, service_code: Option<&str>) -> Option<Self::SavedLeg>;
    /// Releases a leg that an earlier process saved. No event follows.
    fn release_saved(&mut self, now: Instant, leg: Self::SavedLeg, icid: &str, release: Release);

    /// The leg's charging identifier. It is empty if there is none.
    fn icid(&self, leg: Self::Leg) -> &str;
    /// What the network's protocol calls a message, such as `INFO`.
    fn message_name(&self, leg: Self::Leg, message: LegMessage) -> &'static str;
}
