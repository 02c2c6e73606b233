//! The MAP service provider, which runs TCAP dialogues over SCCP and the M3UA links (Q.774, TS 29.002
//! clause 15).
//!
//! The provider's user, such as a back end or the 2G and 3G network, deals only in MAP components. The provider keeps
//! the transaction IDs, the addresses and the invoke timers, and itself answers whatever is malformed or
//! belongs to no dialogue.
//!
//! ```text
//! user ── begin, send_continue, end, abort, refuse ──► outbound ──► links
//! user ◄── poll_event ── inbound ◄── handle_message ─────────────── links
//! ```

mod contents;
mod dialogue;
mod event;
mod inbound;
mod outbound;
mod saved_abort;

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use self::dialogue::{Dialogue, PendingInvoke};
pub use self::dialogue::{RemoteAddress, TransactionId};
pub use self::event::{Ending, Event, Opening, Undelivered};
pub use self::saved_abort::SavedAbort;
use super::m3ua::{Destination, Network, Role, Route};
use super::sccp::{self, Address, Reassembler};
use super::subsystems::{Subsystem, Subsystems};
use super::{GlobalTitle, GlobalTitleFormat, PointCode, Settings, tcap};
use crate::util::index::Index;
use crate::util::table::earliest;

/// All the MAP dialogues of one signalling point. `T` is the data that the user keeps with each dialogue.
pub struct Provider<T> {
    /// The M3UA links and their routes.
    pub network: Network,
    /// Whether a remote node may begin a dialogue in phase 1, which can only bring a dial string.
    pub takes_dial_strings: bool,
    /// The subsystems that we serve besides our own and those of the HLR, the VLR and the MSC.
    pub other_subsystems: Vec<u8>,
    point_code: PointCode,
    global_title: Option<GlobalTitle>,
    title_format: GlobalTitleFormat,
    /// The called party address of the latest incoming message. It serves as our own address when we have
    /// no global title, and is `None` when we have one.
    last_called: Option<Address>,
    /// Our own subsystem number.
    ssn: u8,
    role: Role,
    /// Which remote subsystems are out of service.
    subsystems: Subsystems,
    reassembler: Reassembler,
    dialogues: Index<TransactionId, Dialogue<T>>,
    /// The dialogues that have ended and are still watched, by the remote transaction ID. A TC-END that comes
    /// back undelivered has no other ID.
    watched: Index<tcap::TransactionId, TransactionId>,
    /// The deadline of each dialogue's pending invoke, earliest first.
    invoke_timers: BTreeSet<(Instant, TransactionId)>,
    events: VecDeque<Event<T>>,
    /// An immediate deadline, set when `handle_unsent` may have queued an event. It wakes the user, who
    /// would otherwise not poll until the next message arrives.
    wake_at: Option<Instant>,
    rng: StdRng,
}

impl<T> Provider<T> {
    pub fn new(settings: &Settings, role: Role, seed: &mut impl Rng) -> Self {
        Self {
            network: Network::new(settings, role),
            takes_dial_strings: false,
            other_subsystems: Vec::new(),
            point_code: settings.point_code,
            global_title: settings.global_title.clone(),
            title_format: settings.title_format,
            last_called: None,
            subsystems: Subsystems::default(),
            wake_at: None,
            ssn: settings.ssn,
            role,
            reassembler: Reassembler::default(),
            dialogues: Index::default(),
            watched: Index::default(),
            invoke_timers: BTreeSet::new(),
            events: VecDeque::new(),
            rng: StdRng::from_rng(seed),
        }
    }

    /// Chooses the route for a new dialogue, avoiding points at which the subsystem `ssn` is out of service.
    fn route_for_new(&self, now: Instant, destination: Destination, ssn: u8, sls: u8) -> Option<Route> {
        let is_allowed = |point| self.subsystems.allows(now, Subsystem { point, ssn });
        self.network.route_for_new_dialogue(now, destination, sls, is_allowed)
    }

    /// Whether a new dialogue can be sent now to the subsystem `ssn` at `destination`.
    pub fn reaches(&self, now: Instant, destination: Destination, ssn: u8) -> bool {
        self.route_for_new(now, destination, ssn, 0).is_some()
    }

    /// Returns the user's data for a dialogue.
    pub fn data(&mut self, id: TransactionId) -> Option<&mut T> {
        self.dialogues.get_mut(&id)?.data.as_mut()
    }

    /// Chooses our calling party address for messages to `remote`. It has our global title if we have one
    /// and `remote` is also routed on a title.
    fn local_address(&self, remote: &Address, ssn: u8) -> Address {
        match self.global_title.as_ref().filter(|_| !remote.route_on_ssn) {
            Some(title) => sccp::global_title_address(title.digits(), ssn, self.title_format),
            None => {
                self.last_called.clone().unwrap_or_else(|| sccp::point_code_address(self.point_code, ssn))
            }
        }
    }

    /// Stores a dialogue under a new random transaction ID.
    fn add(&mut self, dialogue: Dialogue<T>) -> TransactionId {
        let mut id = TransactionId(self.rng.next_u32());
        while self.dialogues.contains_key(&id) {
            id = TransactionId(self.rng.next_u32());
        }
        self.dialogues.insert(id, dialogue);
        id
    }

    fn remove(&mut self, id: TransactionId) -> Option<Dialogue<T>> {
        self.set_pending_invoke(id, None);
        let dialogue = self.dialogues.remove(&id)?;
        if let Some(remote) = dialogue.remote.as_ref().filter(|_| dialogue.has_ended)
            && self.watched.get(remote) == Some(&id)
        {
            self.watched.remove(remote);
        }
        Some(dialogue)
    }

    /// Replaces a dialogue's pending invoke, and with it the invoke timer.
    fn set_pending_invoke(&mut self, id: TransactionId, invoke: Option<PendingInvoke>) {
        let Some(dialogue) = self.dialogues.get_mut(&id) else { return };
        if let Some(previous) = std::mem::replace(&mut dialogue.pending_invoke, invoke) {
            self.invoke_timers.remove(&(previous.deadline, id));
        }
        if let Some(invoke) = invoke {
            self.invoke_timers.insert((invoke.deadline, id));
        }
    }

    /// Removes a dialogue without sending anything, and tells the user if the user has adopted or begun it.
    fn report_closed(&mut self, id: TransactionId, ending: Ending) {
        if let Some(data) = self.remove(id).and_then(|dialogue| dialogue.data) {
            self.events.push_back(Event::Closed(data, ending));
        }
    }

    /// Ends the dialogue of a TCAP message of ours that SCCP returned, or that no link could take.
    fn handle_undelivered(&mut self, message: &[u8], why: Undelivered) {
        let ended = || self.watched.get(&tcap::returned_dtid(message)?).copied();
        let own = tcap::returned_otid(message).and_then(|otid| TransactionId::from_wire(&otid));
        let Some(id) = own.or_else(ended) else { return };
        // A node that has answered did receive the TC-BEGIN, whichever message has come back now.
        let ending = if self.awaits_first_answer(id) {
            Ending::Undelivered(why)
        } else {
            Ending::Failed(why.to_string())
        };
        self.report_closed(id, ending);
    }

    /// Whether we began this dialogue and the remote node has not yet answered.
    fn awaits_first_answer(&self, id: TransactionId) -> bool {
        self.dialogues.get(&id).is_some_and(|dialogue| dialogue.remote.is_none())
    }

    /// Takes back an SCCP message that no link could send. [`Event::Closed`] follows for its dialogue.
    pub fn handle_unsent(&mut self, now: Instant, message: &[u8]) {
        if let Some(data) = sccp::user_data_of(message) {
            self.handle_undelivered(&data, Undelivered::NoRoute);
            self.wake_at = Some(now);
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.wake_at = None;
        for unsent in self.network.handle_timeout(now) {
            self.handle_unsent(now, &unsent);
        }
        for Subsystem { point, ssn } in self.subsystems.poll_tests(now) {
            if let Some(test) = sccp::encode_sst(self.point_code, *point, *ssn) {
                self.network.send(now, Destination::Exactly(*point), 0, test);
            }
        }
        self.network.dropped += self.reassembler.handle_timeout(now);
        while let Some(&(_, id)) = self.invoke_timers.first().filter(|(deadline, _)| *deadline <= now) {
            if let Some(data) = self.abort(now, id) {
                let ending = Ending::Failed("the invoke timer ran out".to_owned());
                self.events.push_back(Event::Closed(data, ending));
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let invoke = self.invoke_timers.first().map(|(deadline, _)| *deadline);
        earliest([
            self.network.next_deadline(),
            self.reassembler.next_deadline(),
            self.subsystems.next_deadline(),
            self.wake_at,
            invoke,
        ])
    }

    pub fn poll_event(&mut self) -> Option<Event<T>> {
        self.events.pop_front()
    }

    /// Counts the dialogues and timers, so that a test can see that none is left behind.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.dialogues.len() + self.watched.len() + self.invoke_timers.len()
    }
}
