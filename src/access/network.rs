//! What the bridge may ask of an access network.

use std::time::Instant;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::event::AccessEvent;
use super::failure::{PushFailure, Unreachable};
use crate::ussd::pages::ScreenLimit;
use crate::ussd::{DialogueId, Failure, Screen, ScreenKind, Subscriber, Text, Whereabouts};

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
    Screen(ScreenKind),
    Answer,
    Acknowledgement,
    Error,
    Release,
    Failure,
}

/// What a leg can show to its subscriber.
#[derive(Clone, Copy)]
pub struct Capabilities {
    /// The most that a prompt or a final text may hold. The network itself divides a longer notification.
    pub limit: ScreenLimit,
    /// False if the leg can carry only a final text.
    pub shows_prompts: bool,
    /// Whether a dialled dialogue can show a notification. If so, the network makes later screens wait for the
    /// handset's acknowledgement, and does not report it.
    pub shows_notifications: bool,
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

    /// What the leg of any push can show.
    const PUSH_CAPABILITIES: Capabilities;

    fn poll_event(&mut self, now: Instant) -> Option<AccessEvent<Self::Request>>;
    fn handle_timeout(&mut self, now: Instant);
    fn next_deadline(&self) -> Option<Instant>;
    /// Allocates room for this many legs, so that no table has to grow under load.
    fn reserve(&mut self, legs: usize);
    /// Whether a release is still under way, for which a server that is stopping should wait.
    fn is_busy(&self) -> bool;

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
    /// Whether `failure` proves that the handset displayed nothing, and another network may do better.
    fn may_fall_back(&self, leg: Self::Leg, failure: &PushFailure) -> bool;
    /// Whether PS data off now forbids sending anything on the leg of a push.
    fn is_blocked(&self, now: Instant, leg: Self::Leg) -> bool;

    fn capabilities(&self, leg: Self::Leg) -> Capabilities;
    /// Sends the next screen. The handset's reply comes as an event.
    fn show(&mut self, now: Instant, leg: Self::Leg, screen: Screen);
    /// Ends the leg. Every leg must be released exactly once.
    ///
    /// If the release has a text or an error, [`AccessEvent::Released`] follows. The leg gives no other event.
    fn release(&mut self, now: Instant, leg: Self::Leg, release: Release);

    /// Whether [`Self::save`] would return something.
    fn can_save(&self, leg: Self::Leg) -> bool;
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
