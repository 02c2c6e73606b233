//! The legs whose bearer is a TCAP dialogue: what the SS7 stack passes in, and what is sent through it.

use std::time::{Duration, Instant};

use super::leg::{Leg, State};
use super::machine::Cs;
use super::output::{Bearer, LegKey, Primitive, SavedLeg};
use crate::access::{LegEvent, LegFailure, PushFailure, PushRefusal, Status};
use crate::ss7::map::{AbortKind, Component, error};
use crate::ss7::{Ending, Opening, Provider, TransactionId};

/// How many legs of an earlier process are released in each round, and the time between rounds.
const RETRY_ROUND: usize = 500;
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Something that the SS7 stack has received for a subscriber on 2G or 3G.
pub enum Indication {
    /// A node that `cs.dial_from` lists has begun a dialogue with a dial string.
    Begin(TransactionId, Box<Opening>),
    Continue(LegKey, Vec<Component>),
    Closed(LegKey, Ending),
}

/// Translates any end of a TCAP dialogue other than a TC-END.
fn event_for_abort(leg: &Leg, ending: Ending) -> LegEvent {
    let is_unsent = matches!(leg.state, State::Opening);
    match ending {
        Ending::Ended(_) => LegEvent::HungUp,
        // A node of phase 1 cannot carry a push (GSM 03.90 5.6).
        Ending::VersionRefused(reason) => LegEvent::PushFailed(PushFailure::Unsupported(reason)),
        Ending::Undelivered(why) => LegEvent::PushFailed(PushFailure::Unsent(why.to_string())),
        Ending::Aborted(AbortKind::UnknownSubscriber, _) if leg.is_unanswered_push() => {
            let status =
                Status::Map { code: error::UNKNOWN_SUBSCRIBER, name: error::name(error::UNKNOWN_SUBSCRIBER) };
            LegEvent::PushFailed(PushFailure::Refused(PushRefusal::Absent, status))
        }
        Ending::Aborted(AbortKind::Refused, reason) if leg.is_unanswered_push() => {
            LegEvent::PushFailed(PushFailure::Unsent(reason))
        }
        Ending::Aborted(_, reason) | Ending::Failed(reason) if is_unsent => {
            LegEvent::PushFailed(PushFailure::Unsent(reason))
        }
        Ending::Aborted(AbortKind::Cancelled | AbortKind::Unexplained, _) => LegEvent::HungUp,
        Ending::Aborted(_, reason) | Ending::Failed(reason) => {
            LegEvent::Failed(LegFailure::Undelivered(reason))
        }
    }
}

impl Cs {
    /// Handles what the SS7 stack has received. `T` is the data that the stack keeps with each dialogue.
    pub fn handle_indication<T: From<LegKey>>(
        &mut self,
        now: Instant,
        provider: &mut Provider<T>,
        indication: Indication,
    ) {
        match indication {
            Indication::Begin(id, opening) => {
                if let Some(key) = self.handle_dial(Bearer::Tcap(id), opening.open, &opening.components) {
                    provider.adopt(id, key.into());
                    self.prepare_abort(provider, key);
                }
            }
            Indication::Continue(key, components) => {
                self.prepare_abort(provider, key);
                self.handle_continue(now, key, components);
            }
            Indication::Closed(key, ending) => self.handle_closed(now, key, ending),
        }
    }

    /// Builds the abort for the leg's checkpoint, once the remote node has sent its first message.
    fn prepare_abort<T>(&mut self, provider: &Provider<T>, key: LegKey) {
        if let Some(Leg {
            bearer: Bearer::Tcap(id),
            state: State::Opening | State::Open,
            abort: abort @ None,
            ..
        }) = self.legs.get_mut(key)
        {
            *abort = provider.save_abort(*id);
        }
    }

    fn handle_continue(&mut self, now: Instant, key: LegKey, components: Vec<Component>) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        let Bearer::Tcap(id) = leg.bearer else { return };
        match leg.state {
            State::Routing(_)
                if components.iter().all(|component| matches!(component, Component::Invoke { .. })) => {}
            State::Routing(_) => {
                self.outputs.tcap.push_back(Primitive::End(id, None));
                self.handle_routing_end(now, key, Ending::Ended(components));
            }
            State::Opening => {
                leg.state = State::Open;
                self.send_next_screen(now, key);
            }
            State::Open | State::Releasing(_) | State::Ended => self.handle_components(now, key, components),
        }
    }

    fn handle_closed(&mut self, now: Instant, key: LegKey, ending: Ending) {
        // A leg without a TCAP dialogue has moved on from the dialogue that has closed.
        let Some(leg @ Leg { bearer: Bearer::Tcap(_), .. }) = self.legs.get(key) else { return };
        match (&leg.state, ending) {
            (State::Routing(_), ending) => self.handle_routing_end(now, key, ending),
            (State::Opening, Ending::Ended(_)) => {
                let reason = "the node ended the dialogue before its operation".to_owned();
                self.handle_loss(key, LegEvent::PushFailed(PushFailure::Unsent(reason)))
            }
            (_, Ending::Ended(components)) => self.handle_last_components(key, components),
            (_, ending) => self.handle_loss(key, event_for_abort(leg, ending)),
        }
    }

    /// Sends the TCAP messages that wait. `provider` is `None` without `[ss7]`. Returns true if any were waiting,
    /// in which case the provider may have new events.
    pub fn flush<T: From<LegKey>>(&mut self, now: Instant, mut provider: Option<&mut Provider<T>>) -> bool {
        if self.retry_at.is_some_and(|at| at <= now) {
            self.release_interrupted(now, provider.as_deref_mut());
        }
        let Some(provider) = provider.filter(|_| !self.outputs.tcap.is_empty()) else { return false };
        while let Some(primitive) = self.outputs.tcap.pop_front() {
            match primitive {
                Primitive::Begin(key, begin) => {
                    let Some(leg) = self.legs.get_mut(key) else { continue };
                    let request = Some((begin.context, &begin.open));
                    let id = provider.begin_from(
                        now,
                        begin.ssn,
                        begin.remote,
                        request,
                        begin.invoke.as_slice(),
                        key.into(),
                    );
                    leg.bearer = Bearer::Tcap(id);
                }
                Primitive::Continue(id, component) => provider.send_continue(now, id, &[component]),
                Primitive::End(id, component) => drop(provider.end(now, id, component.as_slice())),
                Primitive::EndAndWatch(id, component) => provider.end_and_watch(now, id, &[component]),
                Primitive::Abort(id) => drop(provider.abort(now, id)),
                Primitive::Forget(id) => provider.forget(id),
            }
        }
        true
    }

    /// Releases some legs of an earlier process, and keeps those whose link is not up yet.
    fn release_interrupted<T>(&mut self, now: Instant, mut provider: Option<&mut Provider<T>>) {
        for _ in 0..RETRY_ROUND.min(self.interrupted.len()) {
            let Some((expires_at, leg)) = self.interrupted.pop_front() else { break };
            let is_sent = match &leg {
                SavedLeg::Tcap(abort) => {
                    provider.as_mut().is_none_or(|provider| provider.send_saved_abort(now, abort))
                }
                &SavedLeg::Gsup { session, invoke_id } if self.is_euse_connected => {
                    self.outputs.end(
                        Bearer::Gsup(session),
                        Component::Error { id: invoke_id, code: error::SYSTEM_FAILURE },
                    );
                    true
                }
                SavedLeg::Gsup { .. } => false,
            };
            if !is_sent && now < expires_at {
                self.interrupted.push_back((expires_at, leg));
            }
        }
        self.retry_at = (!self.interrupted.is_empty()).then(|| now + RETRY_INTERVAL);
    }
}
