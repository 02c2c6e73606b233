//! The bridge's state, and the calls by which its driver runs it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use uuid::Uuid;

use super::admission::Admission;
use super::dialogue::{ApplicationLeg, Dialogue, Party};
use super::journal::Journal;
use super::settings::DialogueSettings;
use super::{Cause, Direction, Record, Settings, Statistics, Timers};
use crate::access::{AccessEvent, AccessNetwork};
use crate::backend::{BackendEvent, Backends};
use crate::ussd::{DialogueId, Subscriber};
use crate::util::clock::Clock;
use crate::util::index::Index;
use crate::util::table::{Table, earliest};

/// The whole server without its sockets.
///
/// The driver passes each input to `access` or `backends`, calls [`Self::settle`], and then takes their
/// outputs and the records.
pub struct Bridge<A: AccessNetwork> {
    pub access: A,
    pub backends: Backends,
    pub admission: Admission,
    pub statistics: Statistics,
    /// Gives records their time of day.
    pub clock: Clock,
    /// The last 32 bits of each record's identifier, if several servers share the database. It lets a peer
    /// tell which server holds a dialogue.
    pub server_tag: Option<u32>,
    pub(super) settings: Arc<Settings>,
    /// The part of `settings` that each new dialogue keeps.
    pub(super) dialogue_settings: Arc<DialogueSettings>,
    pub(super) dialogues: Table<DialogueId, Dialogue<A::Leg>>,
    pub(super) by_subscriber: Index<Arc<str>, DialogueId>,
    pub(super) by_record_id: Index<Uuid, DialogueId>,
    pub(super) journal: Journal,
    /// Records that wait for the driver. The driver takes them after each batch of input, which bounds the
    /// queue.
    pub(super) records: VecDeque<Record>,
    rng: StdRng,
}

impl<A: AccessNetwork> Bridge<A> {
    pub fn new(settings: Settings, access: A, backends: Backends, clock: Clock, seed: &mut impl Rng) -> Self {
        Self {
            access,
            backends,
            admission: Admission::default(),
            statistics: Statistics::default(),
            clock,
            server_tag: None,
            dialogue_settings: settings.for_dialogues(),
            settings: Arc::new(settings),
            dialogues: Table::default(),
            by_subscriber: Index::default(),
            by_record_id: Index::default(),
            journal: Journal::off(),
            records: VecDeque::new(),
            rng: StdRng::from_rng(seed),
        }
    }

    /// Takes new settings, which apply to the dialogues that begin from now on.
    pub fn configure(&mut self, settings: Settings) {
        self.dialogue_settings = settings.for_dialogues();
        self.settings = Arc::new(settings);
    }

    /// Allocates room for `limits.dialogues`, so that no table has to grow under load.
    pub fn reserve(&mut self) {
        self.dialogues.reserve(self.settings.limits.dialogues);
        self.access.reserve(self.settings.limits.dialogues);
    }

    pub fn timers(&self) -> Timers {
        self.settings.timers
    }

    /// Starts keeping the latest steps of dialogues for the console.
    pub fn keep_journal(&mut self) {
        self.journal = Journal::on();
    }

    /// Passes turns between the legs until neither side has anything more to report.
    pub fn settle(&mut self, now: Instant) {
        loop {
            if let Some(event) = self.backends.poll_event(now) {
                self.handle_backend_event(now, event);
            } else if let Some(event) = self.access.poll_event(now) {
                self.handle_access_event(now, event);
            } else {
                return;
            }
        }
    }

    fn handle_backend_event(&mut self, now: Instant, event: BackendEvent) {
        match event {
            BackendEvent::Turn(id, turn) => self.handle_application_turn(now, id, turn),
            BackendEvent::UserTimeout(id, timeout) => self.restart_user_timer(now, id, timeout),
            BackendEvent::Push(push) => {
                self.push(now, push.origin, &push.to, push.screens, ApplicationLeg::Backend(push.leg));
            }
            BackendEvent::Enquiry(enquiry) => self.answer_enquiry(now, &enquiry),
        }
    }

    fn handle_access_event(&mut self, now: Instant, event: AccessEvent<A::Request>) {
        match event {
            AccessEvent::Dialled { request, subscriber, correlation, text } => {
                self.handle_dial(now, request, &subscriber, correlation, &text);
            }
            AccessEvent::Invalid { subscriber, correlation, reason } => {
                self.record_invalid(now, &subscriber, correlation, reason);
            }
            AccessEvent::Leg(id, event) => self.handle_subscriber_turn(now, id, event),
            AccessEvent::DataOff(subscribers) => {
                for subscriber in &subscribers {
                    self.handle_data_off(now, subscriber);
                }
            }
        }
    }

    /// Runs every timer that is due, on both legs and in the dialogues.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.access.handle_timeout(now);
        self.backends.handle_timeout(now);
        self.settle(now);
        while let Some(id) = self.dialogues.pop_due(now) {
            let Some(dialogue) = self.dialogues.get(id) else { continue };
            let cause = match dialogue.awaiting {
                _ if now >= dialogue.expires_at() => Cause::DialogueTimeout,
                Party::Subscriber => Cause::UserTimeout,
                Party::Application => Cause::BackendTimeout,
            };
            self.finish(now, id, cause);
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.access.next_deadline(), self.backends.next_deadline(), self.dialogues.next_deadline()])
    }

    /// Takes the next record of a dialogue that has ended or was refused.
    pub fn poll_record(&mut self) -> Option<Record> {
        self.records.pop_front()
    }

    pub fn open_count(&self) -> usize {
        self.dialogues.len()
    }

    /// Releases every dialogue, and admits no more.
    pub fn stop(&mut self, now: Instant) {
        self.admission.is_stopping = true;
        let open: Vec<DialogueId> = self.dialogues.iter().map(|(id, _)| id).collect();
        for id in open {
            self.finish(now, id, Cause::Shutdown);
        }
    }

    /// Checks the limits for a new dialogue with the subscriber whose key this is.
    pub(super) fn admit(&mut self, now: Instant, subscriber_key: &Arc<str>) -> Result<(), Cause> {
        self.admission.admit(now, self.settings.limits, self.dialogues.len(), subscriber_key)
    }

    /// The subscriber's key in `by_subscriber`. It shares the record's string where the two are equal.
    pub(super) fn subscriber_key(&self, now: Instant, subscriber: &Subscriber, record: &Record) -> Arc<str> {
        let key = self.access.subscriber_key(now, subscriber);
        if *key == *record.subscriber { record.subscriber.clone() } else { key.into() }
    }

    /// Begins the record of a dialogue that starts now.
    pub(super) fn open_record(
        &mut self,
        now: Instant,
        direction: Direction,
        subscriber: &Subscriber,
    ) -> Record {
        if subscriber.is_number_inferred {
            self.access.note_inferred_number();
        }
        let mut record =
            Record::open(self.clock.micros_at(now), direction, subscriber.name().into(), &mut self.rng);
        if let Some(tag) = self.server_tag {
            record.id = Uuid::from_u128(record.id.as_u128() >> 32 << 32 | u128::from(tag));
        }
        record
    }

    /// Indexes a dialogue that has just been inserted, counts it towards its back end, and starts its timer.
    pub(super) fn activate(&mut self, now: Instant, id: DialogueId) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        self.access.icid(dialogue.subscriber_leg).clone_into(&mut dialogue.record.icid);
        self.by_subscriber.insert(dialogue.subscriber_key.clone(), id);
        self.by_record_id.insert(dialogue.record.id, id);
        if let Some(name) = dialogue.backend_name() {
            self.backends.add_dialogue(now, name);
        }
        let awaiting = dialogue.awaiting;
        self.await_turn(now, id, awaiting);
    }

    /// Gives the turn to `party`, and starts that party's timer.
    pub(super) fn await_turn(&mut self, now: Instant, id: DialogueId, party: Party) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        let timeout = match party {
            Party::Subscriber => dialogue.settings.timers.user,
            Party::Application => dialogue.settings.timers.backend,
        };
        dialogue.awaiting = party;
        dialogue.times.turn_started = now;
        let deadline = dialogue.turn_deadline(now, timeout);
        self.dialogues.set_deadline(id, deadline);
    }

    /// Gives the subscriber `timeout` from now to reply. It does nothing if it is the application's turn.
    pub(super) fn restart_user_timer(&mut self, now: Instant, id: DialogueId, timeout: Duration) {
        if let Some(dialogue @ Dialogue { awaiting: Party::Subscriber, .. }) = self.dialogues.get(id) {
            self.dialogues.set_deadline(id, dialogue.turn_deadline(now, timeout));
        }
    }

    /// How many entries the bridge and the back ends hold. Tests expect zero once every dialogue has ended.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.dialogues.len() + self.by_subscriber.len() + self.by_record_id.len() + self.backends.footprint()
    }
}
