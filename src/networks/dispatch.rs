//! Passes the bridge's calls to the right network. [`AccessNetwork`] describes each of them.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::access::{AccessEvent, AccessNetwork, Capabilities, LegMessage, PushFailure, Refusal, Release};
use crate::backend::Backends;
use crate::cs::{self, Cs, Indication};
use crate::sip::SessionId;
use crate::ussd::{Access, DialogueId, Screen, Subscriber, Whereabouts};
use crate::ussi::{self, Ims};
use crate::util::table::earliest;

/// A value that belongs to one of the networks. A checkpoint stores only the value, whose fields show its network.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(untagged)]
pub enum OneOf<I, C> {
    Ims(I),
    Cs(C),
}

impl<I, C> OneOf<I, C> {
    pub fn access(&self) -> Access {
        match self {
            Self::Ims(_) => Access::Ims,
            Self::Cs(_) => Access::Cs,
        }
    }
}

/// A dial string's request, while it waits to be accepted or refused.
pub type Request = OneOf<ussi::DialRequest, cs::DialRequest>;
/// The address to which a push is sent.
pub type Target = OneOf<ussi::registration::Target, cs::Target>;
/// Identifies the subscriber's leg of one dialogue.
pub type Leg = OneOf<SessionId, cs::LegKey>;
/// A leg as its checkpoint stores it.
pub type SavedLeg = OneOf<ussi::SavedLeg, cs::SavedLeg>;

pub struct Networks {
    pub ims: Ims,
    pub cs: Cs,
}

/// Calls a method of the network that `$value` belongs to. In the arguments, `$name` is that network's own value.
macro_rules! dispatch {
    ($networks:expr, $value:expr, |$name:ident| $method:ident($($argument:expr),*)) => {
        match $value {
            OneOf::Ims($name) => $networks.ims.$method($($argument),*),
            OneOf::Cs($name) => $networks.cs.$method($($argument),*),
        }
    };
}

impl Networks {
    pub fn poll_event(&mut self, now: Instant) -> Option<AccessEvent<Request>> {
        if let Some(event) = self.ims.poll_event(now) {
            return Some(event.map_request(OneOf::Ims));
        }
        let mut event = self.cs.poll_event(now)?;
        // An HLR may give only the IMSI, and a registration may then have the number.
        if let AccessEvent::Dialled { subscriber, .. } | AccessEvent::Invalid { subscriber, .. } = &mut event
        {
            *subscriber = self.ims.registrar.complete(now, subscriber);
        }
        Some(event.map_request(OneOf::Cs))
    }

    /// Takes what the back ends' SS7 stack has received for a subscriber on 2G or 3G.
    pub fn handle_indication(&mut self, now: Instant, backends: &mut Backends, indication: Indication) {
        if let Some(provider) = backends.provider() {
            self.cs.handle_indication(now, provider, indication);
        }
    }

    /// Sends what waits for the back ends' SS7 stack. Returns true if that may have led to new events.
    pub fn flush(&mut self, now: Instant, backends: &mut Backends) -> bool {
        self.cs.flush(now, backends.provider())
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.ims.handle_timeout(now);
        self.cs.handle_timeout(now);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.ims.next_deadline(), self.cs.next_deadline()])
    }

    pub fn reserve(&mut self, legs: usize) {
        self.ims.reserve(legs);
        self.cs.reserve(legs);
    }

    pub fn is_busy(&self) -> bool {
        self.ims.is_busy() || self.cs.is_busy()
    }

    /// Hurries the releases that are under way, because the server is about to exit.
    pub fn stop(&mut self, now: Instant) {
        self.cs.stop(now);
    }

    pub fn whereabouts(&self, now: Instant, request: &Request, subscriber: &Subscriber) -> Whereabouts {
        dispatch!(self, request, |request| whereabouts(now, request, subscriber))
    }

    pub fn accept(&mut self, now: Instant, request: Request, dialogue: DialogueId) -> Leg {
        match request {
            OneOf::Ims(request) => OneOf::Ims(self.ims.accept(now, request, dialogue)),
            OneOf::Cs(request) => OneOf::Cs(self.cs.accept(now, request, dialogue)),
        }
    }

    pub fn refuse(&mut self, now: Instant, request: Request, refusal: Refusal) {
        dispatch!(self, request, |request| refuse(now, request, refusal))
    }

    pub fn push_capabilities(target: &Target) -> Capabilities {
        match target {
            OneOf::Ims(_) => Ims::PUSH_CAPABILITIES,
            OneOf::Cs(_) => Cs::PUSH_CAPABILITIES,
        }
    }

    pub fn push(
        &mut self,
        now: Instant,
        target: Target,
        screen: Screen,
        dialogue: DialogueId,
    ) -> (Leg, String) {
        match target {
            OneOf::Ims(target) => {
                let (leg, call_id) = self.ims.push(now, target, screen, dialogue);
                (OneOf::Ims(leg), call_id)
            }
            OneOf::Cs(target) => {
                let (leg, call_id) = self.cs.push(now, target, screen, dialogue);
                (OneOf::Cs(leg), call_id)
            }
        }
    }

    pub fn is_push_taken(&self, leg: Leg) -> bool {
        dispatch!(self, leg, |leg| is_push_taken(leg))
    }

    pub fn may_fall_back(&self, leg: Leg, failure: &PushFailure) -> bool {
        dispatch!(self, leg, |leg| may_fall_back(leg, failure))
    }

    pub fn is_blocked(&self, now: Instant, leg: Leg) -> bool {
        dispatch!(self, leg, |leg| is_blocked(now, leg))
    }

    pub fn capabilities(&self, leg: Leg) -> Capabilities {
        dispatch!(self, leg, |leg| capabilities(leg))
    }

    pub fn show(&mut self, now: Instant, leg: Leg, screen: Screen) {
        dispatch!(self, leg, |leg| show(now, leg, screen))
    }

    pub fn release(&mut self, now: Instant, leg: Leg, release: Release) {
        dispatch!(self, leg, |leg| release(now, leg, release))
    }

    pub fn can_save(&self, leg: Leg) -> bool {
        dispatch!(self, leg, |leg| can_save(leg))
    }

    pub fn save(&self, leg: Leg, service_code: Option<&str>) -> Option<SavedLeg> {
        match leg {
            OneOf::Ims(leg) => self.ims.save(leg, service_code).map(OneOf::Ims),
            OneOf::Cs(leg) => self.cs.save(leg, service_code).map(OneOf::Cs),
        }
    }

    pub fn release_saved(&mut self, now: Instant, leg: SavedLeg, icid: &str, release: Release) {
        dispatch!(self, leg, |leg| release_saved(now, leg, icid, release))
    }

    pub fn icid(&self, leg: Leg) -> &str {
        dispatch!(self, leg, |leg| icid(leg))
    }

    pub fn message_name(&self, leg: Leg, message: LegMessage) -> &'static str {
        dispatch!(self, leg, |leg| message_name(leg, message))
    }
}
