//! Dialogues that an application starts, which are called pushes (TS 24.390 4.5.5.1, GSM 03.90 clause 5).

use std::collections::VecDeque;
use std::time::Instant;

use uuid::Uuid;

use super::dialogue::{
    ApplicationLeg, Dialogue, Fallback, Initiator, NetworkInitiated, NewPush, Party, Times,
};
use super::doubt::Doubt;
use super::fallback::note_fallback;
use super::journal::{Arrow, Content};
use super::pages::Pages;
use super::{Bridge, Cause, Direction, Record};
use crate::access::{LegMessage, Unreachable};
use crate::backend::signalling::{Enquiry, Reachability};
use crate::networks::{Networks, Way};
use crate::ussd::{Access, DialogueId, Failure, Screen, ScreenKind, Subscriber, Text};

/// The route's label in the metrics for a push, which has no route.
const PUSH: &str = "push";
/// How many screens may wait while the handset shows another.
const MAX_QUEUED: usize = 16;

impl Bridge {
    /// Finds the network over which a push to `subscriber` would go now, or why it would be refused.
    pub fn reach(&self, now: Instant, subscriber: &Subscriber) -> Result<Access, Cause> {
        let way = self.networks.reach(now, subscriber, None).map_err(Cause::Unreachable)?;
        let is_busy = self.by_subscriber.contains_key(&*self.networks.subscriber_key(now, subscriber));
        if is_busy { Err(Cause::Busy) } else { Ok(way.target.access()) }
    }

    /// Tells a gateway whether a push to the number that it asked about could be sent.
    pub(super) fn answer_enquiry(&mut self, now: Instant, enquiry: &Enquiry) {
        let asked = Subscriber { msisdn: Some(enquiry.msisdn), ..Subscriber::default() };
        let answer = match self.networks.reach(now, &asked, None) {
            Ok(_) => Reachability::Reachable(self.networks.complete(now, &asked).imsi),
            Err(_) => Reachability::Absent,
        };
        self.backends.answer_enquiry(now, enquiry, answer);
    }

    /// Opens a push, or refuses it. Either way, it returns the identifier of the push's record.
    pub(super) fn push(&mut self, now: Instant, push: NewPush<'_>) -> Uuid {
        let NewPush { origin, to, screens, mut application, required_access, predecessor } = push;
        let subscriber = self.networks.complete(now, to);
        let way = self.networks.reach(now, to, required_access);
        let access = way.as_ref().map_or(required_access.unwrap_or_default(), |way| way.target.access());
        let mut record = Record {
            backend: Some(origin.name().clone()),
            service_code: predecessor.and_then(|predecessor| predecessor.service_code.clone()),
            detail: predecessor.map(|predecessor| format!("the late final text of {}", predecessor.id)),
            client: if let ApplicationLeg::Api(leg) = &application { leg.owner.clone() } else { None },
            ..self.open_record(now, Direction::Network, access, &subscriber)
        };
        let record_id = record.id;
        let subscriber_key = self.subscriber_key(now, to, &record);
        let mut queued = VecDeque::from(screens);
        let admitted = way.map_err(Cause::Unreachable).and_then(|way| {
            if self.by_subscriber.contains_key(&subscriber_key) {
                return Err(Cause::Busy);
            } else if origin.backend().is_some_and(|name| !self.backends.has_room(name)) {
                return Err(Cause::BackendFull);
            }
            let first = queued.pop_front().ok_or(Cause::Cancelled)?;
            self.admit(now, &subscriber_key, predecessor.is_some()).map(|()| (way, first))
        });
        let (Way { target, fallback_reason }, mut first) = match admitted {
            Ok(admitted) => admitted,
            Err(cause) => {
                self.release_application(now, application, &record, &cause);
                self.write_record(record, PUSH.into(), &cause);
                return record_id;
            }
        };
        if let Some(reason) = fallback_reason {
            note_fallback(&mut self.statistics, &mut record, &Cause::Unreachable(reason));
        }
        let may_fall_back = access.is_ims() && required_access.is_none() && self.networks.pushes_over_cs();
        let fallback = may_fall_back.then(|| Box::new(Fallback { subscriber, screen: first.clone() }));
        let whole = first.text.string.clone();
        let pages =
            Pages::split_pushed(&mut first, &self.settings.push_paging, Networks::push_capabilities(&target));
        let shown = first.text.string.clone();
        let id = self.dialogues.insert_with_key(|id| {
            if let ApplicationLeg::Backend(leg) = &mut application {
                self.backends.accept_push(now, leg, id, record_id);
            }
            let pushed =
                NetworkInitiated { origin, showing: first.kind, queued, is_concluded: false, fallback };
            let (subscriber_leg, call_id) = self.networks.push(now, target, first, id);
            Dialogue {
                record: Record { call_id, steps: 1, ..record },
                subscriber_key,
                settings: self.dialogue_settings.clone(),
                route: PUSH.into(),
                typed: predecessor.map(|predecessor| predecessor.typed.clone()).unwrap_or_default(),
                awaiting: Party::Subscriber,
                times: Times::starting(now),
                subscriber_leg,
                application,
                initiator: Initiator::Network(Box::new(pushed)),
                pages,
                doubt: Doubt::NoInput,
                has_ambiguous_reply: false,
                is_between_pages: false,
                written: None,
                held_turns: 0,
            }
        });
        self.activate(now, id);
        if let Some(dialogue) = self.dialogues.get_mut(id) {
            let title = self.networks.message_name(dialogue.subscriber_leg, LegMessage::Opening);
            self.journal.add(now, dialogue, Arrow::FromApplication, "push", Content::Shown(&whole));
            self.journal.add(now, dialogue, Arrow::ToHandset, title, Content::Shown(&shown));
        }
        record_id
    }

    /// The state of a push and whose turn it is, or `None` if `id` is not an open push.
    fn pushed(&mut self, id: DialogueId) -> Option<(&mut NetworkInitiated, Party)> {
        let Dialogue { initiator: Initiator::Network(pushed), awaiting, .. } = self.dialogues.get_mut(id)?
        else {
            return None;
        };
        Some((pushed, *awaiting))
    }

    /// Handles a further screen from the application. The screen waits if the handset still shows another.
    pub(super) fn show_pushed(&mut self, now: Instant, id: DialogueId, screen: Screen) {
        let Some((pushed, _)) = self.pushed(id) else { return };
        if pushed.queued.len() == MAX_QUEUED {
            return self.finish(
                now,
                id,
                Cause::BackendFailed(Failure::Unspecified, "too many screens at once".to_owned()),
            );
        }
        pushed.queued.push_back(screen);
        self.advance_pushed(now, id);
    }

    /// Ends a push whose application has closed its leg. Queued notifications are shown first. The release of
    /// a push shows no text, so a final text is sent as a notification too.
    pub(super) fn conclude_pushed(&mut self, now: Instant, id: DialogueId, final_text: Option<Text>) {
        let Some((pushed, awaiting)) = self.pushed(id) else { return };
        if awaiting == Party::Subscriber && pushed.showing == ScreenKind::Request {
            return self.finish(now, id, Cause::Cancelled);
        }
        pushed.is_concluded = true;
        pushed.queued.retain(|screen| screen.kind == ScreenKind::Notify);
        pushed.queued.extend(final_text.filter(|text| !text.string.is_empty()).map(Screen::notification));
        self.advance_pushed(now, id);
    }

    /// Sends the next queued screen if the handset is free. If none is queued and the application has left,
    /// it ends the dialogue.
    pub(super) fn advance_pushed(&mut self, now: Instant, id: DialogueId) {
        let Some((pushed, Party::Application)) = self.pushed(id) else { return };
        let Some(mut screen) = pushed.queued.pop_front() else {
            if pushed.is_concluded {
                self.finish(now, id, Cause::Completed(Text::default()));
            }
            return;
        };
        pushed.showing = screen.kind;
        if !self.end_if_blocked(now, id)
            && let Some(dialogue) = self.dialogues.get_mut(id)
        {
            let capabilities = self.networks.capabilities(dialogue.subscriber_leg);
            dialogue.pages = Pages::split_pushed(&mut screen, &self.settings.push_paging, capabilities);
            self.send_to_subscriber(now, id, screen);
        }
    }

    /// Ends the subscriber's push if PS data off now blocks it while a screen awaits its reply, because that
    /// screen must not be retransmitted. A push that awaits the application is checked at its next screen.
    pub fn handle_data_off(&mut self, now: Instant, subscriber: &Subscriber) {
        let Some(&id) = self.by_subscriber.get(&*self.networks.subscriber_key(now, subscriber)) else {
            return;
        };
        if let Some((_, Party::Subscriber)) = self.pushed(id) {
            self.end_if_blocked(now, id);
        }
    }

    /// Ends a push if PS data off blocks its leg. Returns true if it did.
    fn end_if_blocked(&mut self, now: Instant, id: DialogueId) -> bool {
        let is_blocked = self
            .dialogues
            .get(id)
            .is_some_and(|dialogue| self.networks.is_blocked(now, dialogue.subscriber_leg));
        if is_blocked {
            self.finish(now, id, Cause::Unreachable(Unreachable::DataOff));
        }
        is_blocked
    }
}
