//! The one path by which a dialogue ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::dialogue::{ApplicationLeg, Closing, Dialogue, Initiator};
use super::doubt::{Doubt, Verdict};
use super::journal::{Arrow, Content};
use super::{Bridge, Cause, Record};
use crate::access::{LegMessage, PushFailure, Release};
use crate::ussd::{DialogueId, Text};

/// The longest that a record waits for news of its release. The access network's own timers end the wait sooner:
/// SIP takes 32 s to give up on the ACK, and 32 s more to give up on the BYE.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(90);

impl Bridge {
    /// Ends a dialogue: releases both of its legs, and writes its record.
    ///
    /// If the release carries the result of an input, the record waits for the handset to confirm it. This
    /// function does nothing if the dialogue has ended already.
    pub(super) fn finish(&mut self, now: Instant, id: DialogueId, cause: Cause) {
        let Some(mut dialogue) = self.dialogues.remove(id) else { return };
        self.by_subscriber.remove(&dialogue.subscriber_key);
        self.by_record_id.remove(&dialogue.record.id);
        if let Some(name) = dialogue.backend_name() {
            self.backends.remove_dialogue(name);
        }
        let has_shown_screen = dialogue.record.steps > 0;
        let (cause, release) = self.decide_end(now, &mut dialogue, cause);
        self.journal_end(now, &mut dialogue, &cause, &release);
        // A final text that is left in the middle of its pages is not in the release.
        let is_text_unseen = dialogue.is_paging_final_text() && dialogue.doubt.is_open();
        let verdict = if is_text_unseen || dialogue.has_ambiguous_reply {
            Verdict::InDoubt
        } else {
            dialogue.doubt.verdict(dialogue.record.direction, &cause, has_shown_screen)
        };
        let mut predecessor = dialogue.predecessor().filter(|_| verdict != Verdict::Certain);
        let receipt = match (&cause, &release) {
            (Cause::Completed(_), Release::WithText(text)) => {
                predecessor.take().map(|from| (from, text.clone()))
            }
            _ => None,
        };
        let Dialogue { mut record, subscriber_leg, application, route, times, .. } = dialogue;
        self.networks.release(now, subscriber_leg, release);
        let awaits_reply = dialogue.doubt == Doubt::AwaitingResult && !cause.is_from_application();
        match (application, dialogue.initiator, predecessor.filter(|_| awaits_reply)) {
            (ApplicationLeg::Backend(leg), Initiator::User(dialled), Some(predecessor)) => {
                let replies_after_release = dialled.backend.replies_after_release;
                self.await_late_final(now, id, predecessor, leg, cause.to_end(), replies_after_release);
            }
            (application, ..) => self.release_application(now, application, &record, &cause),
        }
        record.duration_ms = now.duration_since(times.started).as_millis() as i64;
        record.in_doubt = verdict != Verdict::Certain;
        record.conclude(cause.outcome(), cause.detail());
        let has_checkpoint = dialogue.written.is_some();
        let closing = Closing { record, route, cause, subscriber_leg, has_checkpoint, receipt };
        if verdict == Verdict::DependsOnRelease {
            self.await_release(now, id, closing);
        } else {
            self.close(closing);
        }
    }

    /// Keeps a record back until it is known whether the release has reached the handset.
    fn await_release(&mut self, now: Instant, id: DialogueId, closing: Closing) {
        if closing.has_checkpoint {
            self.save_end(&closing.record, false);
        }
        self.closing.insert(id, closing);
        self.closing_deadlines.push_back((now + RELEASE_TIMEOUT, id));
    }

    /// Writes the record that waited for its release. It does nothing if no record waits.
    pub(super) fn handle_released(&mut self, now: Instant, id: DialogueId, is_delivered: bool) {
        let Some(mut closing) = self.closing.remove(&id) else { return };
        while self.closing_deadlines.pop_front_if(|(_, id)| !self.closing.contains_key(id)).is_some() {}
        closing.record.in_doubt = !is_delivered;
        if let Some((predecessor, text)) = closing.receipt.take().filter(|_| !is_delivered) {
            self.add_receipt(now, predecessor, text);
        }
        self.close(closing);
    }

    /// Writes the record of a dialogue about which nothing more will be learnt.
    fn close(&mut self, closing: Closing) {
        let Closing { record, route, cause, has_checkpoint, .. } = closing;
        if has_checkpoint {
            self.save_end(&record, true);
            self.checkpointing.recorded.push(record.id);
        }
        self.forget_ended_dialogues();
        self.queue_record(record, route, &cause);
    }

    /// Decides which cause is recorded and what the handset is sent, and counts the final text as a step.
    fn decide_end(&mut self, now: Instant, dialogue: &mut Dialogue, cause: Cause) -> (Cause, Release) {
        let is_paging_final_text = dialogue.is_paging_final_text();
        match &mut dialogue.initiator {
            Initiator::User(dialled) => {
                let cause = if is_paging_final_text {
                    // The application has done its work, whether or not the subscriber reads the last pages.
                    // No further screen is sent, so this is not a step.
                    Cause::Completed(Text::default())
                } else {
                    let cause = dialled.notices.conclude(cause);
                    if matches!(cause, Cause::Completed(_) | Cause::Unshowable(_, Some(_))) {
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
                let is_unanswered = is_timeout && !self.networks.is_push_taken(leg);
                let cause = if is_unanswered { Cause::PushFailed(PushFailure::NoAnswer) } else { cause };
                (cause, if self.networks.is_blocked(now, leg) { Release::Silent } else { Release::Plain })
            }
        }
    }

    /// Adds the release of each leg to the journal, unless that leg's own party ended the dialogue. A push
    /// that the handset never took shows no release to the handset either.
    fn journal_end(&mut self, now: Instant, dialogue: &mut Dialogue, cause: &Cause, release: &Release) {
        let content = match release {
            Release::WithText(text) => Some(Content::Shown(&text.string)),
            Release::WithError(failure) => Some(Content::Shown(failure.meaning())),
            Release::Plain => Some(Content::None),
            Release::Silent => None,
        };
        if let Some(content) = content.filter(|_| !matches!(cause, Cause::HungUp | Cause::PushFailed(_))) {
            let title = self.networks.message_name(dialogue.subscriber_leg, LegMessage::Release);
            self.journal.add(now, dialogue, Arrow::ToHandset, title, content);
        }
        if !cause.is_from_application() {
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
        record: &Record,
        cause: &Cause,
    ) {
        match leg {
            ApplicationLeg::Backend(leg) => self.backends.release(now, leg, cause.to_end()),
            ApplicationLeg::Api(leg) => leg.release(record, cause),
        }
    }

    /// Completes a record with its outcome, and queues it.
    pub(super) fn write_record(&mut self, mut record: Record, route: Arc<str>, cause: &Cause) {
        record.conclude(cause.outcome(), cause.detail());
        self.queue_record(record, route, cause);
    }

    /// Counts and logs a complete record, and queues it for the store.
    fn queue_record(&mut self, record: Record, route: Arc<str>, cause: &Cause) {
        self.statistics.count_end(&record, route, cause.outcome());
        record.log(cause.is_fault());
        self.records.push_back(record);
    }
}
