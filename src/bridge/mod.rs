//! Joins the subscriber's leg to the application's. It alone owns routing, the dialogue's timers,
//! and the one path by which a dialogue ends: [`Bridge::finish`].

mod cause;
mod rate;
mod record;
mod route;
mod settings;
mod user_initiated;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use self::cause::Cause;
use self::rate::RateLimit;
pub use self::record::{Clock, Record};
pub use self::route::{Pattern, Route, WhenDown};
pub use self::settings::{Limits, Settings, Texts, Timers};
use self::user_initiated::Notices;
use crate::backend::{self, Backends};
use crate::sip::{self, SessionId};
use crate::ss7;
use crate::table::{Table, earliest};
use crate::ussd::{DialogueId, FromApplication, FromSubscriber};
use crate::ussi::{Heard, LegEvent, Legs};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Party {
    Subscriber,
    Application,
}

struct Dialogue {
    record: Record,
    started: Instant,
    awaiting: Party,
    session: SessionId,
    application: backend::Leg,
    notices: Notices,
}

/// The whole server without its sockets. Inputs go to `legs` and `backends`, then [`Self::settle`]
/// runs, and then their outputs are taken.
pub struct Bridge {
    pub legs: Legs,
    pub backends: Backends,
    pub clock: Clock,
    settings: Arc<Settings>,
    dialogues: Table<DialogueId, Dialogue>,
    by_subscriber: HashMap<Arc<str>, DialogueId>,
    rate: RateLimit,
    is_stopping: bool,
    /// Drained by the driver after each input, which is its bound.
    records: VecDeque<Record>,
    rng: StdRng,
}

impl Bridge {
    pub fn new(
        settings: Settings,
        sip: sip::Settings,
        ss7: Option<&ss7::Settings>,
        clock: Clock,
        seed: &mut impl Rng,
    ) -> Self {
        Self {
            legs: Legs::new(sip, settings.texts.language, seed),
            backends: Backends::new(ss7, seed),
            clock,
            settings: Arc::new(settings),
            dialogues: Table::default(),
            by_subscriber: HashMap::new(),
            rate: RateLimit::default(),
            is_stopping: false,
            records: VecDeque::new(),
            rng: StdRng::from_rng(seed),
        }
    }

    /// Passes turns between the legs until neither has anything more to say.
    pub fn settle(&mut self, now: Instant) {
        loop {
            if let Some((id, turn)) = self.backends.poll_turn() {
                self.application_said(now, id, turn);
                continue;
            }
            match self.legs.poll_event(now) {
                Some(LegEvent::Dialled(invite, dial)) => self.dialled(now, &invite, dial),
                Some(LegEvent::Heard(id, heard)) => self.subscriber_said(now, id, heard),
                None => return,
            }
        }
    }

    fn application_said(&mut self, now: Instant, id: DialogueId, turn: FromApplication) {
        match turn {
            FromApplication::Prompt(text) => self.prompt(now, id, text),
            FromApplication::Notify(text) => self.notify(now, id, &text),
            FromApplication::Final(text) => self.finish(now, id, Cause::Completed(text)),
            FromApplication::Failed { failure, reason } => {
                self.finish(now, id, Cause::BackendFailed(failure, reason))
            }
            FromApplication::InputTooLong => self.finish(now, id, Cause::InputTooLong),
            FromApplication::Released => self.finish(now, id, Cause::BackendReleased),
        }
    }

    fn subscriber_said(&mut self, now: Instant, id: DialogueId, heard: Heard) {
        match heard {
            Heard::Answer(text) => self.tell_application(now, id, FromSubscriber::Answer(text)),
            Heard::Error(failure) => self.finish(now, id, Cause::Rejected(failure)),
            Heard::HungUp => self.finish(now, id, Cause::HungUp),
            Heard::Lost(how) => self.finish(now, id, Cause::Lost(how)),
        }
    }

    fn tell_application(&mut self, now: Instant, id: DialogueId, turn: FromSubscriber) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        self.backends.tell(id, &mut dialogue.application, turn);
        self.await_turn(now, id, Party::Application);
    }

    fn await_turn(&mut self, now: Instant, id: DialogueId, party: Party) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let timers = self.settings.timers;
        let patience = if party == Party::Subscriber { timers.user } else { timers.backend };
        dialogue.awaiting = party;
        let deadline = (now + patience).min(dialogue.started + timers.dialogue);
        self.dialogues.set_deadline(id, deadline);
    }

    fn admit(&mut self, now: Instant) -> bool {
        let limits = self.settings.limits;
        !self.is_stopping && self.dialogues.len() < limits.dialogues && self.rate.admit(now, limits.rate)
    }

    /// Releases both legs and writes the record. For a dialogue that has ended it does nothing,
    /// which is what drops a late reply.
    fn finish(&mut self, now: Instant, id: DialogueId, cause: Cause) {
        let Some(mut dialogue) = self.dialogues.remove(id) else { return };
        self.by_subscriber.remove(&dialogue.record.subscriber);
        self.backends.tell(id, &mut dialogue.application, cause.for_application());
        let cause = dialogue.notices.conclude(cause);
        dialogue.record.steps += u32::from(matches!(cause, Cause::Completed(_)));
        dialogue.record.duration_ms = now.duration_since(dialogue.started).as_millis() as i64;
        self.write_record(dialogue.record, &cause);
        let farewell = dialogue.notices.above_farewell(cause.for_subscriber(&self.settings.texts));
        self.legs.release(now, dialogue.session, farewell);
    }

    fn write_record(&mut self, record: Record, cause: &Cause) {
        let record = Record { outcome: cause.outcome(), detail: cause.detail(), ..record };
        record.log(cause.is_fault());
        self.records.push_back(record);
    }

    pub fn poll_record(&mut self) -> Option<Record> {
        self.records.pop_front()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.legs.agent.handle_timeout(now);
        self.backends.handle_timeout(now);
        self.settle(now);
        while let Some(id) = self.dialogues.pop_due(now) {
            let cause = match self.dialogues.get(id) {
                Some(dialogue) if now >= dialogue.started + self.settings.timers.dialogue => {
                    Cause::DialogueTimeout
                }
                Some(Dialogue { awaiting: Party::Subscriber, .. }) => Cause::UserTimeout,
                _ => Cause::BackendTimeout,
            };
            self.finish(now, id, cause);
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([
            self.legs.agent.next_deadline(),
            self.backends.next_deadline(),
            self.dialogues.next_deadline(),
        ])
    }

    /// Releases every dialogue, and admits no more.
    pub fn stop(&mut self, now: Instant) {
        self.is_stopping = true;
        let open: Vec<DialogueId> = self.dialogues.iter().map(|(id, _)| id).collect();
        open.into_iter().for_each(|id| self.finish(now, id, Cause::Shutdown));
    }

    /// Zero when nothing at all is remembered.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        let map = self.backends.map.as_ref().map_or(0, |map| map.provider.footprint());
        self.dialogues.len() + self.by_subscriber.len() + self.legs.agent.footprint() + map
    }
}
