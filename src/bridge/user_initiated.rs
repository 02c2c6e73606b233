//! Opens the dialogues that a subscriber starts by dialling a code (TS 24.390 4.5.4, GSM 03.90 clause 6).

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::dialogue::{ApplicationLeg, Dialogue, Failover, Initiator, Party, Times, UserInitiated};
use super::doubt::Doubt;
use super::journal::{Arrow, Content};
use super::notices::Notices;
use super::{Bridge, Cause, Direction, Record, Route, WhenDown, route};
use crate::access::{Correlation, LegMessage, Refusal};
use crate::backend::{ConfiguredBackend, DialRef, LateFinal, Leg};
use crate::networks::Request;
use crate::ussd::typed::Typed;
use crate::ussd::{Access, DialString, DialogueId, Subscriber, Text, Whereabouts};

/// The route's label in the metrics for a dial string that has no route.
const NO_ROUTE: &str = "none";
/// How soon after a dial string went to a legacy node the same code from 2G or 3G is taken to be that string coming
/// back. No handset can hang up and dial again so quickly.
const LOOP_WINDOW: Duration = Duration::from_secs(2);

impl Bridge {
    /// Routes a dial string, and either opens its dialogue or refuses it.
    pub(super) fn handle_dial(
        &mut self,
        now: Instant,
        request: Request,
        subscriber: &Subscriber,
        correlation: Correlation,
        original: &Text,
    ) {
        let access = request.access();
        let mut record = self.open_dialled_record(now, access, subscriber, correlation);
        let settings = self.settings.clone();
        let whereabouts = if settings.needs_whereabouts {
            self.networks.whereabouts(now, &request, subscriber)
        } else {
            Whereabouts::default()
        };
        let dialled = DialString(original.string.trim());
        let route = route::best(&settings.routes, dialled, subscriber, whereabouts.is_roaming, access);
        record.service_code =
            Some(route.map_or_else(|| dialled.service_code(), |route| route.service_code(dialled)));
        record.backend = route.and_then(|route| route.backends.first()).map(|backend| backend.name.clone());
        // A handset that dials has given up its previous dialogue, even if the new dialogue is refused.
        let subscriber_key = self.subscriber_key(now, subscriber, &record);
        if let Some(&previous) = self.by_subscriber.get(&subscriber_key) {
            if self.has_come_back(now, previous, &record) {
                self.networks.refuse(now, request, Refusal::BackendDown);
                let cause =
                    Cause::Invalid("a legacy node has routed the dial string back to ussid".to_owned());
                return self.write_record(record, NO_ROUTE.into(), &cause);
            }
            self.finish(now, previous, Cause::Superseded);
        }
        let Some(route) = route else {
            self.networks.refuse(now, request, Refusal::NoRoute);
            return self.write_record(record, NO_ROUTE.into(), &Cause::NoRoute);
        };
        let backend = match self.admit_dial(now, route, &subscriber_key) {
            Ok(backend) => backend,
            Err((cause, refusal)) => {
                self.networks.refuse(now, request, refusal);
                return self.write_record(record, route.label.clone(), &cause);
            }
        };
        record.backend = Some(backend.name.clone());

        let rewritten = route.rewritten(dialled).map(|string| Text::new(string, original.language));
        let text = rewritten.as_ref().unwrap_or(original);
        let stem = route.rewrite.as_deref().unwrap_or(route.stem(dialled));
        let others: Vec<_> =
            route.backends.iter().filter(|other| other.name != backend.name).cloned().collect();
        let failover = (!others.is_empty()).then(|| {
            Box::new(Failover {
                backends: others,
                subscriber: subscriber.clone(),
                text: text.clone(),
                stem: stem.to_owned(),
                storable_code: route.storable_code(record.service_code.as_deref()).into_owned(),
                whereabouts: whereabouts.clone(),
            })
        });
        let may_push_final = route.backends.iter().any(|backend| backend.late_final == LateFinal::Notify);
        let id = self.dialogues.insert_with_key(|id| {
            let subscriber_leg = self.networks.accept(now, request, id);
            let dial = DialRef {
                dialogue: id,
                id: record.id,
                subscriber,
                text,
                stem,
                storable_code: &route.storable_code(record.service_code.as_deref()),
                whereabouts: &whereabouts,
                timeout: settings.timers.backend,
            };
            let application = ApplicationLeg::Backend(self.backends.dial(now, &backend, dial));
            Dialogue {
                record,
                subscriber_key,
                settings: self.dialogue_settings.clone(),
                route: route.label.clone(),
                typed: Typed::default(),
                awaiting: Party::Application,
                times: Times::starting(now),
                subscriber_leg,
                application,
                initiator: Initiator::User(UserInitiated {
                    backend,
                    notices: Notices::default(),
                    failover,
                    subscriber: may_push_final.then(|| Box::new(subscriber.clone())),
                }),
                pages: None,
                doubt: Doubt::AwaitingResult,
                has_ambiguous_reply: false,
                is_between_pages: false,
                written: None,
                held_turns: 0,
            }
        });
        self.activate(now, id);
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let title = self.networks.message_name(dialogue.subscriber_leg, LegMessage::Opening);
        self.journal.add(now, dialogue, Arrow::FromHandset, title, Content::Dialled(&original.string));
        self.journal.add(now, dialogue, Arrow::ToApplication, "dial", Content::Dialled(&text.string));
    }

    /// Whether the dial string of `record` is that of the dialogue `previous`, which a legacy node such as the HLR
    /// has passed back to us. Serving it would send it round again without end.
    fn has_come_back(&self, now: Instant, previous: DialogueId, record: &Record) -> bool {
        self.dialogues.get(previous).is_some_and(|previous| {
            record.access == Access::Cs
                && matches!(previous.application, ApplicationLeg::Backend(Leg::Node(_)))
                && previous.record.steps == 0
                && previous.record.service_code == record.service_code
                && now < previous.times.started + LOOP_WINDOW
        })
    }

    /// Writes the record of a dial request that the access network could not read.
    pub(super) fn record_invalid(
        &mut self,
        now: Instant,
        access: Access,
        subscriber: &Subscriber,
        correlation: Correlation,
        reason: String,
    ) {
        let record = self.open_dialled_record(now, access, subscriber, correlation);
        self.write_record(record, NO_ROUTE.into(), &Cause::Invalid(reason));
    }

    fn open_dialled_record(
        &mut self,
        now: Instant,
        access: Access,
        subscriber: &Subscriber,
        correlation: Correlation,
    ) -> Record {
        let Correlation { call_id, icid } = correlation;
        Record { call_id, icid, ..self.open_record(now, Direction::User, access, subscriber) }
    }

    /// Chooses one of the route's back ends, and checks the limits. The error has the cause to record and
    /// the refusal to send.
    fn admit_dial(
        &mut self,
        now: Instant,
        route: &Route,
        subscriber_key: &Arc<str>,
    ) -> Result<Arc<ConfiguredBackend>, (Cause, Refusal)> {
        if route.when_down == WhenDown::NotFound
            && route.backends.iter().all(|backend| self.backends.is_down(now, backend))
        {
            return Err((Cause::BackendDown, Refusal::BackendDown));
        }
        let Some(backend) = self.backends.choose(now, &route.backends).cloned() else {
            // A server that is stopping must say so, so that the proxy tries another server.
            return Err(if self.admission.is_stopping {
                (Cause::Shutdown, Refusal::ServerUnavailable)
            } else {
                (Cause::BackendFull, Refusal::BackendFull)
            });
        };
        self.admit(now, subscriber_key, false).map_err(|cause| {
            let refusal =
                if cause == Cause::TooFrequent { Refusal::TooFrequent } else { Refusal::ServerUnavailable };
            (cause, refusal)
        })?;
        Ok(backend)
    }

    /// Gives the dial string to the route's next back end, or ends the dialogue if there is none.
    ///
    /// The caller knows that the present back end never got the dial string, so no step is sent twice.
    pub(super) fn fail_over(&mut self, now: Instant, id: DialogueId, cause: Cause) {
        let Some(Dialogue { initiator: Initiator::User(dialled), record, application, settings, .. }) =
            self.dialogues.get_mut(id)
        else {
            return self.finish(now, id, cause);
        };
        let Some(failover) = &mut dialled.failover else { return self.finish(now, id, cause) };
        let Some(next) = self.backends.choose(now, &failover.backends).cloned() else {
            return self.finish(now, id, cause);
        };
        tracing::warn!(dialogue = %record.id, backend = &*dialled.backend.name, next = &*next.name, reason = cause.detail(), "trying the next back end");
        if let Some(observation) = cause.observation() {
            self.backends.observe(now, &dialled.backend.name, observation);
        }
        self.backends.remove_dialogue(&dialled.backend.name);
        self.backends.add_dialogue(now, &next.name);
        failover.backends.retain(|other| other.name != next.name);
        let Failover { subscriber, text, stem, storable_code, whereabouts, .. } = &**failover;
        let dial = DialRef {
            dialogue: id,
            id: record.id,
            subscriber,
            text,
            stem,
            storable_code,
            whereabouts,
            timeout: settings.timers.backend,
        };
        *application = ApplicationLeg::Backend(self.backends.dial(now, &next, dial));
        record.backend = Some(next.name.clone());
        dialled.backend = next;
        self.await_turn(now, id, Party::Application);
    }
}
