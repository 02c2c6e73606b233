//! Passes each party's turn to the other party, whoever began the dialogue.

use std::time::Instant;

use super::dialogue::{ApplicationLeg, Initiator, Party};
use super::doubt::Doubt;
use super::journal::{Arrow, Content};
use super::{Bridge, Cause};
use crate::access::{LegEvent, LegMessage};
use crate::backend::Evidence;
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Screen, ScreenKind, Text};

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

impl Bridge {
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
            (FromApplication::Released, Initiator::User(_)) => self.release_dialled(now, id),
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
        let title = self.networks.message_name(dialogue.subscriber_leg, message);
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
            LegEvent::PushFailed(failure) => self.handle_push_failure(now, id, failure),
        }
    }

    /// Handles the access network's report that the handset has the latest screen.
    pub(super) fn handle_delivered(&mut self, now: Instant, id: DialogueId) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        dialogue.note_delivery();
        self.update_checkpoint(now, id);
    }

    /// Handles the access network's report that the latest screen may not have arrived after all.
    pub(super) fn handle_delivery_in_doubt(&mut self, id: DialogueId) {
        if let Some(dialogue) = self.dialogues.get_mut(id) {
            dialogue.doubt.withdraw_delivery();
        }
    }

    /// Handles what the subscriber typed. While a prompt has pages left, the key for more shows the next
    /// page, and any other answer goes to the application. In a final text, every answer shows the next page.
    fn handle_answer(&mut self, now: Instant, id: DialogueId, answer: Text) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        dialogue.pages.take_if(|pages| !pages.is_final && pages.more_key != answer.string.trim());
        if dialogue.pages.is_some() {
            self.show_next_page(now, id)
        } else {
            self.send_to_application(now, id, FromSubscriber::Answer(answer))
        }
    }

    /// Shows the next page as a prompt. The last page of a final text ends the dialogue instead.
    pub(super) fn show_next_page(&mut self, now: Instant, id: DialogueId) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let Some(page) = dialogue.pages.as_mut().map(|pages| pages.next_page()) else { return };
        if dialogue.pages.take_if(|pages| pages.is_empty()).is_some_and(|pages| pages.is_final) {
            self.finish(now, id, Cause::Completed(page));
        } else {
            self.prompt(now, id, page);
        }
    }

    /// Sends a prompt that follows an input, and counts how long the subscriber has waited for it.
    pub(super) fn prompt(&mut self, now: Instant, id: DialogueId, text: Text) {
        let Some(dialogue) = self.dialogues.get(id) else { return };
        self.statistics.steps.observe(now - dialogue.times.last_input);
        self.send_to_subscriber(now, id, Screen::request(text));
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
            ApplicationLeg::Api(leg) => leg.reply(&dialogue.record, turn),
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
        self.show(now, id, screen);
        self.await_turn(now, id, Party::Subscriber);
    }

    /// Sends a screen to the subscriber, and counts it as a step.
    pub(super) fn show(&mut self, now: Instant, id: DialogueId, screen: Screen) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        dialogue.record.steps += 1;
        let title = self.networks.message_name(dialogue.subscriber_leg, LegMessage::Screen(screen.kind));
        self.journal.add(now, dialogue, Arrow::ToHandset, title, Content::Shown(&screen.text.string));
        self.networks.show(now, dialogue.subscriber_leg, screen);
    }
}
