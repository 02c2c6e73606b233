//! What the HTTP API asks of the bridge: starting, continuing, listing and releasing dialogues.
//!
//! The API names a dialogue by the identifier of its record.

use std::sync::Arc;
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::api_leg::{ApiLeg, Failed, Message, PendingReply};
use super::dialogue::{ApplicationLeg, NewPush, Party};
use super::journal::Step;
use super::{Bridge, Cause, Record};
use crate::backend::Origin;
use crate::ussd::{Access, ScreenKind, Subscriber, Text};

/// The `backend` in the record of a dialogue that the API began.
const API: &str = "api";

impl Bridge {
    /// Starts a push that no token's name owns.
    #[cfg(any(test, fuzzing))]
    pub fn call(&mut self, now: Instant, to: &Subscriber, message: Message) -> (Uuid, PendingReply) {
        self.call_as(now, None, to, None, message)
    }

    /// Starts a push for the token whose name is `owner`, over `required_access` if that is given.
    /// Returns the identifier of its record, whether or not
    /// the push was refused.
    pub fn call_as(
        &mut self,
        now: Instant,
        owner: Option<Arc<str>>,
        to: &Subscriber,
        required_access: Option<Access>,
        message: Message,
    ) -> (Uuid, PendingReply) {
        let (leg, reply) = ApiLeg::new(owner, message.keep_open, self.networks.pushes_over_cs());
        let push =
            NewPush::new(Origin::Other(API.into()), to, vec![message.screen], ApplicationLeg::Api(leg));
        let id = self.push(now, NewPush { required_access, ..push });
        (id, reply)
    }

    /// Sends the next message in a dialogue that was kept open.
    pub fn call_again(&mut self, now: Instant, id: Uuid, message: Message) -> Result<PendingReply, Failed> {
        let id = *self.by_record_id.get(&id).ok_or(Failed::Unknown)?;
        let dialogue = self.dialogues.get_mut(id).ok_or(Failed::Unknown)?;
        let ApplicationLeg::Api(leg) = &mut dialogue.application else { return Err(Failed::Unknown) };
        if dialogue.awaiting == Party::Subscriber {
            return Err(Failed::OutOfTurn);
        }
        let (next, reply) = ApiLeg::new(leg.owner.take(), message.keep_open, self.networks.pushes_over_cs());
        *leg = next;
        if message.screen.kind == ScreenKind::Request || !message.keep_open {
            dialogue.doubt.note_reply();
        }
        self.show_pushed(now, id, message.screen);
        Ok(reply)
    }

    /// Gives the subscriber `timeout`, in place of the user timer, to answer the screen that they have now.
    pub fn set_user_timeout(&mut self, now: Instant, id: Uuid, timeout: Duration) {
        if let Some(&id) = self.by_record_id.get(&id) {
            self.restart_user_timer(now, id, timeout);
        }
    }

    /// Ends a dialogue, whoever began it. Returns false if it is not open.
    pub fn release(&mut self, now: Instant, id: Uuid) -> bool {
        let Some(&id) = self.by_record_id.get(&id) else { return false };
        // This is also how a client closes a dialogue that it has kept open, and that is a normal end.
        let is_normal = self.dialogues.get(id).is_some_and(|dialogue| {
            matches!(dialogue.application, ApplicationLeg::Api(_)) && dialogue.awaiting == Party::Application
        });
        self.finish(now, id, if is_normal { Cause::Completed(Text::default()) } else { Cause::Cancelled });
        true
    }

    /// Each open dialogue's record so far, and whose turn it is.
    pub fn open_dialogues(&self) -> impl Iterator<Item = (&Record, Party)> {
        self.dialogues.iter().map(|(_, dialogue)| (&dialogue.record, dialogue.awaiting))
    }

    pub fn open_dialogue(&self, id: Uuid) -> Option<(&Record, Party)> {
        let dialogue = self.dialogues.get(*self.by_record_id.get(&id)?)?;
        Some((&dialogue.record, dialogue.awaiting))
    }

    /// The steps of an open or ended dialogue that the journal still has, oldest first.
    pub fn steps_of(&self, id: Uuid) -> Vec<Step> {
        self.journal.steps_of(id)
    }
}
