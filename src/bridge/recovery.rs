//! Finishes the dialogues that were open when an earlier server died. Each gets its record, its handset gets a
//! release, and its legacy node gets an abort. End events are the back ends' own concern.

use std::time::{Duration, Instant};

use uuid::Uuid;

use super::checkpoint::{Ended, Progress, Recovery, SavedDialogue};
use super::{Bridge, Cause, Direction, Record};
use crate::access::Release;
use crate::checkpoint::{Part, Recovered};

/// How many dialogues are finished in each round. The pace of 5,000 a second spares the core and the store.
const ROUND: usize = 50;
const ROUND_INTERVAL: Duration = Duration::from_millis(10);
/// How long an abort waits for an SS7 link that leads to its node.
const ABORT_TIMEOUT: Duration = Duration::from_secs(60);

impl Bridge {
    /// Finishes the next few interrupted dialogues.
    pub(super) fn continue_recovery(
        &mut self,
        now: Instant,
        mut recovery: Box<Recovery>,
    ) -> Option<Box<Recovery>> {
        for _ in 0..ROUND {
            let Some(key) = recovery.recovered.saved.first_key() else { break };
            self.recover(now, key.id, &mut recovery);
        }
        for _ in 0..ROUND.min(recovery.aborts.len()) {
            let Some((expires_at, id, abort)) = recovery.aborts.pop_front() else { break };
            if !self.backends.send_saved_abort(now, &abort) && now < expires_at {
                recovery.aborts.push_back((expires_at, id, abort));
            } else {
                self.checkpointing.recorded.push(id);
            }
        }
        let has_dialogues = recovery.recovered.saved.first_key().is_some();
        if !has_dialogues && recovery.interrupted > 0 {
            let count = std::mem::take(&mut recovery.interrupted);
            tracing::warn!(
                count,
                in_doubt = recovery.in_doubt,
                "dialogues that were open when the server died are recorded as interrupted"
            );
        }
        recovery.next_round = now + ROUND_INTERVAL;
        (has_dialogues || !recovery.aborts.is_empty()).then_some(recovery)
    }

    fn recover(&mut self, now: Instant, id: Uuid, recovery: &mut Recovery) {
        let Recovered { saved, may_be_stale } = &mut recovery.recovered;
        let progress: Option<Progress> = saved.take(Part::Progress.of(id));
        let dialogue: Option<SavedDialogue<'_>> = saved.take(Part::Dialogue.of(id));
        // The back ends have taken the end events. One that is left here would keep the recovery from ending.
        saved.take::<()>(Part::EndEvent.of(id));
        let Some(SavedDialogue { record, route, subscriber_leg, abort }) = dialogue else {
            return self.checkpointing.recorded.push(id);
        };
        let unknown = Progress { duration_ms: 0, steps: record.steps, in_doubt: true, ended: None };
        let Progress { duration_ms, steps, in_doubt, ended } = progress.unwrap_or(unknown);
        let mut record = Record { duration_ms, steps, in_doubt, ..record.into_owned() };

        // The checkpoint stays until its abort has been sent, in case this server dies too.
        match abort.filter(|_| ended.is_none()) {
            Some(abort) => recovery.aborts.push_back((now + ABORT_TIMEOUT, id, abort)),
            None => self.checkpointing.recorded.push(id),
        }
        let is_released = ended.as_ref().is_some_and(|ended| ended.is_released);
        if let Some(leg) = subscriber_leg.filter(|_| !is_released) {
            // An error after a payment that is known to have ended would invite a second payment.
            let is_failure = record.direction == Direction::User && ended.is_none();
            let release = if is_failure {
                Cause::Interrupted.for_subscriber(&self.settings.texts)
            } else {
                Release::Plain
            };
            self.networks.release_saved(now, leg, &record.icid, release);
        }
        // If the record reached the spool before the crash, the database keeps that copy and ignores this one.
        if let Some(Ended { outcome, detail, .. }) = ended {
            if !is_released {
                *self.statistics.in_doubt.entry((record.direction, route)).or_default() += 1;
            }
            return self.records.push_back(Record { outcome, detail, ..record });
        }
        record.in_doubt |= *may_be_stale;
        recovery.interrupted += 1;
        recovery.in_doubt += u64::from(record.in_doubt);
        self.write_record(record, route, &Cause::Interrupted);
    }
}
