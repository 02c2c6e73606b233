//! Takes a message from a link up through M3UA, SCCP, TCAP and MAP, and turns it into an [`Event`].
//!
//! Each layer answers its own faults. SCCP returns a message for a subsystem that we do not have. TCAP aborts
//! a malformed message or an unknown transaction. MAP refuses a context or rejects a component.

use std::time::Instant;

use rand::Rng;

use super::Provider;
use super::contents::Contents;
use super::dialogue::{Addresses, Dialogue, RemoteAddress, TransactionId};
use super::event::{Ending, Event, Opening, Undelivered};
use super::outbound::send;
use crate::ss7::PointCode;
use crate::ss7::m3ua::{Destination, Role};
use crate::ss7::map::{self, AbortKind, Component, Context, Open, Refusal};
use crate::ss7::sccp::{self, Indication};
use crate::ss7::tcap::{
    self, Abort, DecodeError, DialoguePdu, DialoguePortion, PAbortCause, ProtocolVersion, Reject, TcapMessage,
};

/// While this many dialogues are open, a TC-BEGIN from a remote node is aborted for resourceLimitation.
const MAX_DIALOGUES: usize = crate::util::bound::scaled(4_000_000, 1500);

impl<T> Provider<T> {
    /// Handles an M3UA message that arrived on the link with this index.
    pub fn handle_message(&mut self, now: Instant, link: usize, data: &[u8]) {
        let Some(transfer) = self.network.handle_message(now, link, data) else { return };
        match self.reassembler.handle_message(now, transfer.origin, &transfer.data) {
            Ok(Some(unit)) => self.receive_unit(now, transfer.origin, transfer.node, unit),
            Ok(None) => {}
            Err(cause) => self.count_dropped(cause),
        }
    }

    /// Counts a message that was discarded, and logs the cause at debug level.
    pub fn count_dropped(&mut self, cause: &str) {
        self.network.dropped += 1;
        tracing::debug!(cause, "SS7 message dropped");
    }

    /// Whether we accept messages for the subsystem `ssn`. Besides our own, we accept those of the HLR, the
    /// VLR and the MSC, because a gateway that pushes USSD addresses us as one of them. As an SGP
    /// ([`Role::Sgp`]) we accept every subsystem.
    fn serves(&self, ssn: u8) -> bool {
        ssn == self.ssn
            || self.other_subsystems.contains(&ssn)
            || (map::SSN_HLR..=map::SSN_MSC).contains(&ssn)
            || self.role == Role::Sgp
    }

    /// Handles a whole SCCP message. `origin` is its originating point code, and `node` is the remote node
    /// whose own link it came on, if it came on such a link.
    fn receive_unit(&mut self, now: Instant, origin: PointCode, node: Option<PointCode>, unit: Indication) {
        if let Some(cause) = unit.return_cause {
            return self.handle_undelivered(&unit.data, Undelivered::Returned(cause));
        }
        let stated = unit.calling.point_code.filter(|_| unit.calling.route_on_ssn);
        let point = stated.map_or(origin, |code| PointCode(code.into()));
        let destination = match node {
            Some(node) if node != point => Destination::Behind { node, point },
            _ if unit.calling.route_on_ssn => Destination::Exactly(point),
            _ => Destination::Preferably(point),
        };
        let ssn = sccp::ssn_of(&unit.called).unwrap_or(self.ssn);
        if ssn == sccp::SSN_MANAGEMENT || !self.serves(ssn) {
            let answer = if ssn == sccp::SSN_MANAGEMENT {
                self.subsystems.handle_message(now, &unit.data);
                sccp::answer_subsystem_test(&unit, self.point_code, |ssn| self.serves(ssn))
            } else {
                self.count_dropped("for a subsystem that we do not have");
                sccp::return_unequipped(unit)
            };
            if let Some(answer) = answer {
                self.network.send(now, destination, 0, answer);
            }
            return;
        }
        // Our answers come from whichever subsystem was called.
        self.last_called = Some(unit.called).filter(|_| self.global_title.is_none());
        let local = self.local_address(&unit.calling, ssn);
        let addresses = Addresses { local, remote: RemoteAddress { address: unit.calling, destination } };
        match tcap::decode(&unit.data) {
            Ok(message) => self.receive(now, addresses, &message, None),
            Err(error) => self.receive_malformed(now, addresses, error),
        }
    }

    /// Sends an Abort that belongs to no dialogue of ours. A random ID chooses its link.
    fn abort_outside_dialogue(&mut self, now: Instant, addresses: &Addresses, abort: Abort) {
        let id = TransactionId(self.rng.next_u32());
        send(now, &mut self.network, addresses, id, &TcapMessage::Abort(abort), None);
    }

    /// Answers a damaged TCAP message as Q.774 tables 5 and 7 require.
    fn receive_malformed(&mut self, now: Instant, addresses: Addresses, error: DecodeError) {
        self.count_dropped("malformed TCAP");
        match error {
            DecodeError::Component { readable, reject } => self.receive(now, addresses, &readable, reject),
            DecodeError::Message { fault, abort, dtid } => {
                if let Some(abort) = abort {
                    self.abort_outside_dialogue(now, &addresses, abort);
                }
                if let Some(id) = dtid.as_deref().and_then(TransactionId::from_wire) {
                    self.report_closed(id, Ending::Failed(format!("malformed TCAP: {fault}")));
                }
            }
        }
    }

    /// Handles a TCAP message. `unreadable` is the Reject for a component of it that TCAP could not read.
    fn receive(
        &mut self,
        now: Instant,
        addresses: Addresses,
        message: &TcapMessage,
        unreadable: Option<Reject>,
    ) {
        let id = message
            .dtid()
            .and_then(|dtid| TransactionId::from_wire(dtid))
            .filter(|id| self.dialogues.contains_key(id));
        match (message, id) {
            (TcapMessage::Begin(begin), _) => {
                self.receive_begin(now, addresses, begin, Contents::read(message, unreadable, &mut None))
            }
            (TcapMessage::Continue(next), Some(id)) if self.bind_remote(id, &next.otid, &addresses) => {
                let contents = self.read_in_dialogue(id, message, unreadable);
                self.receive_continue(now, id, contents)
            }
            (TcapMessage::Continue(next), _) => {
                let abort = Abort::p_abort(next.otid.clone(), PAbortCause::UNRECOGNIZED_TRANSACTION_ID);
                self.abort_outside_dialogue(now, &addresses, abort);
            }
            (TcapMessage::End(_), Some(id)) => {
                let contents = self.read_in_dialogue(id, message, unreadable);
                let failure = contents.fatal_reject().map(unreadable_component);
                self.report_closed(id, failure.unwrap_or(Ending::Ended(contents.components)));
            }
            (TcapMessage::Abort(Abort { reason, .. }), Some(id)) => {
                let words = map::abort_reason(reason.as_ref());
                let ending = if self.awaits_first_answer(id) && map::is_version_refused(reason.as_ref()) {
                    Ending::VersionRefused(words)
                } else {
                    Ending::Aborted(AbortKind::of(reason.as_ref()), words)
                };
                self.report_closed(id, ending);
            }
            (TcapMessage::End(_) | TcapMessage::Abort(_), None) | (TcapMessage::Unidirectional(_), _) => {
                self.count_dropped("no such transaction")
            }
        }
    }

    /// Decodes a message's components, joining a result to the segments that the dialogue already has.
    fn read_in_dialogue(
        &mut self,
        id: TransactionId,
        message: &TcapMessage,
        unreadable: Option<Reject>,
    ) -> Contents {
        let partial = self.dialogues.get_mut(&id).map(|dialogue| &mut dialogue.partial_result);
        Contents::read(message, unreadable, partial.unwrap_or(&mut None))
    }

    /// Whether a TC-CONTINUE from the transaction `remote` belongs to the dialogue `id`. The first answer to
    /// our TC-BEGIN always does, and it fixes the remote transaction ID and address (Q.774 3.2.2.1).
    fn bind_remote(
        &mut self,
        id: TransactionId,
        remote: &tcap::TransactionId,
        addresses: &Addresses,
    ) -> bool {
        let Some(dialogue) = self.dialogues.get_mut(&id) else { return false };
        if dialogue.remote.is_none() {
            dialogue.remote = Some(remote.clone());
            dialogue.addresses.remote = addresses.remote.clone();
        }
        !dialogue.has_ended && dialogue.remote.as_ref() == Some(remote)
    }

    /// Sends the Rejects for a TC-CONTINUE and delivers its other components. A fatal Reject ends the
    /// dialogue.
    fn receive_continue(&mut self, now: Instant, id: TransactionId, contents: Contents) {
        let fatal = contents.fatal_reject().or(contents.rejected_prompt()).map(unreadable_component);
        let components = contents.components;
        let rejects: Vec<Component> = contents.rejects.into_iter().map(Component::Reject).collect();
        if let Some(ending) = fatal {
            if let Some(data) = self.end(now, id, &rejects) {
                self.events.push_back(Event::Closed(data, ending));
            }
            return;
        }
        if !rejects.is_empty() {
            self.send_continue(now, id, &rejects);
        }
        let awaited =
            self.dialogues.get(&id).and_then(|dialogue| dialogue.pending_invoke).map(|invoke| invoke.id);
        let is_awaited_reply = |component: &Component| match component {
            Component::Result { id, .. } | Component::Error { id, .. } => Some(*id) == awaited,
            Component::Invoke { .. } | Component::Reject(_) => false,
        };
        if components.iter().any(is_awaited_reply) {
            self.set_pending_invoke(id, None);
        }
        self.events.push_back(Event::Continued(id, components));
    }

    /// Opens a dialogue for a TC-BEGIN, or aborts it.
    fn receive_begin(&mut self, now: Instant, addresses: Addresses, begin: &tcap::Begin, contents: Contents) {
        let accepted = if self.dialogues.len() >= MAX_DIALOGUES {
            Err(Abort::p_abort(begin.otid.clone(), PAbortCause::RESOURCE_LIMITATION))
        } else {
            read_request(begin, self.takes_dial_strings)
                .map_err(|refusal| Abort::u_abort(begin.otid.clone(), refusal))
        };
        let (context, open) = match accepted {
            Ok(accepted) => accepted,
            Err(abort) => return self.abort_outside_dialogue(now, &addresses, abort),
        };
        let Contents { components, rejects } = contents;
        let remote = addresses.remote.clone();
        let is_all_rejected = components.is_empty() && !rejects.is_empty();
        let id = self.add(Dialogue {
            remote: Some(begin.otid.clone()),
            unaccepted_context: begin.dialogue_portion.as_ref().map(|_| context),
            rejects: rejects.into(),
            ..Dialogue::new(addresses, None)
        });
        if is_all_rejected {
            self.end(now, id, &[]);
        } else {
            self.events
                .push_back(Event::Opened(id, Opening { remote_address: remote, context, open, components }));
        }
    }
}

/// Reads the context and the MAP-OPEN of a TC-BEGIN. The error is the dialogue portion, if any, of the
/// TC-U-ABORT that refuses the dialogue.
fn read_request(
    begin: &tcap::Begin,
    takes_phase_1: bool,
) -> Result<(Context, Open), Option<DialoguePortion>> {
    // A TC-BEGIN without a dialogue portion comes from a phase 1 node. It can only bring a dial string
    // (GSM 03.90 5.6), and such a node would not understand a dialogue portion in the abort.
    let Some(portion) = &begin.dialogue_portion else {
        return if takes_phase_1 { Ok((Context::FunctionalV1, Open::default())) } else { Err(None) };
    };
    let Some(request @ DialoguePdu::Aarq { version, context_name, .. }) = &portion.pdu() else {
        return Err(Some(DialoguePortion::abnormal_dialogue()));
    };
    if *version != ProtocolVersion::Version1 {
        return Err(Some(DialoguePortion::no_common_dialogue_portion(*context_name)));
    }
    match Context::from_name(*context_name)
        .filter(|context| takes_phase_1 || *context != Context::FunctionalV1)
    {
        Some(context) => Ok((context, Open::from_request(request))),
        None => Err(Some(map::refuse(Context::alternative_to(*context_name), Refusal::ContextNotSupported))),
    }
}

/// Builds the ending of a dialogue that cannot go on after this Reject.
fn unreadable_component(reject: &Reject) -> Ending {
    Ending::Failed(format!("unreadable component: {}", reject.problem))
}
