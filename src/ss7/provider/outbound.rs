//! The primitives by which the provider's user sends in a dialogue: begin, continue, end, abort and refuse.

use std::time::Instant;

use super::Provider;
use super::dialogue::{Addresses, Dialogue, PendingInvoke, RemoteAddress, TransactionId};
use super::event::{Ending, Undelivered};
use crate::ss7::m3ua::{Network, Route};
use crate::ss7::map::{self, Component, Context, Open, Refusal};
use crate::ss7::sccp;
use crate::ss7::tcap::{self, Abort, TcapMessage};

impl<T> Provider<T> {
    /// Begins a dialogue with a TC-BEGIN. Without a `request` the message has no dialogue portion, as in MAP
    /// phase 1. If it cannot be sent, `Event::Closed` follows.
    pub fn begin(
        &mut self,
        now: Instant,
        remote: RemoteAddress,
        request: Option<(Context, &Open)>,
        components: &[Component],
        data: T,
    ) -> TransactionId {
        // Only a gateway MSC asks an HLR for routing information, so such a query comes from the MSC's
        // subsystem.
        let ssn = if matches!(request, None | Some((Context::Ussd, _))) { self.ssn } else { map::SSN_MSC };
        self.begin_from(now, ssn, remote, request, components, data)
    }

    /// Begins a dialogue like [`Self::begin`], with `ssn` as the subsystem in our calling party address.
    pub fn begin_from(
        &mut self,
        now: Instant,
        ssn: u8,
        remote: RemoteAddress,
        request: Option<(Context, &Open)>,
        components: &[Component],
        data: T,
    ) -> TransactionId {
        let destination = remote.destination;
        let called_ssn = sccp::ssn_of(&remote.address).unwrap_or(0);
        let local = self.local_address(&remote.address, ssn);
        let mut dialogue = Dialogue::new(Addresses { local, remote }, Some(data));
        let invokes = dialogue.take_component_portion(components);
        let id = self.add(dialogue);
        let dialogue_portion = request.map(|(context, open)| map::request(context, open));
        let begin =
            TcapMessage::Begin(tcap::Begin { otid: id.to_wire(), dialogue_portion, components: invokes });
        let route = self.route_for_new(now, destination, called_ssn, id.sls());
        let may_send = route.is_some() || self.network.is_changing_over(destination);
        if !(may_send && self.send_in_dialogue(now, id, &begin, components, route)) {
            self.report_closed(id, Ending::Undelivered(Undelivered::NoRoute));
        }
        id
    }

    /// Attaches the user's data to a dialogue that a remote node has begun. This sends nothing.
    pub fn adopt(&mut self, id: TransactionId, data: T) {
        if let Some(dialogue) = self.dialogues.get_mut(&id) {
            dialogue.data = Some(data);
        }
    }

    /// Sends a TC-CONTINUE. If it cannot be sent, `Event::Closed` follows.
    pub fn send_continue(&mut self, now: Instant, id: TransactionId, components: &[Component]) {
        let Some(dialogue) = self.dialogues.get_mut(&id) else { return };
        let Some(dtid) = dialogue.remote.clone() else { return };
        let next = tcap::Continue {
            otid: id.to_wire(),
            dtid,
            dialogue_portion: dialogue.take_acceptance(),
            components: dialogue.take_component_portion(components),
        };
        if !self.send_in_dialogue(now, id, &TcapMessage::Continue(next), components, None) {
            self.report_closed(id, Ending::Failed("no SS7 link leads to the node".to_owned()));
        }
    }

    /// Ends a dialogue with a TC-END, and returns the user's data.
    pub fn end(&mut self, now: Instant, id: TransactionId, components: &[Component]) -> Option<T> {
        self.close(now, id, |dialogue, dtid| tc_end(dialogue, dtid, components))
    }

    /// Sends a TC-END, but keeps the dialogue until [`Self::forget`] is called. `Event::Closed` follows if the
    /// TC-END cannot be delivered, or if the remote node's own TC-END or abort crosses it.
    pub fn end_and_watch(&mut self, now: Instant, id: TransactionId, components: &[Component]) {
        let Some(dialogue) = self.dialogues.get_mut(&id) else { return };
        let Some(dtid) = dialogue.remote.clone() else { return };
        dialogue.has_ended = true;
        let end = tc_end(dialogue, dtid.clone(), components);
        self.watched.insert(dtid, id);
        self.set_pending_invoke(id, None);
        if !self.send_in_dialogue(now, id, &end, &[], None) {
            self.report_closed(id, Ending::Failed(Undelivered::NoRoute.to_string()));
        }
    }

    /// Removes a dialogue without sending anything.
    pub fn forget(&mut self, id: TransactionId) {
        self.remove(id);
    }

    /// Aborts a dialogue with a MAP-U-ABORT, and returns the user's data.
    ///
    /// Nothing is sent before the remote node's first answer, because its transaction ID is not yet known.
    /// That answer will find no transaction here, and so gets a TC-P-ABORT.
    pub fn abort(&mut self, now: Instant, id: TransactionId) -> Option<T> {
        self.close(now, id, |_, dtid| TcapMessage::Abort(Abort::u_abort(dtid, Some(map::user_abort()))))
    }

    /// Sends a MAP-REFUSE for a dialogue that a remote node has begun.
    pub fn refuse(&mut self, now: Instant, id: TransactionId) {
        self.close(now, id, |dialogue, dtid| {
            TcapMessage::Abort(Abort::u_abort(
                dtid,
                dialogue.unaccepted_context.map(|context| map::refuse(context, Refusal::NoReasonGiven)),
            ))
        });
    }

    /// Removes a dialogue and returns the user's data. If the remote transaction ID is known, this also
    /// sends the message that `last_message` builds.
    fn close(
        &mut self,
        now: Instant,
        id: TransactionId,
        last_message: impl FnOnce(&mut Dialogue<T>, tcap::TransactionId) -> TcapMessage,
    ) -> Option<T> {
        let mut dialogue = self.remove(id)?;
        if let Some(dtid) = dialogue.remote.take() {
            let message = last_message(&mut dialogue, dtid);
            send(now, &mut self.network, &dialogue.addresses, id, &message, None);
        }
        dialogue.data
    }

    /// Sends a message, and starts the timer of the invoke among its `components`. Returns false if the
    /// message cannot be sent.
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
                let pending =
                    operation.timer().map(|timer| PendingInvoke { id: *invoke, deadline: now + timer });
                self.set_pending_invoke(id, pending);
            }
        }
        self.dialogues
            .get(&id)
            .is_some_and(|dialogue| send(now, &mut self.network, &dialogue.addresses, id, message, route))
    }
}

fn tc_end<T>(dialogue: &mut Dialogue<T>, dtid: tcap::TransactionId, components: &[Component]) -> TcapMessage {
    TcapMessage::End(tcap::End {
        dtid,
        dialogue_portion: dialogue.take_acceptance(),
        components: dialogue.take_component_portion(components),
    })
}

/// Encodes a message and sends its SCCP segments. Returns false if that fails. Without a `route`, the
/// network chooses one by its rules for a dialogue that is already open.
pub(super) fn send(
    now: Instant,
    network: &mut Network,
    Addresses { local, remote }: &Addresses,
    id: TransactionId,
    message: &TcapMessage,
    route: Option<Route>,
) -> bool {
    let segments = tcap::encode(message).and_then(|data| sccp::encode(&remote.address, local, &data, id.0));
    let Some(segments) = segments else { return false };
    segments.into_iter().all(|segment| match route {
        Some(route) => {
            network.send_on(route, id.sls(), segment);
            true
        }
        None => network.send(now, remote.destination, id.sls(), segment),
    })
}
