//! Joins the subscriber's leg to the application's. It alone owns routing, the dialogue's timers,
//! and the one path by which a dialogue ends: [`Bridge::finish`].

mod admission;
mod caller;
mod cause;
mod ending;
mod journal;
mod network_initiated;
mod notices;
mod pages;
mod record;
mod route;
mod settings;
mod statistics;
mod user_initiated;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use uuid::Uuid;

use self::admission::Admission;
use self::caller::Caller;
pub use self::caller::{Failed, Message, Outcome, Reply};
pub use self::cause::Cause;
use self::journal::{Arrow, Journal, Words};
use self::network_initiated::Pushed;
pub use self::record::{Direction, LOGS_NUMBERS, Record};
pub use self::route::{Pattern, Route, WhenDown};
pub use self::settings::{Limits, Settings, Texts, Timers};
pub use self::statistics::{BUCKETS, Histogram, Statistics};
use self::user_initiated::Dialler;
use crate::backend::{self, Backends, Said};
use crate::sip::SessionId;
use crate::ussd::typed::Typed;
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Subscriber};
use crate::ussi::registration::Binding;
use crate::ussi::{Heard, LegEvent, Legs};
use crate::util::index::Index;
use crate::util::table::{Table, earliest};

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
    /// As they were when it began.
    settings: Arc<Settings>,
    route: Arc<str>,
    typed: Typed,
    awaiting: Party,
    /// When the present turn began, and when the subscriber last took theirs.
    turn_at: Instant,
    heard_at: Instant,
    session: SessionId,
    application: Application,
    initiative: Initiative,
}

impl Dialogue {
    fn new(
        now: Instant,
        record: Record,
        (key, route, settings): (Arc<str>, Arc<str>, Arc<Settings>),
        (session, application): (SessionId, Application),
        initiative: Initiative,
    ) -> Self {
        let awaiting =
            if matches!(initiative, Initiative::User(_)) { Party::Application } else { Party::Subscriber };
        let (started, turn_at, heard_at, typed) = (now, now, now, Typed::default());
        Self {
            record,
            key,
            started,
            settings,
            route,
            typed,
            awaiting,
            turn_at,
            heard_at,
            session,
            application,
            initiative,
        }
    }
}

/// The whole server without its sockets. Inputs go to `legs` and `backends`, then [`Self::settle`]
/// runs, and then their outputs are taken.
pub struct Bridge {
    pub legs: Legs,
    pub backends: Backends,
    settings: Arc<Settings>,
    dialogues: Table<DialogueId, Dialogue>,
    by_subscriber: Index<Arc<str>, DialogueId>,
    by_public_id: Index<Uuid, DialogueId>,
    pub admission: Admission,
    pub statistics: Statistics,
    journal: Journal,
    /// The last 32 bits of each identifier, by which other servers know our dialogues.
    pub node_tag: Option<u32>,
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
            by_subscriber: Index::default(),
            by_public_id: Index::default(),
            admission: Admission::default(),
            statistics: Statistics::default(),
            journal: Journal(None),
            node_tag: None,
            records: VecDeque::new(),
            rng: StdRng::from_rng(seed),
        }
    }

    /// For dialogues that begin from now on.
    pub fn configure(&mut self, settings: Settings) {
        self.settings = Arc::new(settings);
    }

    /// Room for as many dialogues as are allowed.
    pub fn reserve(&mut self) {
        self.dialogues.reserve(self.settings.limits.dialogues);
        self.legs.agent.reserve(self.settings.limits.dialogues);
    }

    pub fn timers(&self) -> Timers {
        self.settings.timers
    }

    pub fn keep_journal(&mut self) {
        self.journal = Journal(Some(VecDeque::new()));
    }

    /// Takes in bindings from the store, which may be another server's news.
    pub fn restore(&mut self, now: Instant, bindings: Vec<Binding>) {
        for subscriber in self.legs.registrar.restore(now, bindings) {
            self.data_went_off(now, &subscriber);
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
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let (title, words) = match &turn {
            FromApplication::Show(screen) if screen.kind == crate::ussd::ScreenKind::Request => {
                ("prompt", Words::Shown(&screen.text.string))
            }
            FromApplication::Show(screen) => ("notification", Words::Shown(&screen.text.string)),
            FromApplication::Final(text) => ("final text", Words::Shown(&text.string)),
            FromApplication::Failed { reason, .. }
            | FromApplication::Declined { reason, .. }
            | FromApplication::Unavailable(reason)
            | FromApplication::Unaddressable(reason) => ("failure", Words::Shown(reason)),
            FromApplication::InputTooLong => ("input too long", Words::None),
            FromApplication::Released => ("release", Words::None),
        };
        self.journal.add(now, dialogue, Arrow::FromApplication, title, words);
        if let Some(name) =
            dialogue.record.backend.as_ref().filter(|_| dialogue.awaiting == Party::Application)
        {
            self.statistics.backends.entry(name.clone()).or_default().observe(now - dialogue.turn_at);
        }
        match (turn, &dialogue.initiative) {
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
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let (title, words) = match &heard {
            Heard::Answer(text) => ("INFO", Words::Typed(&text.string)),
            Heard::Acknowledged => ("INFO, acknowledged", Words::None),
            Heard::Error(failure) => ("error-code", Words::Shown(failure.meaning())),
            Heard::HungUp => ("BYE", Words::None),
            Heard::Lost(_) => ("SIP failure", Words::None),
        };
        self.journal.add(now, dialogue, Arrow::FromHandset, title, words);
        dialogue.heard_at = now;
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
        match &turn {
            FromSubscriber::Answer(text) => {
                self.journal.add(now, dialogue, Arrow::ToApplication, "answer", Words::Typed(&text.string))
            }
            _ => self.journal.add(now, dialogue, Arrow::ToApplication, "acknowledged", Words::None),
        }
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
        let timers = dialogue.settings.timers;
        let patience = if party == Party::Subscriber { timers.user } else { timers.backend };
        (dialogue.awaiting, dialogue.turn_at) = (party, now);
        let deadline = (now + patience).min(dialogue.started + timers.dialogue);
        self.dialogues.set_deadline(id, deadline);
    }

    fn allow_subscriber(&mut self, now: Instant, id: DialogueId, patience: Duration) {
        if let Some(Dialogue { awaiting: Party::Subscriber, started, settings, .. }) = self.dialogues.get(id)
        {
            self.dialogues.set_deadline(id, (now + patience).min(*started + settings.timers.dialogue));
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

    fn admit(&mut self, now: Instant, key: &Arc<str>) -> Result<(), Cause> {
        self.admission.admit(now, self.settings.limits, self.dialogues.len(), key)
    }

    fn key(&self, now: Instant, subscriber: &Subscriber, record: &Record) -> Arc<str> {
        let key = self.legs.registrar.key(now, subscriber);
        if *key == *record.subscriber { record.subscriber.clone() } else { key.into() }
    }

    fn open_record(&mut self, now: Instant, direction: Direction, subscriber: &Subscriber) -> Record {
        if subscriber.is_number_inferred {
            self.legs.registrar.note_inferred_number();
        }
        let record = Record::open(
            self.legs.registrar.clock.micros_at(now),
            direction,
            subscriber.name().into(),
            &mut self.rng,
        );
        let tagged = |tag| Uuid::from_u128(record.id.as_u128() >> 32 << 32 | u128::from(tag));
        Record { id: self.node_tag.map_or(record.id, tagged), ..record }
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
                Some(dialogue) if now >= dialogue.started + dialogue.settings.timers.dialogue => {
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
        self.admission.is_stopping = true;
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
