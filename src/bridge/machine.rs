//! The bridge's state, and the calls by which its driver runs it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use uuid::Uuid;

use super::admission::Admission;
use super::checkpoint::{Checkpointing, Recovery};
use super::dialogue::{ApplicationLeg, Closing, Dialogue, NewPush, Party};
use super::journal::Journal;
use super::receipt::LateFinals;
use super::settings::DialogueSettings;
use super::{Cause, Direction, Record, Settings, Statistics, Timers};
use crate::access::AccessEvent;
use crate::backend::{BackendEvent, Backends};
use crate::checkpoint::Recovered;
use crate::networks::{Networks, Request};
use crate::ussd::{Access, DialogueId, Subscriber};
use crate::util::clock::Clock;
use crate::util::index::Index;
use crate::util::table::{Table, earliest};

/// The whole server without its sockets.
///
/// The driver passes each input to `networks` or `backends`, calls [`Self::settle`], and then takes their
/// outputs, the records and the changes to the checkpoints.
pub struct Bridge {
    pub networks: Networks,
    pub backends: Backends,
    pub admission: Admission,
    pub statistics: Statistics,
    pub checkpointing: Checkpointing,
    /// Gives records their time of day.
    pub clock: Clock,
    /// The last 32 bits of each record's identifier, if several servers share the database. It lets a peer
    /// tell which server holds a dialogue.
    pub server_tag: Option<u32>,
    pub(super) settings: Arc<Settings>,
    /// The part of `settings` that each new dialogue keeps.
    pub(super) dialogue_settings: Arc<DialogueSettings>,
    pub(super) dialogues: Table<DialogueId, Dialogue>,
    pub(super) by_subscriber: Index<Arc<str>, DialogueId>,
    pub(super) by_record_id: Index<Uuid, DialogueId>,
    /// The dialogues whose records wait for their releases to be confirmed.
    pub(super) closing: Index<DialogueId, Closing>,
    /// When each of those waits runs out, earliest first. The oldest entry's dialogue is always still closing.
    pub(super) closing_deadlines: VecDeque<(Instant, DialogueId)>,
    pub(super) late: LateFinals,
    recovery: Option<Box<Recovery>>,
    pub(super) journal: Journal,
    /// Records that wait for the driver. The driver takes them after each batch of input, which bounds the
    /// queue.
    pub(super) records: VecDeque<Record>,
    rng: StdRng,
}

impl Bridge {
    pub fn new(
        settings: Settings,
        networks: Networks,
        backends: Backends,
        clock: Clock,
        seed: &mut impl Rng,
    ) -> Self {
        Self {
            networks,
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
            checkpointing: Checkpointing::default(),
            closing: Index::default(),
            closing_deadlines: VecDeque::new(),
            late: LateFinals::default(),
            recovery: None,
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
        self.networks.reserve(self.settings.limits.dialogues);
    }

    pub fn has_routes(&self) -> bool {
        !self.settings.routes.is_empty()
    }

    pub fn timers(&self) -> Timers {
        self.settings.timers
    }

    /// Starts keeping the latest steps of dialogues for the console.
    pub fn keep_journal(&mut self) {
        self.journal = Journal::on();
    }

    /// Takes the checkpoints that a server which died has left, and starts to finish their dialogues.
    pub fn begin_recovery(&mut self, now: Instant, recovered: Recovered) {
        self.recovery = Some(Box::new(Recovery::new(now, recovered)));
    }

    /// Lets the turns go on that waited for the checkpoints up to `revision`, which are now on the disk.
    pub fn handle_checkpoints_written(&mut self, now: Instant, revision: u64) {
        while let Some(turn) = self.take_held(now, revision) {
            self.handle_subscriber_turn(now, turn.dialogue, turn.event);
        }
    }

    /// Passes turns between the legs until neither side has anything more to report.
    pub fn settle(&mut self, now: Instant) {
        loop {
            if let Some(event) = self.backends.poll_event(now) {
                self.handle_backend_event(now, event);
            } else if let Some(event) = self.networks.poll_event(now) {
                self.handle_access_event(now, event);
            } else if !self.networks.flush(now, &mut self.backends) {
                return;
            }
        }
    }

    fn handle_backend_event(&mut self, now: Instant, event: BackendEvent) {
        match event {
            BackendEvent::Turn(id, turn) => self.handle_application_turn(now, id, turn),
            BackendEvent::UserTimeout(id, timeout) => self.restart_user_timer(now, id, timeout),
            BackendEvent::Evidence(id, evidence) => self.handle_evidence(id, evidence),
            BackendEvent::Push(push) => {
                let application = ApplicationLeg::Backend(push.leg);
                let new = NewPush::new(push.origin, &push.to, push.screens, application);
                self.push(now, NewPush { required_access: push.required_access, ..new });
            }
            BackendEvent::Enquiry(enquiry) => self.answer_enquiry(now, &enquiry),
            BackendEvent::Indication(indication) => {
                self.networks.handle_indication(now, &mut self.backends, indication)
            }
        }
    }

    fn handle_access_event(&mut self, now: Instant, event: AccessEvent<Request>) {
        match event {
            AccessEvent::Dialled { request, subscriber, correlation, text } => {
                self.handle_dial(now, request, &subscriber, correlation, &text);
            }
            AccessEvent::Invalid { access, subscriber, correlation, reason } => {
                self.record_invalid(now, access, &subscriber, correlation, reason);
            }
            AccessEvent::Leg(id, event) => {
                if let Some(event) = self.hold(now, id, event) {
                    self.handle_subscriber_turn(now, id, event);
                }
            }
            AccessEvent::Delivered(id) => self.handle_delivered(now, id),
            AccessEvent::DeliveryInDoubt(id) => self.handle_delivery_in_doubt(id),
            AccessEvent::Released { dialogue, is_delivered } => {
                self.handle_released(now, dialogue, is_delivered)
            }
            AccessEvent::DataOff(subscribers) => {
                for subscriber in &subscribers {
                    self.handle_data_off(now, subscriber);
                }
            }
        }
    }

    /// Runs every timer that is due, on both legs and in the dialogues.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.networks.handle_timeout(now);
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
        self.handle_checkpoints_written(now, 0);
        self.save_old_dialogues(now);
        while let Some(&(_, id)) = self.closing_deadlines.front().filter(|(deadline, _)| *deadline <= now) {
            self.handle_released(now, id, false);
        }
        self.handle_late_timeout(now);
        if let Some(recovery) = self.recovery.take_if(|recovery| recovery.next_round <= now) {
            self.recovery = self.continue_recovery(now, recovery);
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([
            self.networks.next_deadline(),
            self.backends.next_deadline(),
            self.dialogues.next_deadline(),
            self.checkpoint_deadline(),
            self.closing_deadlines.front().map(|(deadline, _)| *deadline),
            self.late_deadline(),
            self.recovery.as_ref().map(|recovery| recovery.next_round),
        ])
    }

    /// Takes the next record of a dialogue that has ended or was refused.
    pub fn poll_record(&mut self) -> Option<Record> {
        self.records.pop_front()
    }

    pub fn open_count(&self) -> usize {
        self.dialogues.len()
    }

    /// Whether a drain has nothing more to wait for: no open dialogue, and no late final text.
    pub fn is_drained(&self) -> bool {
        self.dialogues.len() == 0 && self.late.awaited.len() == 0 && self.late.receipts.is_empty()
    }

    /// Releases every dialogue, and admits no more.
    pub fn stop(&mut self, now: Instant) {
        self.admission.is_stopping = true;
        self.admission.is_stopped = true;
        let open: Vec<DialogueId> = self.dialogues.iter().map(|(id, _)| id).collect();
        for id in open {
            self.finish(now, id, Cause::Shutdown);
        }
        self.give_up_late_finals(now);
        self.networks.stop(now);
    }

    /// Writes the records that still wait for their releases, as in doubt. It is the driver's last call.
    pub fn give_up_releases(&mut self, now: Instant) {
        while let Some(&(_, id)) = self.closing_deadlines.front() {
            self.handle_released(now, id, false);
        }
        self.give_up_late_finals(now);
    }

    /// Checks the limits for a new dialogue with the subscriber whose key this is.
    pub(super) fn admit(
        &mut self,
        now: Instant,
        subscriber_key: &Arc<str>,
        is_receipt: bool,
    ) -> Result<(), Cause> {
        self.admission.admit(now, self.settings.limits, self.dialogues.len(), subscriber_key, is_receipt)
    }

    /// The subscriber's key in `by_subscriber`. It shares the record's string where the two are equal.
    pub(super) fn subscriber_key(&self, now: Instant, subscriber: &Subscriber, record: &Record) -> Arc<str> {
        let key = self.networks.subscriber_key(now, subscriber);
        if *key == *record.subscriber { record.subscriber.clone() } else { key.into() }
    }

    /// Begins the record of a dialogue that starts now.
    pub(super) fn open_record(
        &mut self,
        now: Instant,
        direction: Direction,
        access: Access,
        subscriber: &Subscriber,
    ) -> Record {
        if subscriber.is_number_inferred {
            self.networks.note_inferred_number();
        }
        let mut record =
            Record::open(self.clock.micros_at(now), direction, subscriber.name().into(), &mut self.rng);
        record.access = access;
        if let Some(tag) = self.server_tag {
            record.id = Uuid::from_u128(record.id.as_u128() >> 32 << 32 | u128::from(tag));
        }
        record
    }

    /// Indexes a dialogue that has just been inserted, counts it towards its back end, and starts its timer.
    pub(super) fn activate(&mut self, now: Instant, id: DialogueId) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        self.networks.icid(dialogue.subscriber_leg).clone_into(&mut dialogue.record.icid);
        self.by_subscriber.insert(dialogue.subscriber_key.clone(), id);
        self.by_record_id.insert(dialogue.record.id, id);
        if let Some(name) = dialogue.backend_name() {
            self.backends.add_dialogue(now, name);
        }
        self.checkpointing.young.push_back((now, id));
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
        self.update_checkpoint(now, id);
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
        self.dialogues.len()
            + self.by_subscriber.len()
            + self.by_record_id.len()
            + self.closing.len()
            + self.closing_deadlines.len()
            + self.checkpointing.young.len()
            + self.checkpointing.held.len()
            + self.late.awaited.len()
            + self.late.receipts.len()
            + self.networks.cs.footprint()
            + self.backends.footprint()
    }
}
