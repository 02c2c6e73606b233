//! Pushes a final text that came too late for its dialogue, so that a payer still gets the receipt.

use std::time::{Duration, Instant};

use tokio::sync::oneshot::error::TryRecvError;

use super::api_leg::{ApiLeg, Failed};
use super::dialogue::{ApplicationLeg, NewPush};
use super::notices::Notices;
use super::receipt::{Awaited, Predecessor, Receipt};
use super::{Bridge, Cause};
use crate::backend::{DialogueEnd, LateFinal, Leg, Origin};
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Outcome, Screen, ScreenKind, Text};
use crate::util::table::earliest;

/// How many final texts may be awaited, and how many more may wait to be pushed. Further texts are dropped.
const MAX_LATE: usize = crate::util::bound::scaled(10_000, 20);
/// How long a receipt waits for a subscriber who is in another dialogue.
const RECEIPT_LIFETIME: Duration = Duration::from_secs(300);
/// How often a receipt is looked at while it waits.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// The time between two pushes to a handset that says that it is busy.
const BUSY_DELAY: Duration = Duration::from_secs(10);

impl Bridge {
    /// Starts to wait for the final text of a dialogue that has just ended. If a release would keep the
    /// application from replying, `leg` is released only when the wait is over.
    pub(super) fn await_late_final(
        &mut self,
        now: Instant,
        id: DialogueId,
        predecessor: Box<Predecessor>,
        leg: Leg,
        end: DialogueEnd,
        replies_after_release: bool,
    ) {
        let has_room = self.late.awaited.len() < MAX_LATE;
        let unreleased = if has_room && !replies_after_release {
            Some((leg, end))
        } else {
            self.backends.release(now, leg, end);
            None
        };
        if has_room {
            self.late.awaited.insert(id, Awaited { predecessor, notices: Notices::default(), unreleased });
            self.late.deadlines.push_back((now + LateFinal::WINDOW, id));
        } else {
            tracing::warn!(dialogue = %predecessor.id, "too many late final texts are awaited");
        }
    }

    /// Handles an application's turn in a dialogue that has ended.
    pub(super) fn handle_late_turn(&mut self, now: Instant, id: DialogueId, turn: FromApplication) {
        let Some(awaited) = self.late.awaited.get_mut(&id) else { return };
        let text = match turn {
            FromApplication::Show(Screen { kind: ScreenKind::Notify, text, .. }) => {
                if !awaited.notices.add(text) {
                    return self.stop_awaiting(now, id, Text::default());
                }
                if let Some((leg, _)) = &mut awaited.unreleased {
                    self.backends.send(now, id, leg, FromSubscriber::Acknowledged);
                }
                return;
            }
            FromApplication::Final(text) => text,
            FromApplication::Show(Screen { kind: ScreenKind::Request, .. })
            | FromApplication::Failed { .. }
            | FromApplication::Declined { .. }
            | FromApplication::Unavailable(_)
            | FromApplication::Unaddressable(_)
            | FromApplication::InputTooLong
            | FromApplication::Released => Text::default(),
        };
        self.stop_awaiting(now, id, text);
    }

    /// Ends the wait, and pushes the notifications and the final text that have come, if any.
    fn stop_awaiting(&mut self, now: Instant, id: DialogueId, text: Text) {
        let Some(Awaited { predecessor, mut notices, unreleased }) = self.late.awaited.remove(&id) else {
            return;
        };
        if let Some((leg, end)) = unreleased {
            self.backends.release(now, leg, end);
        }
        self.add_receipt(now, predecessor, notices.prepend_to(text));
    }

    /// Pushes a final text that its dialogue could not show, as soon as the subscriber is free.
    pub(super) fn add_receipt(&mut self, now: Instant, predecessor: Box<Predecessor>, text: Text) {
        if text.string.trim().is_empty() {
            return;
        }
        if self.late.receipts.len() >= MAX_LATE {
            return tracing::warn!(dialogue = %predecessor.id, "too many late final texts wait to be pushed");
        }
        let receipt = Receipt {
            predecessor,
            text,
            push: None,
            due_at: now,
            not_before: now,
            expires_at: now + RECEIPT_LIFETIME,
        };
        self.late.receipts.push_front(receipt);
    }

    /// Ends the waits that have run out, and advances the receipts that are due.
    pub(super) fn handle_late_timeout(&mut self, now: Instant) {
        while let Some((_, id)) = self.late.deadlines.pop_front_if(|(deadline, _)| *deadline <= now) {
            self.stop_awaiting(now, id, Text::default());
        }
        while let Some(mut receipt) = self.late.receipts.pop_front_if(|receipt| receipt.due_at <= now) {
            if self.advance_receipt(now, &mut receipt) {
                self.late.receipts.push_back(Receipt { due_at: now + POLL_INTERVAL, ..receipt });
            }
        }
    }

    /// Pushes a receipt, or looks at how its push has gone. Returns true if the receipt must be kept.
    fn advance_receipt(&mut self, now: Instant, receipt: &mut Receipt) -> bool {
        if let Some(push) = &mut receipt.push {
            match push.try_recv() {
                Err(TryRecvError::Empty) => return true,
                // A handset that still displays the end of the dialogue may say that it is busy.
                Ok(Err(Failed::Ended(.., cause))) if cause.outcome() == Outcome::Busy => receipt.push = None,
                Ok(_) | Err(TryRecvError::Closed) => return false,
            }
            receipt.not_before = now + BUSY_DELAY;
            return receipt.not_before < receipt.expires_at;
        }
        let subscriber = receipt.predecessor.subscriber.clone();
        let is_busy = matches!(self.reach(now, &subscriber), Err(Cause::Busy));
        // The last attempt is made even if it must fail, so that a record shows what became of the receipt.
        if now >= receipt.expires_at || (now >= receipt.not_before && !is_busy) {
            let (leg, reply) = ApiLeg::new(None, false, false);
            receipt.push = Some(reply);
            let origin = Origin::Other(receipt.predecessor.backend.clone());
            let screens = vec![Screen::notification(receipt.text.clone())];
            let push = NewPush::new(origin, &subscriber, screens, ApplicationLeg::Api(leg));
            self.push(now, NewPush { predecessor: Some(&receipt.predecessor), ..push });
        }
        true
    }

    /// Ends every wait and makes a last attempt at every receipt, because the server is stopping.
    pub(super) fn give_up_late_finals(&mut self, now: Instant) {
        while let Some((_, id)) = self.late.deadlines.pop_front() {
            self.stop_awaiting(now, id, Text::default());
        }
        while let Some(receipt) = self.late.receipts.pop_front() {
            self.advance_receipt(now, &mut Receipt { expires_at: now, ..receipt });
        }
    }

    pub(super) fn late_deadline(&self) -> Option<Instant> {
        earliest([
            self.late.deadlines.front().map(|(deadline, _)| *deadline),
            self.late.receipts.front().map(|receipt| receipt.due_at),
        ])
    }
}
