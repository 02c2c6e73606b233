//! Dialogues that the subscriber starts by dialling a code (TS 24.390 4.5.4).

use std::sync::Arc;
use std::time::Instant;

use super::dialogue::{ApplicationLeg, Dialogue, Failover, Initiator, Party, Times, UserInitiated};
use super::doubt::Doubt;
use super::journal::{Arrow, Content};
use super::notices::Notices;
use super::pages::Pages;
use super::{Bridge, Cause, Direction, Record, Route, WhenDown, route};
use crate::access::{AccessNetwork, Correlation, LegMessage, Refusal};
use crate::backend::{ConfiguredBackend, DialRef, LateFinal, Observation};
use crate::ussd::typed::Typed;
use crate::ussd::{
    DialString, DialogueId, Failure, FromSubscriber, Screen, ScreenKind, Subscriber, Text, Whereabouts,
};

/// The route's label in the metrics for a dial string that has no route.
const NO_ROUTE: &str = "none";

impl<A: AccessNetwork> Bridge<A> {
    /// Routes a dial string, and either opens its dialogue or refuses it.
    pub(super) fn handle_dial(
        &mut self,
        now: Instant,
        request: A::Request,
        subscriber: &Subscriber,
        correlation: Correlation,
        original: &Text,
    ) {
        let mut record = self.open_dialled_record(now, subscriber, correlation);
        let settings = self.settings.clone();
        let whereabouts = if settings.needs_whereabouts {
            self.access.whereabouts(now, &request, subscriber)
        } else {
            Whereabouts::default()
        };
        let dialled = DialString(original.string.trim());
        let route = route::best(&settings.routes, dialled, subscriber, whereabouts.is_roaming);
        record.service_code =
            Some(route.map_or_else(|| dialled.service_code(), |route| route.service_code(dialled)));
        record.backend = route.and_then(|route| route.backends.first()).map(|backend| backend.name.clone());
        // A handset that dials has given up its previous dialogue, even if the new dialogue is refused.
        let subscriber_key = self.subscriber_key(now, subscriber, &record);
        if let Some(&previous) = self.by_subscriber.get(&subscriber_key) {
            self.finish(now, previous, Cause::Superseded);
        }
        let Some(route) = route else {
            self.access.refuse(now, request, Refusal::NoRoute);
            return self.write_record(record, NO_ROUTE.into(), &Cause::NoRoute);
        };
        let backend = match self.admit_dial(now, route, &subscriber_key) {
            Ok(backend) => backend,
            Err((cause, refusal)) => {
                self.access.refuse(now, request, refusal);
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
            let subscriber_leg = self.access.accept(now, request, id);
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
                    pages: None,
                    failover,
                    subscriber: may_push_final.then(|| Box::new(subscriber.clone())),
                }),
                doubt: Doubt::AwaitingResult,
                has_ambiguous_reply: false,
                written: None,
                held_turns: 0,
            }
        });
        self.activate(now, id);
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let title = self.access.message_name(dialogue.subscriber_leg, LegMessage::Opening);
        self.journal.add(now, dialogue, Arrow::FromHandset, title, Content::Dialled(&original.string));
        self.journal.add(now, dialogue, Arrow::ToApplication, "dial", Content::Dialled(&text.string));
    }

    /// Writes the record of a dial request that the access network could not read.
    pub(super) fn record_invalid(
        &mut self,
        now: Instant,
        subscriber: &Subscriber,
        correlation: Correlation,
        reason: String,
    ) {
        let record = self.open_dialled_record(now, subscriber, correlation);
        self.write_record(record, NO_ROUTE.into(), &Cause::Invalid(reason));
    }

    fn open_dialled_record(
        &mut self,
        now: Instant,
        subscriber: &Subscriber,
        correlation: Correlation,
    ) -> Record {
        let Correlation { call_id, icid } = correlation;
        Record { call_id, icid, ..self.open_record(now, Direction::User, subscriber) }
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

    /// Notes that the back end has replied, which rules out failover and resets its circuit breaker.
    /// Returns `None` if it was not the application's turn.
    fn note_reply(&mut self, now: Instant, id: DialogueId) -> Option<&mut UserInitiated> {
        let Dialogue { initiator: Initiator::User(dialled), awaiting: Party::Application, .. } =
            self.dialogues.get_mut(id)?
        else {
            return None;
        };
        dialled.failover = None;
        self.backends.observe(now, &dialled.backend.name, Observation::Answered);
        Some(dialled)
    }

    /// Handles a prompt or a notification from the application.
    pub(super) fn show_dialled(&mut self, now: Instant, id: DialogueId, screen: Screen) {
        let failure = |reason: &str| Cause::BackendFailed(Failure::Unspecified, reason.to_owned());
        let Some(dialled) = self.note_reply(now, id) else {
            return self.finish(now, id, failure("a screen out of turn"));
        };
        match screen.kind {
            ScreenKind::Request => {
                let text = dialled.notices.prepend_to(screen.text);
                let paging = dialled.backend.paging.as_ref();
                dialled.pages = paging.and_then(|paging| Pages::split(&text, paging, false)).map(Box::new);
                if dialled.pages.is_some() {
                    self.show_next_page(now, id)
                } else {
                    self.prompt(now, id, text)
                }
            }
            ScreenKind::Notify if dialled.notices.add(screen.text) => {
                self.send_to_application(now, id, FromSubscriber::Acknowledged)
            }
            ScreenKind::Notify => self.finish(now, id, failure("endless notifications")),
        }
    }

    /// Handles the application's final text. The dialogue ends at once, unless the text needs several pages.
    pub(super) fn conclude_dialled(&mut self, now: Instant, id: DialogueId, mut text: Text) {
        if let Some(dialled) = self.note_reply(now, id)
            && let Some(paging) = &dialled.backend.paging
        {
            text = dialled.notices.prepend_to(text);
            dialled.pages = Pages::split(&text, paging, true).map(Box::new);
            if dialled.pages.is_some() {
                return self.show_next_page(now, id);
            }
        }
        self.finish(now, id, Cause::Completed(text));
    }

    /// Handles what the subscriber typed. While a prompt has pages left, the key for more shows the next
    /// page, and any other answer goes to the application. In a final text, every answer shows the next page.
    pub(super) fn handle_answer(&mut self, now: Instant, id: DialogueId, answer: Text) {
        if let Some(Dialogue { initiator: Initiator::User(dialled), .. }) = self.dialogues.get_mut(id) {
            dialled.pages.take_if(|pages| !pages.is_final && pages.more_key != answer.string.trim());
            if dialled.pages.is_some() {
                return self.show_next_page(now, id);
            }
        }
        self.send_to_application(now, id, FromSubscriber::Answer(answer));
    }

    /// Shows the next page as a prompt. The last page of a final text ends the dialogue instead.
    fn show_next_page(&mut self, now: Instant, id: DialogueId) {
        let Some(Dialogue { initiator: Initiator::User(dialled), .. }) = self.dialogues.get_mut(id) else {
            return;
        };
        let Some(page) = dialled.pages.as_mut().map(|pages| pages.next_page()) else { return };
        if dialled.pages.take_if(|pages| pages.is_empty()).is_some_and(|pages| pages.is_final) {
            self.finish(now, id, Cause::Completed(page));
        } else {
            self.prompt(now, id, page);
        }
    }

    fn prompt(&mut self, now: Instant, id: DialogueId, text: Text) {
        let Some(dialogue) = self.dialogues.get(id) else { return };
        self.statistics.steps.observe(now - dialogue.times.last_input);
        self.send_to_subscriber(now, id, Screen::request(text));
    }
}
