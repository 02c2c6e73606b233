//! Translates what the network sends in an open dialogue into events for the bridge.

use std::time::Instant;

use super::leg::{Leg, State};
use super::machine::Cs;
use super::output::{Bearer, LegKey};
use crate::access::{AccessEvent, LegEvent, LegFailure, PushFailure, PushRefusal, Status};
use crate::ss7::map::{Component, Reply, error};
use crate::ussd::{Failure, ScreenKind, Text, dcs};

/// The most Rejects that one message is answered with.
const MAX_REJECTS: usize = 8;

/// Translates a MAP error that refuses a push, from the HLR or from the handset's MSC.
pub fn push_refused(code: i64) -> LegEvent {
    let refusal = match code {
        error::UNKNOWN_SUBSCRIBER | error::ABSENT_SUBSCRIBER | error::ABSENT_SUBSCRIBER_SM => {
            PushRefusal::Absent
        }
        error::FACILITY_NOT_SUPPORTED | error::SS_NOT_AVAILABLE => PushRefusal::NotCapable,
        _ => PushRefusal::Other,
    };
    LegEvent::PushFailed(PushFailure::Refused(refusal, Status::Map { code, name: error::name(code) }))
}

/// Translates the error that came in reply to a screen.
fn event_for_error(leg: &Leg, code: i64) -> LegEvent {
    match error::to_failure(code) {
        Failure::Unspecified if leg.is_unanswered_push() => push_refused(code),
        Failure::Unspecified => {
            LegEvent::Failed(LegFailure::Refused(Status::Map { code, name: error::name(code) }))
        }
        failure @ (Failure::UnknownAlphabet | Failure::UnexpectedData | Failure::Busy) => {
            LegEvent::Error(failure)
        }
    }
}

/// Translates the result of a prompt.
fn event_for_answer(reply: Reply) -> LegEvent {
    let text = match reply {
        Reply::Empty => Some(Text::default()),
        Reply::Request(string) | Reply::ProcessRequest(string) => dcs::decode(&string),
        Reply::ProcessData(_) | Reply::RoutingInfo(_) => return LegEvent::Error(Failure::UnexpectedData),
    };
    match text {
        // A USSD-String cannot be empty, so a handset sends padding alone if nothing was typed.
        Some(text) if text.string == "\r" => LegEvent::Answer(Text::default()),
        Some(text) => LegEvent::Answer(text),
        None => LegEvent::Error(Failure::UnknownAlphabet),
    }
}

impl Cs {
    /// Finds the reply to the leg's pending invoke, and rejects the components that have no place in the dialogue.
    fn take_reply(&mut self, key: LegKey, components: Vec<Component>) -> Option<LegEvent> {
        let leg = self.legs.get_mut(key)?;
        let mut event = None;
        let mut rejects = 0;
        for component in components {
            match (component, leg.pending) {
                (Component::Result { id, reply }, Some((awaited, kind))) if id == awaited => {
                    leg.has_replied = true;
                    event = Some(match kind {
                        ScreenKind::Request => event_for_answer(reply),
                        ScreenKind::Notify => LegEvent::Acknowledged,
                    });
                }
                (Component::Error { id, code }, Some((awaited, _))) if id == awaited => {
                    event = Some(event_for_error(leg, code));
                }
                (Component::Reject(reject), Some(_)) => {
                    let reason = format!("TCAP reject: {}", reject.problem);
                    event = Some(if leg.is_unanswered_push() {
                        LegEvent::PushFailed(PushFailure::Unsent(reason))
                    } else {
                        LegEvent::Failed(LegFailure::Undelivered(reason))
                    });
                }
                (other, _) => {
                    // osmo-hlr ends a session in which it is sent a Reject.
                    let may_reject = matches!(leg.bearer, Bearer::Tcap(_)) && rejects < MAX_REJECTS;
                    if let Some(reject) = other.reject_as_unexpected().filter(|_| may_reject) {
                        self.outputs.send(leg.bearer, reject);
                        rejects += 1;
                    }
                    continue;
                }
            }
            leg.pending = None;
        }
        event
    }

    /// Handles components that arrive while the bearer stays open.
    pub(super) fn handle_components(&mut self, now: Instant, key: LegKey, components: Vec<Component>) {
        if self.legs.get(key).is_none_or(|leg| matches!(leg.state, State::Ended)) {
            return;
        }
        let Some(event) = self.take_reply(key, components) else { return };
        let Some(leg) = self.legs.get(key) else { return };
        let is_reply = matches!(event, LegEvent::Answer(_) | LegEvent::Acknowledged);
        match &leg.state {
            State::Releasing(_) if is_reply => self.continue_release(now, key),
            State::Releasing(_) => self.cut_release_short(now, key),
            _ if !is_reply => self.report_end(key, event),
            // The bridge does not wait for a notification in a dialled dialogue, nor know that one was divided.
            _ if matches!(event, LegEvent::Acknowledged) && (leg.dial.is_some() || !leg.queue.is_empty()) => {
                self.send_next_screen(now, key)
            }
            _ => {
                self.outputs.events.push_back(AccessEvent::Leg(leg.dialogue, event));
                self.legs.set_deadline(key, None);
            }
        }
    }

    /// Handles the network's orderly end of the bearer, which may carry a last reply.
    pub(super) fn handle_last_components(&mut self, key: LegKey, components: Vec<Component>) {
        self.close_bearer(key);
        let event = self.take_reply(key, components);
        let Some(leg) = self.legs.get(key) else { return };
        match event {
            // Some MSCs close a push together with its reply. That is a hang-up only if another screen follows.
            Some(reply @ (LegEvent::Answer(_) | LegEvent::Acknowledged))
                if leg.dial.is_none() && leg.queue.is_empty() =>
            {
                self.outputs.events.push_back(AccessEvent::Leg(leg.dialogue, reply));
                self.legs.set_deadline(key, None);
            }
            // An answer is not passed on if its result could never be shown.
            Some(LegEvent::Answer(_) | LegEvent::Acknowledged) | None => {
                self.handle_loss(key, LegEvent::HungUp)
            }
            Some(failure) => self.handle_loss(key, failure),
        }
    }

    /// Handles the end of a bearer that the network has closed. `event` says what that means for the dialogue.
    pub(super) fn handle_loss(&mut self, key: LegKey, event: LegEvent) {
        self.close_bearer(key);
        match self.legs.get(key).map(|leg| &leg.state) {
            Some(State::Releasing(_) | State::Ended) => self.conclude_release(key, false),
            Some(State::Routing(_) | State::Opening | State::Open) => self.report_end(key, event),
            None => {}
        }
    }
}
