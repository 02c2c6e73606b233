//! Keeps each dialogue's checkpoint up to date, so that the next start can finish the dialogue if the server
//! is killed.
//!
//! A dialogue gets its checkpoint when it is [`SAVE_AFTER`] old. From then on, an answer is held back until the
//! checkpoint says that the dialogue is in doubt. The application therefore never acts on a PIN that a crash
//! could leave unaccounted for.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use super::checkpoint::{Ended, HeldTurn, Legs, Progress, SavedDialogue, Written};
use super::dialogue::{ApplicationLeg, Closing, Initiator};
use super::{Bridge, Record};
use crate::access::LegEvent;
use crate::backend::Leg;
use crate::checkpoint::{Part, SAVE_AFTER, SAVE_BY};
use crate::ussd::DialogueId;
use crate::util::table::earliest;

/// The longest that a turn is held. A disk that has stalled must not stop the dialogues.
const HOLD_TIMEOUT: Duration = Duration::from_millis(100);
/// The most turns that are held at once. Further turns go on without waiting.
const MAX_HELD: usize = crate::util::bound::scaled(10_000, 100);

impl Bridge {
    /// Gives a checkpoint to each dialogue that has become old enough.
    pub(super) fn save_old_dialogues(&mut self, now: Instant) {
        if self.checkpointing.young.front().is_none_or(|(started, _)| now < *started + SAVE_BY) {
            return;
        }
        while let Some((_, id)) =
            self.checkpointing.young.pop_front_if(|(started, _)| *started + SAVE_AFTER <= now)
        {
            self.save_open(now, id);
            if let Some(closing) = self.closing.get_mut(&id) {
                closing.has_checkpoint = true;
                let Closing { record, route, subscriber_leg, .. } = &*closing;
                let subscriber_leg = self.networks.save(*subscriber_leg, record.service_code.as_deref());
                let saved = SavedDialogue {
                    record: Cow::Borrowed(record),
                    route: route.clone(),
                    subscriber_leg,
                    abort: None,
                };
                self.checkpointing.changes.put(Part::Progress.of(record.id), &progress_at_end(record, false));
                self.checkpointing.changes.put(Part::Dialogue.of(record.id), &saved);
            }
        }
    }

    /// Forgets the oldest young dialogues if they have ended, so that no timer runs for them.
    pub(super) fn forget_ended_dialogues(&mut self) {
        let has_ended = |(_, id): &mut (Instant, DialogueId)| {
            self.dialogues.get(*id).is_none() && !self.closing.contains_key(id)
        };
        while self.checkpointing.young.pop_front_if(has_ended).is_some() {}
    }

    /// Writes whatever has changed in an open dialogue that already has a checkpoint.
    pub(super) fn update_checkpoint(&mut self, now: Instant, id: DialogueId) {
        if self.dialogues.get(id).is_some_and(|dialogue| dialogue.written.is_some()) {
            self.save_open(now, id);
        }
    }

    fn save_open(&mut self, now: Instant, id: DialogueId) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let record = &dialogue.record;
        let legs = Legs {
            access: record.access,
            has_subscriber_leg: self.networks.can_save(dialogue.subscriber_leg),
            transaction: match &dialogue.application {
                ApplicationLeg::Backend(leg) => self.backends.transaction(leg),
                ApplicationLeg::Api(_) => None,
            },
            untried_backends: match &dialogue.initiator {
                Initiator::User(dialled) => {
                    dialled.failover.as_ref().map_or(0, |failover| failover.backends.len())
                }
                Initiator::Network(_) => 0,
            },
        };
        let in_doubt = dialogue.doubt.is_open() || dialogue.has_ambiguous_reply || dialogue.held_turns > 0;
        let before = dialogue.written;
        // While a dialogue is in doubt, a new screen is not worth a write, because its delivery brings another.
        let steps =
            before.filter(|before| before.in_doubt && in_doubt).map_or(record.steps, |before| before.steps);
        dialogue.written = Some(Written { legs, steps, in_doubt });
        if before.is_none_or(|before| before.in_doubt != in_doubt || before.steps != steps) {
            let duration_ms = now.duration_since(dialogue.times.started).as_millis() as i64;
            let progress = Progress { duration_ms, steps, in_doubt, ended: None };
            self.checkpointing.changes.put(Part::Progress.of(record.id), &progress);
        }
        if before.is_none_or(|before| before.legs != legs) {
            let saved = SavedDialogue {
                record: Cow::Borrowed(record),
                route: dialogue.route.clone(),
                subscriber_leg: self.networks.save(dialogue.subscriber_leg, record.service_code.as_deref()),
                abort: legs.transaction.and_then(|id| self.backends.save_abort(id)),
            };
            self.checkpointing.changes.put(Part::Dialogue.of(record.id), &saved);
        }
    }

    /// Writes how a dialogue that has a checkpoint has ended.
    pub(super) fn save_end(&mut self, record: &Record, is_released: bool) {
        self.checkpointing.changes.put(Part::Progress.of(record.id), &progress_at_end(record, is_released));
    }

    /// Holds a subscriber's turn back if it must wait for the checkpoint. Otherwise it returns the turn.
    ///
    /// Any turn that follows a held turn is held too, to keep their order.
    pub(super) fn hold(&mut self, now: Instant, id: DialogueId, event: LegEvent) -> Option<LegEvent> {
        let dialogue = self.dialogues.get_mut(id)?;
        // A menu cannot act on an answer, so it need not wait.
        let must_wait = matches!(event, LegEvent::Answer(_))
            && dialogue.written.is_some()
            && !matches!(dialogue.application, ApplicationLeg::Backend(Leg::Inline(_)));
        let may_wait = self.checkpointing.overdue.is_none() && self.checkpointing.held.len() < MAX_HELD;
        if dialogue.held_turns == 0 && !(must_wait && may_wait) {
            return Some(event);
        }
        dialogue.held_turns += 1;
        // The progress is written even if it has not changed, because the last write may still be on its way.
        dialogue.written = dialogue.written.map(|written| Written { in_doubt: false, ..written });
        self.save_open(now, id);
        self.checkpointing.revision += 1;
        let revision = self.checkpointing.revision;
        self.checkpointing.held.push_back(HeldTurn {
            dialogue: id,
            event,
            revision,
            deadline: now + HOLD_TIMEOUT,
        });
        None
    }

    /// Takes the next held turn that may go on, now that the checkpoints up to `written` are on the disk.
    pub(super) fn take_held(&mut self, now: Instant, written: u64) -> Option<HeldTurn> {
        self.checkpointing.overdue.take_if(|overdue| *overdue <= written);
        let turn =
            self.checkpointing.held.pop_front_if(|turn| turn.revision <= written || turn.deadline <= now)?;
        if turn.revision > written {
            self.checkpointing.overdue.get_or_insert(turn.revision);
        }
        if let Some(dialogue) = self.dialogues.get_mut(turn.dialogue) {
            dialogue.held_turns -= 1;
        }
        Some(turn)
    }

    /// Whether the bridge wants to know when its checkpoints have been written.
    pub fn awaits_checkpoints(&self) -> bool {
        !self.checkpointing.held.is_empty() || self.checkpointing.overdue.is_some()
    }

    pub(super) fn checkpoint_deadline(&self) -> Option<Instant> {
        earliest([
            self.checkpointing.young.front().map(|(started, _)| *started + SAVE_BY),
            self.checkpointing.held.front().map(|turn| turn.deadline),
        ])
    }
}

fn progress_at_end(record: &Record, is_released: bool) -> Progress {
    let ended = Ended { outcome: record.outcome.clone(), detail: record.detail.clone(), is_released };
    Progress {
        duration_ms: record.duration_ms,
        steps: record.steps,
        in_doubt: record.in_doubt,
        ended: Some(ended),
    }
}
