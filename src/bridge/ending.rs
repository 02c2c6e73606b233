//! The one path by which a dialogue ends.

use std::sync::Arc;
use std::time::Instant;

use uuid::Uuid;

use super::dialogue::{ApplicationLeg, Dialogue, Initiator};
use super::journal::{Arrow, Content};
use super::{Bridge, Cause, Record};
use crate::access::{AccessNetwork, LegMessage, PushFailure, Release};
use crate::backend::DialogueEnd;
use crate::ussd::{DialogueId, Text};

impl<A: AccessNetwork> Bridge<A> {
    /// Ends a dialogue: releases both of its legs, and writes its record.
    ///
    /// It does nothing if the dialogue has ended already, which is how a late reply is dropped.
    pub(super) fn finish(&mut self, now: Instant, id: DialogueId, cause: Cause) {
        let Some(mut dialogue) = self.dialogues.remove(id) else { return };
        self.by_subscriber.remove(&dialogue.subscriber_key);
        self.by_record_id.remove(&dialogue.record.id);
        if let Some(name) = dialogue.backend_name() {
            self.backends.remove_dialogue(name);
        }
        let (cause, release) = self.decide_end(now, &mut dialogue, cause);
        self.journal_end(now, &mut dialogue, &cause, &release);
        let Dialogue { mut record, subscriber_leg, application, route, times, .. } = dialogue;
        self.access.release(now, subscriber_leg, release);
        record.duration_ms = now.duration_since(times.started).as_millis() as i64;
        self.release_application(now, application, record.id, &cause);
        self.write_record(record, route, &cause);
    }

    /// Decides which cause is recorded and what the handset is sent, and counts the final text as a step.
    fn decide_end(
        &mut self,
        now: Instant,
        dialogue: &mut Dialogue<A::Leg>,
        cause: Cause,
    ) -> (Cause, Release) {
        match &mut dialogue.initiator {
            Initiator::User(dialled) => {
                let cause = if dialled.pages.as_ref().is_some_and(|pages| pages.is_final) {
                    // The application has done its work, whether or not the subscriber reads the last pages.
                    // No further screen is sent, so this is not a step.
                    Cause::Completed(Text::default())
                } else {
                    let cause = dialled.notices.conclude(cause);
                    if matches!(cause, Cause::Completed(_)) {
                        dialogue.record.steps += 1;
                        self.statistics.steps.observe(now - dialogue.times.last_input);
                    }
                    cause
                };
                if let Some(observation) = cause.observation() {
                    self.backends.observe(now, &dialled.backend.name, observation);
                }
                let release =
                    dialled.notices.prepend_to_release(cause.for_subscriber(&dialogue.settings.texts));
                (cause, release)
            }
            Initiator::Network(_) => {
                let leg = dialogue.subscriber_leg;
                // A timeout before the handset has taken the push gets its own cause, because the application
                // may then try another way to reach the subscriber.
                let is_timeout = matches!(cause, Cause::UserTimeout | Cause::DialogueTimeout);
                let is_unanswered = is_timeout && !self.access.is_push_taken(leg);
                let cause = if is_unanswered { Cause::PushFailed(PushFailure::NoAnswer) } else { cause };
                (cause, if self.access.is_blocked(now, leg) { Release::Silent } else { Release::Plain })
            }
        }
    }

    /// Adds the release of each leg to the journal, unless that leg's own party ended the dialogue. A push
    /// that the handset never took shows no release to the handset either.
    fn journal_end(
        &mut self,
        now: Instant,
        dialogue: &mut Dialogue<A::Leg>,
        cause: &Cause,
        release: &Release,
    ) {
        let content = match release {
            Release::WithText(text) => Some(Content::Shown(&text.string)),
            Release::WithError(failure) => Some(Content::Shown(failure.meaning())),
            Release::Plain => Some(Content::None),
            Release::Silent => None,
        };
        if let Some(content) = content.filter(|_| !matches!(cause, Cause::HungUp | Cause::PushFailed(_))) {
            let title = self.access.message_name(dialogue.subscriber_leg, LegMessage::Release);
            self.journal.add(now, dialogue, Arrow::ToHandset, title, content);
        }
        let is_from_application = matches!(
            cause,
            Cause::Completed(_)
                | Cause::BackendReleased
                | Cause::BackendFailed(..)
                | Cause::Declined(..)
                | Cause::Unavailable(_)
                | Cause::Unaddressable(_)
        );
        if !is_from_application {
            self.journal.add(
                now,
                dialogue,
                Arrow::ToApplication,
                "release",
                Content::Shown(cause.outcome().name()),
            );
        }
    }

    /// Tells the application that its dialogue has ended, or that its push is refused.
    pub(super) fn release_application(
        &mut self,
        now: Instant,
        leg: ApplicationLeg,
        record_id: Uuid,
        cause: &Cause,
    ) {
        match leg {
            ApplicationLeg::Backend(leg) => {
                self.backends.release(
                    now,
                    leg,
                    DialogueEnd { turn: cause.for_application(), outcome: cause.outcome() },
                );
            }
            ApplicationLeg::Api(leg) => leg.release(record_id, cause),
        }
    }

    /// Completes a record with its outcome, counts and logs it, and queues it for the store.
    pub(super) fn write_record(&mut self, record: Record, route: Arc<str>, cause: &Cause) {
        let outcome = cause.outcome();
        *self.statistics.ended.entry((record.direction, route, outcome)).or_default() += 1;
        let record = Record { outcome: outcome.name().into(), detail: cause.detail(), ..record };
        record.log(cause.is_fault());
        self.records.push_back(record);
    }
}
