//! TCAP dialogues that carry MAP (Q.774, TS 29.002 clause 15), over SCCP and the links.

mod contents;
mod inbound;

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tcap::{Abort, DialoguePortion, Reject, TcapMessage};

use self::contents::PartialResult;
pub use self::inbound::own_id_in;
use super::m3ua::{Destination, Network, Role, Route};
use super::map::{self, Component, Context, Open, Refusal};
use super::sccp::{self, Address, Reassembler};
use super::subsystems::{Subsystem, Subsystems};
use super::{GlobalTitle, PointCode, Settings, TitleFormat, plain_tcap};
use crate::util::index::Index;
use crate::util::table::earliest;

/// Our own, drawn at random so that a stranger cannot guess it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TransactionId(u32);

impl TransactionId {
    fn from_wire(octets: &[u8]) -> Option<Self> {
        Some(Self(u32::from_be_bytes(octets.try_into().ok()?)))
    }

    fn to_wire(self) -> tcap::TransactionId {
        self.0.to_be_bytes().to_vec().into()
    }

    /// One signalling link selection for the whole dialogue keeps its messages in order.
    fn sls(self) -> u8 {
        self.0 as u8 & 0x0f
    }
}

pub enum Event<T> {
    /// To be answered with [`Provider::adopt`] or [`Provider::refuse`].
    Opened(TransactionId, Opening),
    Continued(TransactionId, Vec<Component>),
    Closed(T, Ending),
}

pub struct Opening {
    pub peer: Peer,
    pub context: Context,
    pub open: Open,
    pub components: Vec<Component>,
}

pub enum Ending {
    /// TC-END, with what it carried.
    Ended(Vec<Component>),
    /// The peer does not speak this version, and so has done nothing. The text is for the operator.
    VersionRefused(String),
    /// The peer works, but does not serve this subscriber or input. The text is for the operator.
    Declined(String),
    /// Our TC-BEGIN did not arrive, so the peer has done nothing.
    Undelivered(Undelivered),
    /// Aborted by either side, cut off after its TC-BEGIN, or out of time.
    Failed(String),
}

/// Why a message of ours did not arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undelivered {
    #[error("no SS7 link is up, or the node is unavailable or congested")]
    NoRoute,
    /// It came back with this cause (Q.713 3.12).
    #[error("SCCP return cause {0}")]
    Returned(u8),
}

impl Undelivered {
    /// The network has no translation for this particular global title.
    pub const NO_TRANSLATION: Self = Self::Returned(1);
}

/// The other end of a dialogue.
#[derive(Clone, Debug)]
pub struct Peer {
    pub address: Address,
    pub destination: Destination,
}

#[derive(Clone)]
struct Path {
    own: Address,
    peer: Peer,
}

struct Dialogue<T> {
    data: Option<T>,
    path: Path,
    /// `None` until the peer first answers our TC-BEGIN.
    remote: Option<tcap::TransactionId>,
    /// The peer began it with this context, and our first message has yet to accept that.
    unaccepted: Option<Context>,
    /// Our invoke that awaits its result, and when its timer runs out. USSD has one at a time.
    invoke: Option<(i8, Instant)>,
    partial_result: Option<Box<PartialResult>>,
    /// For components of the peer's TC-BEGIN. They go with our first message, as only then is it accepted.
    rejects: Box<[Reject]>,
}

/// `T` is what the user keeps with each dialogue.
pub struct Provider<T> {
    pub network: Network,
    point_code: PointCode,
    global_title: Option<GlobalTitle>,
    title_format: TitleFormat,
    /// Without a title of our own, the address that we were last called by.
    last_called: Option<Address>,
    ssn: u8,
    role: Role,
    subsystems: Subsystems,
    reassembler: Reassembler,
    dialogues: Index<TransactionId, Dialogue<T>>,
    invoke_timers: BTreeSet<(Instant, TransactionId)>,
    events: VecDeque<Event<T>>,
    /// Set while there are events that no input has brought, so that they are polled for.
    wake_at: Option<Instant>,
    rng: StdRng,
}

impl<T> Provider<T> {
    pub fn new(settings: &Settings, role: Role, seed: &mut impl Rng) -> Self {
        Self {
            network: Network::new(settings, role),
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
            invoke_timers: BTreeSet::new(),
            events: VecDeque::new(),
            rng: StdRng::from_rng(seed),
        }
    }

    fn route_for_new(&self, now: Instant, destination: Destination, ssn: u8, sls: u8) -> Option<Route> {
        let is_allowed = |point| self.subsystems.allows(now, Subsystem { point, ssn });
        self.network.route_for_new(now, destination, sls, is_allowed)
    }

    /// Whether a new dialogue can go to that subsystem now.
    pub fn reaches(&self, now: Instant, destination: Destination, ssn: u8) -> bool {
        self.route_for_new(now, destination, ssn, 0).is_some()
    }

    pub fn data(&mut self, id: TransactionId) -> Option<&mut T> {
        self.dialogues.get_mut(&id)?.data.as_mut()
    }

    /// Of the same kind as the peer's, where we can.
    fn own_address(&self, peer: &Address, ssn: u8) -> Address {
        match self.global_title.as_ref().filter(|_| !peer.route_on_ssn) {
            Some(title) => sccp::titled_address(title.digits(), ssn, self.title_format),
            None => self.last_called.clone().unwrap_or_else(|| sccp::address_of_point(self.point_code, ssn)),
        }
    }

    fn add(&mut self, dialogue: Dialogue<T>) -> TransactionId {
        let mut id = TransactionId(self.rng.next_u32());
        while self.dialogues.contains_key(&id) {
            id = TransactionId(self.rng.next_u32());
        }
        self.dialogues.insert(id, dialogue);
        id
    }

    fn remove(&mut self, id: TransactionId) -> Option<Dialogue<T>> {
        self.set_invoke(id, None);
        self.dialogues.remove(&id)
    }

    fn set_invoke(&mut self, id: TransactionId, invoke: Option<(i8, Instant)>) {
        let Some(dialogue) = self.dialogues.get_mut(&id) else { return };
        if let Some((_, deadline)) = std::mem::replace(&mut dialogue.invoke, invoke) {
            self.invoke_timers.remove(&(deadline, id));
        }
        self.invoke_timers.extend(invoke.map(|(_, deadline)| (deadline, id)));
    }

    /// TC-BEGIN, in phase 1 without a `request`. If it cannot be sent, [`Event::Closed`] follows.
    pub fn begin(
        &mut self,
        now: Instant,
        peer: Peer,
        request: Option<(Context, &Open)>,
        components: &[Component],
        data: T,
    ) -> TransactionId {
        // Only a gateway MSC asks an HLR for routing information.
        let ssn = if matches!(request, None | Some((Context::Ussd, _))) { self.ssn } else { map::SSN_MSC };
        let destination = peer.destination;
        let called_ssn = sccp::ssn_of(&peer.address).unwrap_or(0);
        let mut dialogue =
            Dialogue::new(Path { own: self.own_address(&peer.address, ssn), peer }, Some(data));
        let invokes = dialogue.with_rejects(components);
        let id = self.add(dialogue);
        let dialogue_portion = request.map(|(context, open)| map::request(context, open));
        let begin =
            TcapMessage::Begin(tcap::Begin { otid: id.to_wire(), dialogue_portion, components: invokes });
        let route = self.route_for_new(now, destination, called_ssn, id.sls());
        let may_send = route.is_some() || self.network.is_changing_over(destination);
        if !(may_send && self.send_in_dialogue(now, id, &begin, components, route)) {
            self.closed(id, Ending::Undelivered(Undelivered::NoRoute));
        }
        id
    }

    pub fn adopt(&mut self, id: TransactionId, data: T) {
        if let Some(dialogue) = self.dialogues.get_mut(&id) {
            dialogue.data = Some(data);
        }
    }

    /// TC-CONTINUE. If it cannot be sent, [`Event::Closed`] follows.
    pub fn proceed(&mut self, now: Instant, id: TransactionId, components: &[Component]) {
        let Some(dialogue) = self.dialogues.get_mut(&id) else { return };
        let Some(dtid) = dialogue.remote.clone() else { return };
        let next = tcap::Continue {
            otid: id.to_wire(),
            dtid,
            dialogue_portion: dialogue.acceptance(),
            components: dialogue.with_rejects(components),
        };
        if !self.send_in_dialogue(now, id, &TcapMessage::Continue(next), components, None) {
            self.closed(id, Ending::Failed("no SS7 link leads to the node".to_owned()));
        }
    }

    /// TC-END.
    pub fn end(&mut self, now: Instant, id: TransactionId, components: &[Component]) -> Option<T> {
        self.close(now, id, |dialogue, dtid| {
            TcapMessage::End(tcap::End {
                dtid,
                dialogue_portion: dialogue.acceptance(),
                components: dialogue.with_rejects(components),
            })
        })
    }

    /// MAP-U-ABORT. Before the peer's first answer there is nobody to address it to; that answer
    /// then finds no transaction, and is aborted in its turn.
    pub fn abort(&mut self, now: Instant, id: TransactionId) -> Option<T> {
        self.close(now, id, |_, dtid| TcapMessage::Abort(Abort::u_abort(dtid, Some(map::user_abort()))))
    }

    /// MAP-REFUSE, for a dialogue that the peer has begun.
    pub fn refuse(&mut self, now: Instant, id: TransactionId) {
        self.close(now, id, |dialogue, dtid| {
            TcapMessage::Abort(Abort::u_abort(
                dtid,
                dialogue.unaccepted.map(|context| map::refuse(context, Refusal::NoReasonGiven)),
            ))
        });
    }

    fn close(
        &mut self,
        now: Instant,
        id: TransactionId,
        last: impl FnOnce(&mut Dialogue<T>, tcap::TransactionId) -> TcapMessage,
    ) -> Option<T> {
        let mut dialogue = self.remove(id)?;
        if let Some(dtid) = dialogue.remote.take() {
            let message = last(&mut dialogue, dtid);
            send(now, &mut self.network, &dialogue.path, id, &message, None);
        }
        dialogue.data
    }

    /// Sends a message, and starts the timer of its invoke. False if it cannot be sent.
    fn send_in_dialogue(
        &mut self,
        now: Instant,
        id: TransactionId,
        message: &TcapMessage,
        components: &[Component],
        route: Option<Route>,
    ) -> bool {
        for component in components {
            if let Component::Invoke { id: invoke, operation } = component {
                self.set_invoke(id, operation.timer().map(|timer| (*invoke, now + timer)));
            }
        }
        self.dialogues
            .get(&id)
            .is_some_and(|dialogue| send(now, &mut self.network, &dialogue.path, id, message, route))
    }

    fn closed(&mut self, id: TransactionId, ending: Ending) {
        if let Some(data) = self.remove(id).and_then(|dialogue| dialogue.data) {
            self.events.push_back(Event::Closed(data, ending));
        }
    }

    /// Takes back an SCCP message that was never sent. [`Event::Closed`] follows for its dialogue.
    pub fn handle_unsent(&mut self, now: Instant, message: &[u8]) {
        if let Some(tcap) = sccp::data_of(message) {
            self.undelivered(&tcap, Undelivered::NoRoute);
            self.wake_at = Some(now);
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.wake_at = None;
        for unsent in self.network.handle_timeout(now) {
            self.handle_unsent(now, &unsent);
        }
        for Subsystem { point, ssn } in self.subsystems.poll_tests(now) {
            if let Some(test) = sccp::subsystem_test(self.point_code, *point, *ssn) {
                self.network.send(now, Destination::Exactly(*point), 0, test);
            }
        }
        self.network.dropped += self.reassembler.handle_timeout(now);
        while let Some(&(_, id)) = self.invoke_timers.first().filter(|(deadline, _)| *deadline <= now) {
            let data = self.abort(now, id);
            self.events.extend(
                data.map(|data| Event::Closed(data, Ending::Failed("the invoke timer ran out".to_owned()))),
            );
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

    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.dialogues.len() + self.invoke_timers.len()
    }
}

impl<T> Dialogue<T> {
    fn new(path: Path, data: Option<T>) -> Self {
        Self {
            data,
            path,
            remote: None,
            unaccepted: None,
            invoke: None,
            partial_result: None,
            rejects: Box::default(),
        }
    }

    /// The components of our next message, followed by the Rejects that wait for one.
    fn with_rejects(&mut self, components: &[Component]) -> Option<Vec<tcap::Component>> {
        let rejects = std::mem::take(&mut self.rejects).into_iter().map(tcap::Component::Reject);
        let all: Vec<_> = components.iter().map(Component::to_tcap).chain(rejects).collect();
        (!all.is_empty()).then_some(all)
    }

    fn acceptance(&mut self) -> Option<DialoguePortion> {
        self.unaccepted.take().map(map::accept)
    }
}

/// Without a `route`, the network chooses one as for an open dialogue.
fn send(
    now: Instant,
    network: &mut Network,
    Path { own, peer }: &Path,
    id: TransactionId,
    message: &TcapMessage,
    route: Option<Route>,
) -> bool {
    let segments = plain_tcap::encode(message).and_then(|data| sccp::encode(&peer.address, own, &data, id.0));
    let Some(segments) = segments else { return false };
    segments.into_iter().all(|segment| match route {
        Some(route) => {
            network.send_on(route, id.sls(), segment);
            true
        }
        None => network.send(now, peer.destination, id.sls(), segment),
    })
}
