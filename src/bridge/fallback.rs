//! Sends a push over 2G or 3G after it has failed over IMS.

use std::time::Instant;

use super::dialogue::{Dialogue, Fallback, Initiator, Party};
use super::journal::{Arrow, Content};
use super::pages::Pages;
use super::{Bridge, Cause, Record, Statistics};
use crate::access::{LegMessage, PushFailure, Release};
use crate::networks::Networks;
use crate::ussd::{Access, DialogueId};

/// Counts a push that IMS could not carry, and says why in its record.
pub fn note_fallback(statistics: &mut Statistics, record: &mut Record, cause: &Cause) {
    let reason = if matches!(cause, Cause::PushFailed(_)) { "invite-failed" } else { cause.outcome().name() };
    *statistics.fallbacks.entry(reason).or_default() += 1;
    record.access = Access::Cs;
    record.add_detail(Some(format!("fell back from IMS ({})", cause.detail().as_deref().unwrap_or(reason))));
}

impl Bridge {
    /// Ends a push that the handset has not taken, unless it can be sent over 2G or 3G without being shown twice.
    pub(super) fn handle_push_failure(&mut self, now: Instant, id: DialogueId, failure: PushFailure) {
        let fallback = match self.dialogues.get_mut(id) {
            Some(Dialogue { initiator: Initiator::Network(pushed), subscriber_leg, .. }) => {
                pushed.fallback.take().filter(|_| self.networks.may_fall_back(*subscriber_leg, &failure))
            }
            _ => None,
        };
        let cause = Cause::PushFailed(failure);
        let Some(Fallback { subscriber, mut screen }) = fallback.map(|fallback| *fallback) else {
            return self.finish(now, id, cause);
        };
        let Ok(way) = self.networks.reach(now, &subscriber, Some(Access::Cs)) else {
            return self.finish(now, id, cause);
        };
        let deadline = self.dialogues.deadline(id);
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        note_fallback(&mut self.statistics, &mut dialogue.record, &cause);
        self.networks.release(now, dialogue.subscriber_leg, Release::Plain);
        dialogue.pages = Pages::split_pushed(
            &mut screen,
            &self.settings.push_paging,
            Networks::push_capabilities(&way.target),
        );
        let shown = screen.text.string.clone();
        // The record keeps the INVITE's Call-ID, by which the operator can find the failure.
        dialogue.subscriber_leg = self.networks.push(now, way.target, screen, id).0;
        let title = self.networks.message_name(dialogue.subscriber_leg, LegMessage::Opening);
        self.journal.add(now, dialogue, Arrow::ToHandset, title, Content::Shown(&shown));
        // The subscriber gets the whole of their time again, which the application may have set.
        let timeout =
            deadline.map_or(dialogue.settings.timers.user, |deadline| deadline - dialogue.times.turn_started);
        self.await_turn(now, id, Party::Subscriber);
        self.restart_user_timer(now, id, timeout);
    }
}
