//! Passes each party's turn to the other party, whoever began the dialogue.

use std::time::Instant;

use super::dialogue::{ApplicationLeg, Initiator, Party};
use super::doubt::Doubt;
use super::journal::{Arrow, Content};
use super::{Bridge, Cause};
use crate::access::{AccessNetwork, LegEvent, LegMessage};
use crate::backend::Evidence;
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Screen, ScreenKind};

const AMBIGUOUS: &str = "a reply named no session, and may belong to the previous dialogue";

/// The title and content with which the journal shows an application's turn.
fn describe(turn: &FromApplication) -> (&'static str, Content<'_>) {
    match turn {
        FromApplication::Show(screen) => match screen.kind {
            ScreenKind::Request => ("prompt", Content::Shown(&screen.text.string)),
            ScreenKind::Notify => ("notification", Content::Shown(&screen.text.string)),
        },
        FromApplication::Final(text) => ("final text", Content::Shown(&text.string)),
        FromApplication::Failed { reason, .. }
        | FromApplication::Declined { reason, .. }
        | FromApplication::Unavailable(reason)
        | FromApplication::Unaddressable(reason) => ("failure", Content::Shown(reason)),
        FromApplication::InputTooLong => ("input too long", Content::None),
        FromApplication::Released => ("release", Content::None),
    }
}

impl<A: AccessNetwork> Bridge<A> {
    pub(super) fn handle_application_turn(&mut self, now: Instant, id: DialogueId, turn: FromApplication) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return self.handle_late_turn(now, id, turn) };
        // A notification is not yet the result, because the application has more to send.
        if let FromApplication::Show(Screen { kind: ScreenKind::Request, .. }) | FromApplication::Final(_) =
            turn
        {
            dialogue.doubt.note_reply();
        }
        let (title, content) = describe(&turn);
        self.journal.add(now, dialogue, Arrow::FromApplication, title, content);
        if let (Some(name), Party::Application) = (&dialogue.record.backend, dialogue.awaiting) {
            self.statistics
                .backends
                .entry(name.clone())
                .or_default()
                .observe(now - dialogue.times.turn_started);
        }
        match (turn, &dialogue.initiator) {
            (FromApplication::Failed { failure, reason }, _) => {
                self.finish(now, id, Cause::BackendFailed(failure, reason))
            }
            (FromApplication::Declined { failure, reason }, _) => {
                self.finish(now, id, Cause::Declined(failure, reason))
            }
            (FromApplication::Unavailable(reason), _) => self.fail_over(now, id, Cause::Unavailable(reason)),
            (FromApplication::Unaddressable(reason), _) => {
                self.fail_over(now, id, Cause::Unaddressable(reason))
            }
            (FromApplication::InputTooLong, _) => self.finish(now, id, Cause::InputTooLong),
            (FromApplication::Show(screen), Initiator::User(_)) => self.show_dialled(now, id, screen),
            (FromApplication::Final(text), Initiator::User(_)) => self.conclude_dialled(now, id, text),
            (FromApplication::Released, Initiator::User(_)) => self.finish(now, id, Cause::BackendReleased),
            (FromApplication::Show(screen), Initiator::Network(_)) => self.show_pushed(now, id, screen),
            (FromApplication::Final(text), Initiator::Network(_)) => {
                self.conclude_pushed(now, id, Some(text))
            }
            (FromApplication::Released, Initiator::Network(_)) => self.conclude_pushed(now, id, None),
        }
    }

    pub(super) fn handle_subscriber_turn(&mut self, now: Instant, id: DialogueId, event: LegEvent) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let (message, content) = match &event {
            LegEvent::Answer(text) => (LegMessage::Answer, Content::Typed(&text.string)),
            LegEvent::Acknowledged => (LegMessage::Acknowledgement, Content::None),
            LegEvent::Error(failure) => (LegMessage::Error, Content::Shown(failure.meaning())),
            LegEvent::HungUp => (LegMessage::Release, Content::None),
            LegEvent::Failed(_) | LegEvent::PushFailed(_) => (LegMessage::Failure, Content::None),
        };
        let title = self.access.message_name(dialogue.subscriber_leg, message);
        self.journal.add(now, dialogue, Arrow::FromHandset, title, content);
        dialogue.times.last_input = now;
        // A reply to a screen proves its delivery, even if the handset's confirmation was lost.
        if let LegEvent::Answer(_) | LegEvent::Acknowledged = event {
            dialogue.note_delivery();
        }
        match event {
            LegEvent::Answer(text) => self.handle_answer(now, id, text),
            LegEvent::Acknowledged => self.send_to_application(now, id, FromSubscriber::Acknowledged),
            LegEvent::Error(failure) => self.finish(now, id, Cause::Rejected(failure)),
            LegEvent::HungUp => self.finish(now, id, Cause::HungUp),
            LegEvent::Failed(failure) => self.finish(now, id, Cause::LegFailed(failure)),
            LegEvent::PushFailed(failure) => self.finish(now, id, Cause::PushFailed(failure)),
        }
    }

    /// Handles the access network's report that the handset has the latest screen.
    pub(super) fn handle_delivered(&mut self, now: Instant, id: DialogueId) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        dialogue.note_delivery();
        self.update_checkpoint(now, id);
    }

    pub(super) fn handle_evidence(&mut self, id: DialogueId, evidence: Evidence) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        match evidence {
            Evidence::InputUnsent => dialogue.doubt = Doubt::NoInput,
            Evidence::ReplyAmbiguous if dialogue.has_ambiguous_reply => {}
            Evidence::ReplyAmbiguous => {
                dialogue.has_ambiguous_reply = true;
                dialogue.record.detail = Some(AMBIGUOUS.to_owned());
                tracing::warn!(dialogue = %dialogue.record.id, backend = dialogue.record.backend.as_deref(), "{AMBIGUOUS}");
            }
        }
    }

    /// Sends an answer or an acknowledgement to the application, whose turn it then is.
    pub(super) fn send_to_application(&mut self, now: Instant, id: DialogueId, turn: FromSubscriber) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        if let FromSubscriber::Answer(text) = &turn {
            dialogue.doubt = Doubt::AwaitingResult;
            self.journal.add(now, dialogue, Arrow::ToApplication, "answer", Content::Typed(&text.string));
        } else {
            self.journal.add(now, dialogue, Arrow::ToApplication, "acknowledged", Content::None);
        }
        self.await_turn(now, id, Party::Application);
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let is_answer = matches!(turn, FromSubscriber::Answer(_));
        let end = match &mut dialogue.application {
            ApplicationLeg::Backend(leg) => {
                self.backends.send(now, id, leg, turn);
                None
            }
            ApplicationLeg::Api(leg) => leg.reply(dialogue.record.id, turn),
        };
        // The API client has gone, and so never got the answer.
        if is_answer && end == Some(Cause::Cancelled) {
            dialogue.doubt = Doubt::NoInput;
        }
        match end {
            Some(cause) => self.finish(now, id, cause),
            None => self.advance_pushed(now, id),
        }
    }

    /// Sends a screen to the subscriber, whose turn it then is.
    pub(super) fn send_to_subscriber(&mut self, now: Instant, id: DialogueId, screen: Screen) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        dialogue.record.steps += 1;
        let title = self.access.message_name(dialogue.subscriber_leg, LegMessage::Screen);
        self.journal.add(now, dialogue, Arrow::ToHandset, title, Content::Shown(&screen.text.string));
        self.access.show(now, dialogue.subscriber_leg, screen);
        self.await_turn(now, id, Party::Subscriber);
    }
}
