//! Ends a leg, and finds out as far as MAP allows whether the final text has arrived.

use std::time::{Duration, Instant};

use super::leg::{CROSSING_TIME, DialInvoke, State};
use super::machine::Cs;
use super::output::{Bearer, LegKey, Primitive};
use crate::access::{AccessEvent, Release};
use crate::ss7::map::{Component, Reply, error};
use crate::ussd::{Failure, Screen, ScreenKind, Text, dcs};

/// The longest that a final text waits for the handset to acknowledge the notifications before it.
const NOTIFICATION_TIMEOUT: Duration = Duration::from_secs(30);

impl DialInvoke {
    /// Builds the result that carries a final text.
    fn result(self, text: &Text) -> Component {
        let reply = if text.string.is_empty() && !self.is_over_gsup {
            // The string is optional (TS 29.002 11.9.3), but osmo-hlr refuses a result that has none.
            Reply::Empty
        } else if self.is_phase_1 {
            let ia5: String = text.string.chars().map(|c| if c.is_ascii() { c } else { '?' }).collect();
            Reply::ProcessData(Text::new(if ia5.is_empty() { " ".to_owned() } else { ia5 }, None))
        } else {
            Reply::ProcessRequest(dcs::encode(&text.string, None))
        };
        Component::Result { id: self.id, reply }
    }

    /// Builds the error for a failure, from among those that the operation may return (TS 29.002 17.6.4).
    pub fn error(self, failure: Failure) -> Component {
        let code = match failure {
            Failure::UnexpectedData => error::UNEXPECTED_DATA_VALUE,
            Failure::UnknownAlphabet if !self.is_phase_1 => error::UNKNOWN_ALPHABET,
            Failure::UnknownAlphabet | Failure::Busy | Failure::Unspecified => error::SYSTEM_FAILURE,
        };
        Component::Error { id: self.id, code }
    }
}

impl Cs {
    /// Ends a push. The dialogue is aborted if the handset still owes a reply, and is otherwise closed.
    pub(super) fn release_push(&mut self, key: LegKey) {
        let Some(leg) = self.remove(key) else { return };
        let Bearer::Tcap(id) = leg.bearer else { return };
        let is_idle = leg.pending.is_none() && matches!(leg.state, State::Open);
        self.outputs.tcap.push_back(if is_idle { Primitive::End(id, None) } else { Primitive::Abort(id) });
    }

    /// Ends a dialled dialogue with the result or the error of its dial string.
    pub(super) fn release_dialled(&mut self, now: Instant, key: LegKey, dial: DialInvoke, release: Release) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        // A prompt is not waited for, because the dialogue has ended without its answer.
        let has_prompt = leg.pending.is_some_and(|(_, kind)| kind == ScreenKind::Request)
            || leg.queue.iter().any(|screen| screen.kind == ScreenKind::Request);
        let mut parts = Vec::new();
        let last = match release {
            Release::WithText(text) => {
                parts = leg.divide(&text);
                dial.result(&parts.pop().unwrap_or_default())
            }
            Release::WithError(failure) => dial.error(failure),
            Release::Plain | Release::Silent => dial.result(&Text::default()),
        };
        leg.state = State::Releasing(Box::new(last));
        self.releasing += 1;
        let capabilities = leg.capabilities();
        if leg.bearer == Bearer::Closed {
            return self.conclude_release(key, false);
        } else if !parts.is_empty() && (has_prompt || !capabilities.shows_prompts) {
            leg.state = State::Releasing(Box::new(dial.error(Failure::Unspecified)));
            return self.cut_release_short(now, key);
        } else if has_prompt {
            return self.send_last_component(now, key);
        }
        // The bridge pages a final text. What is still too long here is the text for a failure, which is shown in parts.
        let to_screen = if capabilities.shows_notifications { Screen::notification } else { Screen::request };
        leg.queue.extend(parts.into_iter().map(to_screen));
        self.legs.set_deadline(key, now + NOTIFICATION_TIMEOUT);
        self.continue_release(now, key);
    }

    /// Sends the next screen that must come before the end, or else the last component.
    pub(super) fn continue_release(&mut self, now: Instant, key: LegKey) {
        self.send_next_screen(now, key);
        if self.legs.get(key).is_some_and(|leg| leg.pending.is_none()) {
            self.send_last_component(now, key);
        }
    }

    /// Ends the bearer although the subscriber has not been shown everything.
    pub(super) fn cut_release_short(&mut self, now: Instant, key: LegKey) {
        self.send_last_component(now, key);
        self.conclude_release(key, false);
    }

    /// Sends the component that ends a leg, and starts to watch for a release that crosses it.
    fn send_last_component(&mut self, now: Instant, key: LegKey) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        let State::Releasing(last) = std::mem::replace(&mut leg.state, State::Ended) else { return };
        match leg.bearer {
            Bearer::Tcap(id) => self.outputs.tcap.push_back(Primitive::EndAndWatch(id, *last)),
            bearer @ (Bearer::Gsup(_) | Bearer::Unopened | Bearer::Closed) => self.outputs.end(bearer, *last),
        }
        self.legs.set_deadline(key, now + CROSSING_TIME);
    }

    /// Removes a released leg, and tells the bridge whether its release arrived.
    pub(super) fn conclude_release(&mut self, key: LegKey, is_delivered: bool) {
        let Some(leg) = self.remove(key) else { return };
        if let Bearer::Tcap(id) = leg.bearer {
            self.outputs.tcap.push_back(Primitive::Forget(id));
        }
        self.outputs.events.push_back(AccessEvent::Released { dialogue: leg.dialogue, is_delivered });
    }

    /// Handles a leg whose deadline has passed.
    pub(super) fn handle_deadline(&mut self, now: Instant, key: LegKey) {
        let Some(leg) = self.legs.get(key) else { return };
        match leg.state {
            State::Open if leg.queue.is_empty() => {
                self.outputs.events.push_back(AccessEvent::Delivered(leg.dialogue))
            }
            State::Open | State::Routing(_) | State::Opening => {}
            // Some handsets acknowledge a notification only when the subscriber dismisses it.
            State::Releasing(_) if leg.queue.is_empty() => self.send_last_component(now, key),
            State::Releasing(_) => self.cut_release_short(now, key),
            State::Ended => self.conclude_release(key, true),
        }
    }

    /// Stops waiting for acknowledgements, because the server is about to exit.
    pub fn stop(&mut self, now: Instant) {
        let waiting = self.legs.iter().filter(|(_, leg)| matches!(leg.state, State::Releasing(_)));
        for key in waiting.map(|(key, _)| key).collect::<Vec<_>>() {
            self.handle_deadline(now, key);
        }
    }
}
