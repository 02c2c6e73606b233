//! TCAP dialogues that carry MAP (Q.774, TS 29.002 clause 15), over SCCP and the links.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tcap::{
    Abort, DecodeProblem, Decoded, DialoguePdu, DialoguePortion, PAbortCause, Problem, ProtocolVersion,
    Reject, TcapMessage,
};

use super::m3ua::{Network, Role};
use super::map::{self, Component, Context, Open, Refusal};
use super::sccp::{self, Address, Reassembler};
use super::{PointCode, Settings};
use crate::table::earliest;

const MAX_DIALOGUES: usize = 4_000_000;

/// Our own, drawn at random so that a stranger cannot guess it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    /// The digits of the calling global title; empty without one.
    pub calling: String,
    pub open: Open,
    pub components: Vec<Component>,
}

pub enum Ending {
    /// TC-END, with what it carried.
    Ended(Vec<Component>),
    /// Aborted by either side, or undeliverable. The text is for the operator.
    Failed(String),
}

#[derive(Clone)]
struct Path {
    own: Address,
    peer: Address,
    point_code: Option<PointCode>,
}

struct Dialogue<T> {
    data: Option<T>,
    context: Context,
    path: Path,
    /// `None` until the peer first answers our TC-BEGIN.
    remote: Option<tcap::TransactionId>,
    /// The peer began it, and our first message has yet to accept the context.
    owes_acceptance: bool,
}

/// `T` is what the user keeps with each dialogue. The user's timers end the ones that go quiet.
pub struct Provider<T> {
    pub network: Network,
    own: Address,
    reassembler: Reassembler,
    dialogues: HashMap<TransactionId, Dialogue<T>>,
    events: VecDeque<Event<T>>,
    rng: StdRng,
}

impl<T> Provider<T> {
    pub fn new(settings: &Settings, role: Role, seed: &mut impl Rng) -> Self {
        Self {
            network: Network::new(settings, role),
            own: match &settings.global_title {
                Some(title) => sccp::address(title.digits(), settings.ssn),
                None => sccp::address_of_point(settings.point_code, settings.ssn),
            },
            reassembler: Reassembler::default(),
            dialogues: HashMap::new(),
            events: VecDeque::new(),
            rng: StdRng::from_rng(seed),
        }
    }

    pub fn data(&mut self, id: TransactionId) -> Option<&mut T> {
        self.dialogues.get_mut(&id)?.data.as_mut()
    }

    fn add(&mut self, dialogue: Dialogue<T>) -> TransactionId {
        let mut id = TransactionId(self.rng.next_u32());
        while self.dialogues.contains_key(&id) {
            id = TransactionId(self.rng.next_u32());
        }
        self.dialogues.insert(id, dialogue);
        id
    }

    /// TC-BEGIN. If it cannot be sent, [`Event::Closed`] follows.
    pub fn begin(
        &mut self,
        called: Address,
        context: Context,
        open: &Open,
        components: &[Component],
        data: T,
    ) -> TransactionId {
        let path = Path { own: self.own.clone(), peer: called, point_code: None };
        let id = self.add(Dialogue { data: Some(data), context, path, remote: None, owes_acceptance: false });
        let dialogue_portion = Some(map::request(context, open));
        let begin = tcap::Begin { otid: id.to_wire(), dialogue_portion, components: to_tcap(components) };
        self.send_in_dialogue(id, &TcapMessage::Begin(begin));
        id
    }

    pub fn adopt(&mut self, id: TransactionId, data: T) {
        if let Some(dialogue) = self.dialogues.get_mut(&id) {
            dialogue.data = Some(data);
        }
    }

    /// TC-CONTINUE. If it cannot be sent, [`Event::Closed`] follows.
    pub fn proceed(&mut self, id: TransactionId, components: &[Component]) {
        let Some(dialogue) = self.dialogues.get_mut(&id) else { return };
        let Some(dtid) = dialogue.remote.clone() else { return };
        let (dialogue_portion, components) = (dialogue.acceptance(), to_tcap(components));
        self.send_in_dialogue(
            id,
            &TcapMessage::Continue(tcap::Continue { otid: id.to_wire(), dtid, dialogue_portion, components }),
        );
    }

    /// TC-END.
    pub fn end(&mut self, id: TransactionId, components: &[Component]) -> Option<T> {
        self.close(id, |dialogue, dtid| {
            TcapMessage::End(tcap::End {
                dtid,
                dialogue_portion: dialogue.acceptance(),
                components: to_tcap(components),
            })
        })
    }

    /// MAP-U-ABORT. Before the peer's first answer there is nobody to address it to; that answer
    /// then finds no transaction, and is aborted in its turn.
    pub fn abort(&mut self, id: TransactionId) -> Option<T> {
        self.close(id, |_, dtid| TcapMessage::Abort(Abort::u_abort(dtid, Some(map::user_abort()))))
    }

    pub fn refuse(&mut self, id: TransactionId, refusal: Refusal) {
        self.close(id, |dialogue, dtid| {
            TcapMessage::Abort(Abort::u_abort(dtid, Some(map::refuse(dialogue.context, refusal))))
        });
    }

    fn close(
        &mut self,
        id: TransactionId,
        last: impl FnOnce(&mut Dialogue<T>, tcap::TransactionId) -> TcapMessage,
    ) -> Option<T> {
        let mut dialogue = self.dialogues.remove(&id)?;
        if let Some(dtid) = dialogue.remote.take() {
            let message = last(&mut dialogue, dtid);
            send(&mut self.network, &dialogue.path, id, &message);
        }
        dialogue.data
    }

    fn send_in_dialogue(&mut self, id: TransactionId, message: &TcapMessage) {
        if self
            .dialogues
            .get(&id)
            .is_some_and(|dialogue| !send(&mut self.network, &dialogue.path, id, message))
        {
            self.closed(id, Ending::Failed("no SS7 link is up".to_owned()));
        }
    }

    fn closed(&mut self, id: TransactionId, ending: Ending) {
        if let Some(data) = self.dialogues.remove(&id).and_then(|dialogue| dialogue.data) {
            self.events.push_back(Event::Closed(data, ending));
        }
    }

    fn abort_stranger(&mut self, path: &Path, abort: Abort) {
        send(&mut self.network, path, TransactionId(self.rng.next_u32()), &TcapMessage::Abort(abort));
    }

    fn count_dropped(&mut self, cause: &str) {
        self.network.dropped += 1;
        tracing::debug!(cause, "SS7 message dropped");
    }

    pub fn handle_message(&mut self, now: Instant, link: usize, data: &[u8]) {
        let Some(transfer) = self.network.handle_message(now, link, data) else { return };
        let unit = match self.reassembler.receive(now, transfer.origin, &transfer.data) {
            Ok(Some(unit)) => unit,
            Ok(None) => return,
            Err(cause) => return self.count_dropped(cause),
        };
        if let Some(cause) = unit.return_cause {
            let id = own_id_in(&unit.data).and_then(TransactionId::from_wire);
            return id
                .into_iter()
                .for_each(|id| self.closed(id, Ending::Failed(format!("SCCP return cause {cause}"))));
        }
        // We answer as whichever subsystem was called.
        let own = if self.own.route_on_ssn {
            unit.called
        } else {
            Address { ssn: unit.called.ssn.or(self.own.ssn), ..self.own.clone() }
        };
        let path = Path { own, peer: unit.calling, point_code: Some(transfer.origin) };
        match tcap::decode_detailed(&unit.data) {
            Decoded::Complete(message) => self.receive(path, &message, None),
            Decoded::Problem(problem) => self.receive_malformed(path, &problem),
        }
    }

    /// Q.774 tables 5 and 7.
    fn receive_malformed(&mut self, path: Path, problem: &DecodeProblem) {
        self.count_dropped("malformed TCAP");
        if let (Some(readable), tcap::Fault::Component { .. }) = (&problem.partial, &problem.fault) {
            return self.receive(path, readable, problem.reject());
        }
        if let Some(abort) = problem.abort() {
            self.abort_stranger(&path, abort);
        }
        if let Some(id) = problem.dtid.as_deref().and_then(TransactionId::from_wire) {
            self.closed(id, Ending::Failed(format!("malformed TCAP: {}", problem.fault)));
        }
    }

    fn receive(&mut self, path: Path, message: &TcapMessage, unreadable: Option<Reject>) {
        let (mut components, mut rejects) = (Vec::new(), Vec::new());
        for component in message.components() {
            Component::from_tcap(component)
                .map_or_else(|reject| rejects.push(reject), |known| components.push(known));
        }
        rejects.extend(unreadable);
        let id = message
            .dtid()
            .and_then(|dtid| TransactionId::from_wire(dtid))
            .filter(|id| self.dialogues.contains_key(id));
        match (message, id) {
            (TcapMessage::Begin(begin), _) => self.receive_begin(path, begin, components, rejects),
            (TcapMessage::Continue(next), Some(id)) if self.answered_by(id, &next.otid, &path) => {
                self.receive_continue(id, components, rejects);
            }
            (TcapMessage::Continue(next), _) => {
                self.abort_stranger(
                    &path,
                    Abort::p_abort(next.otid.clone(), PAbortCause::UNRECOGNIZED_TRANSACTION_ID),
                );
            }
            (TcapMessage::End(_), Some(id)) => {
                self.closed(id, rejects.first().map_or(Ending::Ended(components), unreadable_component));
            }
            (TcapMessage::Abort(abort), Some(id)) => {
                self.closed(id, Ending::Failed(map::abort_reason(abort.reason.as_ref())))
            }
            _ => self.count_dropped("no such transaction"),
        }
    }

    /// The first answer fixes the peer's transaction and address (Q.774 3.2.2.1).
    fn answered_by(&mut self, id: TransactionId, remote: &tcap::TransactionId, path: &Path) -> bool {
        let Some(dialogue) = self.dialogues.get_mut(&id) else { return false };
        if dialogue.remote.is_none() {
            dialogue.remote = Some(remote.clone());
            (dialogue.path.peer, dialogue.path.point_code) = (path.peer.clone(), path.point_code);
        }
        dialogue.remote.as_ref() == Some(remote)
    }

    fn receive_continue(&mut self, id: TransactionId, components: Vec<Component>, rejects: Vec<Reject>) {
        // After a rejected invoke the peer can try something else. A lost result leaves nothing to wait for.
        let fatal = rejects
            .iter()
            .find(|reject| !matches!(reject.problem, Problem::Invoke(_)))
            .map(unreadable_component);
        let rejects: Vec<Component> = rejects.into_iter().map(Component::Reject).collect();
        if let Some(ending) = fatal {
            let data = self.end(id, &rejects);
            return self.events.extend(data.map(|data| Event::Closed(data, ending)));
        }
        if !rejects.is_empty() {
            self.proceed(id, &rejects);
        }
        self.events.push_back(Event::Continued(id, components));
    }

    fn receive_begin(
        &mut self,
        path: Path,
        begin: &tcap::Begin,
        components: Vec<Component>,
        rejects: Vec<Reject>,
    ) {
        let abort = |portion| Abort::u_abort(begin.otid.clone(), portion);
        let request = begin.dialogue_portion.as_ref().map(|portion| portion.dialogue_pdu().ok().flatten());
        let accepted = match request {
            _ if self.dialogues.len() >= MAX_DIALOGUES => {
                Err(Abort::p_abort(begin.otid.clone(), PAbortCause::RESOURCE_LIMITATION))
            }
            Some(Some(DialoguePdu::Aarq {
                protocol_version,
                application_context_name: name,
                user_information,
            })) => match (protocol_version, Context::from_name(&name)) {
                (ProtocolVersion::Other(_), _) => {
                    Err(abort(Some(DialoguePortion::no_common_dialogue_portion(&name))))
                }
                (_, None) => Err(abort(Some(map::refuse(Context::Ussd, Refusal::ContextNotSupported)))),
                (_, Some(context)) => Ok((context, Open::read(user_information.as_deref()))),
            },
            Some(_) => Err(abort(Some(DialoguePortion::abnormal_dialogue()))),
            // A phase 1 peer understands no dialogue portion.
            None => Err(abort(None)),
        };
        let (context, open) = match accepted {
            Ok(accepted) => accepted,
            Err(abort) => return self.abort_stranger(&path, abort),
        };
        let calling = path.peer.global_title.digits().unwrap_or_default().to_owned();
        let id = self.add(Dialogue {
            data: None,
            context,
            path,
            remote: Some(begin.otid.clone()),
            owes_acceptance: true,
        });
        if rejects.is_empty() {
            self.events.push_back(Event::Opened(id, Opening { calling, open, components }));
        } else {
            self.end(id, &rejects.into_iter().map(Component::Reject).collect::<Vec<_>>());
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.network.handle_timeout(now);
        self.network.dropped += self.reassembler.handle_timeout(now);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.network.next_deadline(), self.reassembler.next_deadline()])
    }

    pub fn poll_event(&mut self) -> Option<Event<T>> {
        self.events.pop_front()
    }

    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.dialogues.len()
    }
}

impl<T> Dialogue<T> {
    fn acceptance(&mut self) -> Option<DialoguePortion> {
        std::mem::take(&mut self.owes_acceptance).then(|| map::accept(self.context))
    }
}

fn unreadable_component(reject: &Reject) -> Ending {
    Ending::Failed(format!("unreadable component: {}", reject.problem))
}

fn to_tcap(components: &[Component]) -> Option<Vec<tcap::Component>> {
    (!components.is_empty()).then(|| components.iter().map(Component::to_tcap).collect())
}

fn send(network: &mut Network, path: &Path, id: TransactionId, message: &TcapMessage) -> bool {
    let segments =
        tcap::encode(message).ok().and_then(|data| sccp::encode(&path.peer, &path.own, &data, id.0));
    segments.is_some_and(|segments| {
        segments.into_iter().all(|segment| network.send(path.point_code, id.sls(), segment))
    })
}

/// The originating transaction of a returned TC-BEGIN or TC-CONTINUE, of which only the first
/// segment comes back.
fn own_id_in(returned: &[u8]) -> Option<&[u8]> {
    let [0x62 | 0x65, form, rest @ ..] = returned else { return None };
    let length_octets = if form & 0x80 == 0 { 0 } else { usize::from(form & 0x7f) };
    rest.get(length_octets..)?.strip_prefix(&[0x48, 4])?.get(..4)
}
