//! What the bridge may ask of 2G and 3G.

use std::time::{Duration, Instant};

use super::leg::{Leg, MAP_CAPABILITIES, State};
use super::machine::Cs;
use super::output::{Bearer, DialRequest, LegKey, SavedLeg};
use super::push::Target;
use crate::access::{
    AccessEvent, AccessNetwork, Capabilities, LegEvent, LegMessage, PushFailure, Refusal, Release,
    Unreachable,
};
use crate::ussd::{Access, DialogueId, Failure, Screen, ScreenKind, Subscriber, Whereabouts};
use crate::util::table::earliest;

/// How long the release of an earlier process's leg waits for its link.
const LINK_TIMEOUT: Duration = Duration::from_secs(60);

impl AccessNetwork for Cs {
    type Request = DialRequest;
    type Target = Target;
    type Leg = LegKey;
    type SavedLeg = SavedLeg;

    const PUSH_CAPABILITIES: Capabilities = MAP_CAPABILITIES;

    fn poll_event(&mut self, _: Instant) -> Option<AccessEvent<DialRequest>> {
        self.outputs.events.pop_front()
    }

    fn handle_timeout(&mut self, now: Instant) {
        while let Some(key) = self.legs.pop_due(now) {
            self.handle_deadline(now, key);
        }
    }

    fn next_deadline(&self) -> Option<Instant> {
        earliest([self.legs.next_deadline(), self.retry_at])
    }

    fn reserve(&mut self, legs: usize) {
        self.legs.reserve(legs);
    }

    fn is_busy(&self) -> bool {
        self.releasing > 0
    }

    /// The subscriber is roaming if a node abroad is named as their VLR, or as the origin of the dialogue.
    fn whereabouts(&self, _: Instant, request: &DialRequest, subscriber: &Subscriber) -> Whereabouts {
        let node = request.vlr.or(request.originator);
        let plan = self.settings.numbering.0.as_ref();
        Whereabouts {
            access: Access::Cs.name().into(),
            visited_network: request.vlr.map(|vlr| vlr.to_string().into()).unwrap_or_default(),
            is_roaming: node
                .zip(plan)
                .is_some_and(|(node, plan)| !node.digits().starts_with(&plan.country_code)),
            home_network: subscriber.imsi.map(|imsi| imsi.usual_network().into()),
        }
    }

    /// Sends nothing, because the first screen accepts the dialogue.
    fn accept(&mut self, _: Instant, request: DialRequest, dialogue: DialogueId) -> LegKey {
        if let Some(leg) = self.legs.get_mut(request.key) {
            leg.dialogue = dialogue;
            if leg.bearer == Bearer::Closed {
                self.report_end(request.key, LegEvent::HungUp);
            }
        }
        request.key
    }

    fn refuse(&mut self, _: Instant, request: DialRequest, refusal: Refusal) {
        let failure = match refusal {
            // This is the error for a string that the responder cannot deal with (TS 29.002 11.9.3).
            Refusal::NoRoute => Failure::UnexpectedData,
            Refusal::BackendDown
            | Refusal::BackendFull
            | Refusal::TooFrequent
            | Refusal::ServerUnavailable => Failure::Unspecified,
        };
        if let Some(Leg { bearer, dial: Some(dial), .. }) = self.remove(request.key) {
            self.outputs.end(bearer, dial.error(failure));
        }
    }

    fn reach(&self, _: Instant, subscriber: &Subscriber) -> Result<Target, Unreachable> {
        self.find_target(subscriber)
    }

    fn push(
        &mut self,
        now: Instant,
        target: Target,
        screen: Screen,
        dialogue: DialogueId,
    ) -> (LegKey, String) {
        (self.open_push(now, target, screen, dialogue), String::new())
    }

    /// An MSC says nothing until the subscriber replies, so a push counts as taken once its screen has been sent.
    fn is_push_taken(&self, key: LegKey) -> bool {
        self.legs.get(key).is_some_and(|leg| !matches!(leg.state, State::Routing(_) | State::Opening))
    }

    /// Returns false, because 2G and 3G are the last network that is tried.
    fn may_fall_back(&self, _: LegKey, _: &PushFailure) -> bool {
        false
    }

    /// Returns false, because PS data off does not apply to the circuit-switched domain.
    fn is_blocked(&self, _: Instant, _: LegKey) -> bool {
        false
    }

    fn capabilities(&self, key: LegKey) -> Capabilities {
        self.legs.get(key).map_or(MAP_CAPABILITIES, Leg::capabilities)
    }

    fn show(&mut self, now: Instant, key: LegKey, screen: Screen) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        if leg.bearer == Bearer::Closed {
            return self.report_end(key, LegEvent::HungUp);
        }
        leg.enqueue(screen);
        self.send_next_screen(now, key);
    }

    fn release(&mut self, now: Instant, key: LegKey, release: Release) {
        match self.legs.get(key).and_then(|leg| leg.dial) {
            Some(dial) => self.release_dialled(now, key, dial, release),
            None => self.release_push(key),
        }
    }

    fn can_save(&self, key: LegKey) -> bool {
        self.legs.get(key).is_some_and(|leg| leg.abort.is_some() || matches!(leg.bearer, Bearer::Gsup(_)))
    }

    fn save(&self, key: LegKey, _: Option<&str>) -> Option<SavedLeg> {
        let leg = self.legs.get(key).filter(|leg| !matches!(leg.state, State::Ended))?;
        match leg.bearer {
            Bearer::Tcap(_) => leg.abort.clone().map(SavedLeg::Tcap),
            Bearer::Gsup(session) => Some(SavedLeg::Gsup { session, invoke_id: leg.dial?.id }),
            Bearer::Unopened | Bearer::Closed => None,
        }
    }

    /// Aborts the dialogue as soon as its link is up. The handset then shows an error of its own.
    fn release_saved(&mut self, now: Instant, leg: SavedLeg, _: &str, _: Release) {
        self.interrupted.push_back((now + LINK_TIMEOUT, leg));
        self.retry_at.get_or_insert(now);
    }

    fn icid(&self, _: LegKey) -> &str {
        ""
    }

    fn message_name(&self, key: LegKey, message: LegMessage) -> &'static str {
        let leg = self.legs.get(key);
        match message {
            LegMessage::Opening if leg.is_some_and(|leg| leg.dial.is_some()) => "processUSS-Request",
            LegMessage::Opening => "MAP BEGIN",
            LegMessage::Screen(ScreenKind::Request) => "USS-Request",
            LegMessage::Screen(ScreenKind::Notify) => "USS-Notify",
            LegMessage::Answer => "result",
            LegMessage::Acknowledgement => "result, acknowledged",
            LegMessage::Error => "MAP error",
            LegMessage::Release => "END",
            LegMessage::Failure => "MAP failure",
        }
    }
}
