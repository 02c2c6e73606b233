//! From a link's message to an event, with each layer's own answer to what is wrong.

use std::time::Instant;

use rand::Rng;
use tcap::{
    Abort, DecodeProblem, Decoded, DialoguePdu, DialoguePortion, PAbortCause, ProtocolVersion, Reject,
    TcapMessage,
};

use super::contents::Contents;
use super::{Dialogue, Ending, Event, Opening, Path, Peer, Provider, TransactionId, Undelivered, send};
use crate::ss7::m3ua::{Destination, Role};
use crate::ss7::map::{self, Component, Context, Open, Refusal};
use crate::ss7::sccp::{self, Unit};
use crate::ss7::{PointCode, plain_tcap};

const MAX_DIALOGUES: usize = crate::util::bound::scaled(4_000_000, 1500);

impl<T> Provider<T> {
    pub fn handle_message(&mut self, now: Instant, link: usize, data: &[u8]) {
        let Some(transfer) = self.network.handle_message(now, link, data) else { return };
        match self.reassembler.receive(now, transfer.origin, &transfer.data) {
            Ok(Some(unit)) => self.receive_unit(now, transfer.origin, transfer.node, unit),
            Ok(None) => {}
            Err(cause) => self.count_dropped(cause),
        }
    }

    pub fn count_dropped(&mut self, cause: &str) {
        self.network.dropped += 1;
        tracing::debug!(cause, "SS7 message dropped");
    }

    /// A gateway that pushes takes us for the HLR, the VLR or the MSC.
    fn serves(&self, ssn: u8) -> bool {
        ssn == self.ssn || (map::SSN_HLR..=map::SSN_MSC).contains(&ssn) || self.role == Role::Gateway
    }

    /// Ends the dialogue of a message of ours that came back, or that no link took.
    pub(super) fn undelivered(&mut self, tcap: &[u8], why: Undelivered) {
        let Some(id) = own_id_in(tcap).and_then(TransactionId::from_wire) else { return };
        // Once the peer has answered, it has had the TC-BEGIN, whatever comes back now.
        let is_unanswered = self.dialogues.get(&id).is_some_and(|dialogue| dialogue.remote.is_none());
        self.closed(
            id,
            if is_unanswered { Ending::Undelivered(why) } else { Ending::Failed(why.to_string()) },
        );
    }

    fn receive_unit(&mut self, now: Instant, origin: PointCode, node: Option<PointCode>, unit: Unit) {
        if let Some(cause) = unit.return_cause {
            return self.undelivered(&unit.data, Undelivered::Returned(cause));
        }
        let stated = unit.calling.point_code.filter(|_| unit.calling.route_on_ssn);
        let point = stated.map_or(origin, |code| PointCode(code.into()));
        let destination = match node {
            Some(node) if node != point => Destination::Behind { node, point },
            _ if unit.calling.route_on_ssn => Destination::Exactly(point),
            _ => Destination::Preferably(point),
        };
        let ssn = sccp::ssn_of(&unit.called).unwrap_or(self.ssn);
        if ssn == sccp::MANAGEMENT || !self.serves(ssn) {
            let answer = if ssn == sccp::MANAGEMENT {
                self.subsystems.handle_message(now, &unit.data);
                sccp::answer_subsystem_test(&unit, self.point_code, |ssn| self.serves(ssn))
            } else {
                self.count_dropped("for a subsystem that we do not have");
                sccp::return_unequipped(unit)
            };
            answer.map(|answer| self.network.send(now, destination, 0, answer));
            return;
        }
        // We answer as whichever subsystem was called.
        self.last_called = Some(unit.called).filter(|_| self.global_title.is_none());
        let own = self.own_address(&unit.calling, ssn);
        let path = Path { own, peer: Peer { address: unit.calling, destination } };
        match plain_tcap::decode(&unit.data) {
            Decoded::Complete(message) => self.receive(now, path, &message, None),
            Decoded::Problem(problem) => self.receive_malformed(now, path, &problem),
        }
    }

    fn abort_stranger(&mut self, now: Instant, path: &Path, abort: Abort) {
        send(
            now,
            &mut self.network,
            path,
            TransactionId(self.rng.next_u32()),
            &TcapMessage::Abort(abort),
            None,
        );
    }

    /// Q.774 tables 5 and 7.
    fn receive_malformed(&mut self, now: Instant, path: Path, problem: &DecodeProblem) {
        self.count_dropped("malformed TCAP");
        if let (Some(readable), tcap::Fault::Component { .. }) = (&problem.partial, &problem.fault) {
            return self.receive(now, path, readable, problem.reject());
        }
        if let Some(abort) = problem.abort() {
            self.abort_stranger(now, &path, abort);
        }
        if let Some(id) = problem.dtid.as_deref().and_then(TransactionId::from_wire) {
            self.closed(id, Ending::Failed(format!("malformed TCAP: {}", problem.fault)));
        }
    }

    fn receive(&mut self, now: Instant, path: Path, message: &TcapMessage, unreadable: Option<Reject>) {
        let id = message
            .dtid()
            .and_then(|dtid| TransactionId::from_wire(dtid))
            .filter(|id| self.dialogues.contains_key(id));
        match (message, id) {
            (TcapMessage::Begin(begin), _) => {
                self.receive_begin(now, path, begin, Contents::read(message, unreadable, &mut None))
            }
            (TcapMessage::Continue(next), Some(id)) if self.answered_by(id, &next.otid, &path) => {
                let contents = self.read_in_dialogue(id, message, unreadable);
                self.receive_continue(now, id, contents)
            }
            (TcapMessage::Continue(next), _) => {
                self.abort_stranger(
                    now,
                    &path,
                    Abort::p_abort(next.otid.clone(), PAbortCause::UNRECOGNIZED_TRANSACTION_ID),
                );
            }
            (TcapMessage::End(_), Some(id)) => {
                let contents = self.read_in_dialogue(id, message, unreadable);
                let failure = contents.fatal_reject().map(unreadable_component);
                self.closed(id, failure.unwrap_or(Ending::Ended(contents.components)));
            }
            (TcapMessage::Abort(Abort { reason, .. }), Some(id)) => {
                let is_first_answer =
                    self.dialogues.get(&id).is_some_and(|dialogue| dialogue.remote.is_none());
                let ending = if is_first_answer && map::is_version_refused(reason.as_ref()) {
                    Ending::VersionRefused
                } else if map::is_declined(reason.as_ref()) {
                    Ending::Declined
                } else {
                    Ending::Failed
                };
                self.closed(id, ending(map::abort_reason(reason.as_ref())));
            }
            _ => self.count_dropped("no such transaction"),
        }
    }

    fn read_in_dialogue(
        &mut self,
        id: TransactionId,
        message: &TcapMessage,
        unreadable: Option<Reject>,
    ) -> Contents {
        let partial = self.dialogues.get_mut(&id).map(|dialogue| &mut dialogue.partial_result);
        Contents::read(message, unreadable, partial.unwrap_or(&mut None))
    }

    /// The first answer fixes the peer's transaction and address (Q.774 3.2.2.1).
    fn answered_by(&mut self, id: TransactionId, remote: &tcap::TransactionId, path: &Path) -> bool {
        let Some(dialogue) = self.dialogues.get_mut(&id) else { return false };
        if dialogue.remote.is_none() {
            (dialogue.remote, dialogue.path.peer) = (Some(remote.clone()), path.peer.clone());
        }
        dialogue.remote.as_ref() == Some(remote)
    }

    fn receive_continue(&mut self, now: Instant, id: TransactionId, contents: Contents) {
        let fatal = contents.fatal_reject().or(contents.rejected_prompt()).map(unreadable_component);
        let components = contents.components;
        let rejects: Vec<Component> = contents.rejects.into_iter().map(Component::Reject).collect();
        if let Some(ending) = fatal {
            let data = self.end(now, id, &rejects);
            return self.events.extend(data.map(|data| Event::Closed(data, ending)));
        }
        if !rejects.is_empty() {
            self.proceed(now, id, &rejects);
        }
        let awaited = self.dialogues.get(&id).and_then(|dialogue| dialogue.invoke).map(|(invoke, _)| invoke);
        let settles = |component: &Component| matches!(component, Component::Result { id, .. } | Component::Error { id, .. } if Some(*id) == awaited);
        if components.iter().any(settles) {
            self.set_invoke(id, None);
        }
        self.events.push_back(Event::Continued(id, components));
    }

    fn receive_begin(
        &mut self,
        now: Instant,
        path: Path,
        begin: &tcap::Begin,
        Contents { components, rejects }: Contents,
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
                (_, None) => {
                    Err(abort(Some(map::refuse(Context::nearest(&name), Refusal::ContextNotSupported))))
                }
                (_, Some(context)) => Ok((context, Open::read(user_information.as_deref()))),
            },
            Some(_) => Err(abort(Some(DialoguePortion::abnormal_dialogue()))),
            // Phase 1 has no network-initiated USSD (GSM 03.90 5.6), and understands no dialogue portion.
            None => Err(abort(None)),
        };
        let (context, open) = match accepted {
            Ok(accepted) => accepted,
            Err(abort) => return self.abort_stranger(now, &path, abort),
        };
        let peer = path.peer.clone();
        let is_useless = components.is_empty() && !rejects.is_empty();
        let id = self.add(Dialogue {
            remote: Some(begin.otid.clone()),
            unaccepted: Some(context),
            rejects: rejects.into(),
            ..Dialogue::new(path, None)
        });
        if is_useless {
            self.end(now, id, &[]);
        } else {
            self.events.push_back(Event::Opened(id, Opening { peer, context, open, components }));
        }
    }
}

fn unreadable_component(reject: &Reject) -> Ending {
    Ending::Failed(format!("unreadable component: {}", reject.problem))
}

/// The originating transaction of a returned TC-BEGIN or TC-CONTINUE, of which only the first
/// segment comes back.
pub fn own_id_in(returned: &[u8]) -> Option<&[u8]> {
    let [0x62 | 0x65, form, rest @ ..] = returned else { return None };
    let length_octets = if form & 0x80 == 0 { 0 } else { usize::from(form & 0x7f) };
    rest.get(length_octets..)?.strip_prefix(&[0x48, 4])?.get(..4)
}
