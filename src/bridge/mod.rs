//! Joins the subscriber's leg to the application's. It alone owns routing, the dialogue's timers,
//! and the one path by which a dialogue ends: [`Bridge::finish`].

mod caller;
mod cause;
mod network_initiated;
mod notices;
mod pages;
mod rate;
mod record;
mod route;
mod settings;
mod user_initiated;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use uuid::Uuid;

use self::caller::Caller;
pub use self::caller::{Failed, Message, Outcome, Reply};
pub use self::cause::Cause;
use self::network_initiated::Pushed;
use self::rate::RateLimit;
pub use self::record::{Direction, Record};
pub use self::route::{Pattern, Route, WhenDown};
pub use self::settings::{Limits, Settings, Texts, Timers};
use self::user_initiated::Dialler;
use crate::backend::{self, Backends, Said, Sign};
use crate::sip::SessionId;
use crate::table::{Table, earliest};
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Subscriber};
use crate::ussi::{Heard, LegEvent, Legs};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Party {
    Subscriber,
    Application,
}

/// The application's leg.
enum Application {
    Backend(backend::Leg),
    Caller(Caller),
}

/// Who began the dialogue, and what only that kind needs.
enum Initiative {
    User(Dialler),
    Network(Box<Pushed>),
}

struct Dialogue {
    record: Record,
    /// Its entry in `by_subscriber`.
    key: Arc<str>,
    started: Instant,
    awaiting: Party,
    session: SessionId,
    application: Application,
    initiative: Initiative,
}

/// The whole server without its sockets. Inputs go to `legs` and `backends`, then [`Self::settle`]
/// runs, and then their outputs are taken.
pub struct Bridge {
    pub legs: Legs,
    pub backends: Backends,
    settings: Arc<Settings>,
    dialogues: Table<DialogueId, Dialogue>,
    by_subscriber: HashMap<Arc<str>, DialogueId>,
    by_public_id: HashMap<Uuid, DialogueId>,
    rate: RateLimit,
    is_stopping: bool,
    /// Drained by the driver after each input, which is its bound.
    records: VecDeque<Record>,
    rng: StdRng,
}

impl Bridge {
    pub fn new(settings: Settings, legs: Legs, backends: Backends, seed: &mut impl Rng) -> Self {
        Self {
            legs,
            backends,
            settings: Arc::new(settings),
            dialogues: Table::default(),
            by_subscriber: HashMap::new(),
            by_public_id: HashMap::new(),
            rate: RateLimit::default(),
            is_stopping: false,
            records: VecDeque::new(),
            rng: StdRng::from_rng(seed),
        }
    }

    /// Passes turns between the legs until neither has anything more to say.
    pub fn settle(&mut self, now: Instant) {
        loop {
            match self.backends.poll(now) {
                Some(Said::Turn(id, turn)) => self.application_said(now, id, turn),
                Some(Said::Patience(id, patience)) => self.allow_subscriber(now, id, patience),
                Some(Said::Push(push)) => {
                    self.push(now, push.origin, &push.to, push.screens, Application::Backend(push.leg));
                }
                Some(Said::Enquiry(enquiry)) => self.answer_enquiry(now, &enquiry),
                None => match self.legs.poll_event(now) {
                    Some(LegEvent::Dialled(invite, subscriber, dial)) => {
                        self.dialled(now, &invite, &subscriber, dial)
                    }
                    Some(LegEvent::Heard(id, heard)) => self.subscriber_said(now, id, heard),
                    Some(LegEvent::DataOff(subscribers)) => {
                        subscribers.iter().for_each(|off| self.data_went_off(now, off))
                    }
                    None => return,
                },
            }
        }
    }

    fn application_said(&mut self, now: Instant, id: DialogueId, turn: FromApplication) {
        let Some(dialogue) = self.dialogues.get(id) else { return };
        match (turn, &dialogue.initiative) {
            (FromApplication::Failed { failure, reason }, _) => {
                self.finish(now, id, Cause::BackendFailed(failure, reason))
            }
            (FromApplication::Unavailable(reason), _) => self.fail_over(now, id, reason),
            (FromApplication::InputTooLong, _) => self.finish(now, id, Cause::InputTooLong),
            (FromApplication::Show(screen), Initiative::User(_)) => self.show_to_dialler(now, id, screen),
            (FromApplication::Final(text), Initiative::User(_)) => self.conclude_dialled(now, id, text),
            (FromApplication::Released, Initiative::User(_)) => self.finish(now, id, Cause::BackendReleased),
            (FromApplication::Show(screen), Initiative::Network(_)) => self.show_pushed(now, id, screen),
            (FromApplication::Final(text), Initiative::Network(_)) => {
                self.conclude_pushed(now, id, Some(text))
            }
            (FromApplication::Released, Initiative::Network(_)) => self.conclude_pushed(now, id, None),
        }
    }

    fn subscriber_said(&mut self, now: Instant, id: DialogueId, heard: Heard) {
        match heard {
            Heard::Answer(text) => self.pass_answer(now, id, text),
            Heard::Acknowledged => self.tell_application(now, id, FromSubscriber::Acknowledged),
            Heard::Error(failure) => self.finish(now, id, Cause::Rejected(failure)),
            Heard::HungUp => self.finish(now, id, Cause::HungUp),
            Heard::Lost(how) => self.finish(now, id, Cause::Lost(how)),
        }
    }

    fn tell_application(&mut self, now: Instant, id: DialogueId, turn: FromSubscriber) {
        self.await_turn(now, id, Party::Application);
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let ending = match &mut dialogue.application {
            Application::Backend(leg) => {
                self.backends.tell(now, id, leg, turn);
                None
            }
            Application::Caller(caller) => caller.tell(dialogue.record.id, turn),
        };
        match ending {
            Some(cause) => self.finish(now, id, cause),
            None => self.advance_pushed(now, id),
        }
    }

    fn await_turn(&mut self, now: Instant, id: DialogueId, party: Party) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let timers = self.settings.timers;
        let patience = if party == Party::Subscriber { timers.user } else { timers.backend };
        dialogue.awaiting = party;
        let deadline = (now + patience).min(dialogue.started + timers.dialogue);
        self.dialogues.set_deadline(id, deadline);
    }

    fn allow_subscriber(&mut self, now: Instant, id: DialogueId, patience: Duration) {
        if let Some(Dialogue { awaiting: Party::Subscriber, started, .. }) = self.dialogues.get(id) {
            self.dialogues.set_deadline(id, (now + patience).min(*started + self.settings.timers.dialogue));
        }
    }

    /// In place of the user timer, for the screen that the subscriber has now.
    pub fn set_patience(&mut self, now: Instant, id: Uuid, patience: Duration) {
        self.by_public_id
            .get(&id)
            .copied()
            .into_iter()
            .for_each(|id| self.allow_subscriber(now, id, patience));
    }

    fn admit(&mut self, now: Instant) -> bool {
        let limits = self.settings.limits;
        !self.is_stopping && self.dialogues.len() < limits.dialogues && self.rate.admit(now, limits.rate)
    }

    fn why_not_admitted(&self) -> Cause {
        if self.is_stopping { Cause::Shutdown } else { Cause::Overloaded }
    }

    fn key(&self, now: Instant, subscriber: &Subscriber, record: &Record) -> Arc<str> {
        let key = self.legs.registrar.key(now, subscriber);
        if *key == *record.subscriber { record.subscriber.clone() } else { key.into() }
    }

    fn open_record(&mut self, now: Instant, direction: Direction, subscriber: &Subscriber) -> Record {
        Record::open(
            self.legs.registrar.clock.micros_at(now),
            direction,
            subscriber.name().into(),
            &mut self.rng,
        )
    }

    /// Makes a dialogue that has just been inserted findable, and starts its timer.
    fn enter(&mut self, now: Instant, id: DialogueId) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        self.legs.agent.icid(dialogue.session).clone_into(&mut dialogue.record.icid);
        self.by_subscriber.insert(dialogue.key.clone(), id);
        self.by_public_id.insert(dialogue.record.id, id);
        dialogue.record.backend.iter().for_each(|name| self.backends.enter(now, name));
        let awaiting = dialogue.awaiting;
        self.await_turn(now, id, awaiting);
    }

    /// Releases both legs and writes the record. For a dialogue that has ended it does nothing,
    /// which is what drops a late reply.
    fn finish(&mut self, now: Instant, id: DialogueId, mut cause: Cause) {
        let Some(Dialogue { mut record, key, started, session, application, initiative, .. }) =
            self.dialogues.remove(id)
        else {
            return;
        };
        self.by_subscriber.remove(&key);
        self.by_public_id.remove(&record.id);
        record.backend.iter().for_each(|name| self.backends.leave(name));
        let was_answered = self.legs.agent.remote_target(session).is_some();
        let farewell = match initiative {
            Initiative::User(Dialler { mut notices, pages, .. }) => {
                cause = match cause {
                    // The application has done all that it does, whether or not its last pages are read.
                    _ if pages.is_some_and(|pages| pages.is_final) => Cause::Completed(Default::default()),
                    cause => notices.conclude(cause),
                };
                let sign = match cause {
                    Cause::Unavailable(_) => Some(Sign::Unreachable),
                    Cause::BackendFailed(..) | Cause::BackendTimeout => Some(Sign::Faulty),
                    _ => None,
                };
                record.backend.iter().zip(sign).for_each(|(name, sign)| self.backends.note(now, name, sign));
                record.steps += u32::from(matches!(cause, Cause::Completed(_)));
                notices.above_farewell(cause.for_dialler(&self.settings.texts))
            }
            Initiative::Network(pushed) => {
                cause = cause.for_push(was_answered);
                self.pushed_farewell(now, &pushed, session)
            }
        };
        self.legs.release(now, session, farewell);
        record.duration_ms = now.duration_since(started).as_millis() as i64;
        self.release_application(now, id, application, record, &cause);
    }

    fn release_application(
        &mut self,
        now: Instant,
        id: DialogueId,
        application: Application,
        record: Record,
        cause: &Cause,
    ) {
        match application {
            Application::Backend(leg) => {
                self.backends.release(now, id, leg, cause.for_application(), cause.outcome())
            }
            Application::Caller(caller) => caller.fail(record.id, cause),
        }
        self.write_record(record, cause);
    }

    fn write_record(&mut self, record: Record, cause: &Cause) {
        let record = Record { outcome: cause.outcome().into(), detail: cause.detail(), ..record };
        record.log(cause.is_fault());
        self.records.push_back(record);
    }

    pub fn poll_record(&mut self) -> Option<Record> {
        self.records.pop_front()
    }

    pub fn open_count(&self) -> usize {
        self.dialogues.len()
    }

    /// Each open dialogue's record so far, and whose turn it is.
    pub fn open_dialogues(&self) -> impl Iterator<Item = (&Record, Party)> {
        self.dialogues.iter().map(|(_, dialogue)| (&dialogue.record, dialogue.awaiting))
    }

    pub fn open_dialogue(&self, id: Uuid) -> Option<(&Record, Party)> {
        self.dialogues.get(*self.by_public_id.get(&id)?).map(|dialogue| (&dialogue.record, dialogue.awaiting))
    }

    /// Ends a dialogue from outside. False if it is not open.
    pub fn release(&mut self, now: Instant, id: Uuid) -> bool {
        let Some(&id) = self.by_public_id.get(&id) else { return false };
        match self.dialogues.get(id).map(|dialogue| (&dialogue.application, dialogue.awaiting)) {
            // This is how a caller closes a dialogue that it kept open.
            Some((Application::Caller(_), Party::Application)) => {
                self.finish(now, id, Cause::Completed(Default::default()))
            }
            _ => self.finish(now, id, Cause::Cancelled),
        }
        true
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.legs.handle_timeout(now);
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
        earliest([self.legs.next_deadline(), self.backends.next_deadline(), self.dialogues.next_deadline()])
    }

    /// Releases every dialogue, and admits no more.
    pub fn stop(&mut self, now: Instant) {
        self.is_stopping = true;
        let open: Vec<DialogueId> = self.dialogues.iter().map(|(id, _)| id).collect();
        open.into_iter().for_each(|id| self.finish(now, id, Cause::Shutdown));
    }

    /// Zero when nothing but registrations is remembered.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.dialogues.len()
            + self.by_subscriber.len()
            + self.by_public_id.len()
            + self.legs.agent.footprint()
            + self.backends.footprint()
    }
}
