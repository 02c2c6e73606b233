//! Connects a leg's UDCP state machine to the MAP dialogues that carry the conversation. The node's
//! components go into the machine, and the machine's actions become TCAP messages.

use super::{GUARD_TIMEOUT, Leg, State, not_text};
use crate::backend;
use crate::backend::signalling::{BeginParameters, LegContext, NodeLeg, Owner};
use crate::ss7::map::{Component, Context, Operation, Reply, UssdArg};
use crate::ss7::{Ending, TransactionId};
use crate::udcp::{self, Action};
use crate::ussd::FromApplication;
use crate::ussd::dcs::{self, Coded};

impl Leg {
    /// Handles a USSD dialogue that the node has begun, either as a push or to resume this conversation.
    pub fn handle_begin(&mut self, cx: &mut LegContext<'_>, id: TransactionId, components: Vec<Component>) {
        self.transaction = Some(id);
        if self.state == State::AwaitingFirstScreen {
            self.abort_at.get_or_insert(cx.now + GUARD_TIMEOUT);
        }
        self.handle_components(cx, components);
    }

    /// Passes the strings in the node's components to the state machine. A MAP error, or a component that
    /// UDCP does not use, aborts the USSD dialogue and ends the conversation.
    pub fn handle_components(&mut self, cx: &mut LegContext<'_>, components: Vec<Component>) {
        self.has_received = true;
        for component in components {
            let last_turn = match component {
                Component::Invoke { id, operation: Operation::Request(argument) }
                    if self.invoke_id.is_none() =>
                {
                    self.invoke_id = Some(id);
                    self.udcp.handle_string(cx.now, &argument.string.octets);
                    continue;
                }
                Component::Result { reply: Reply::ProcessRequest(string), .. } => {
                    self.handle_final_result(cx, &string);
                    continue;
                }
                Component::Error { code, .. } => backend::map::turn_for_error(code),
                _ => FromApplication::failed("the node sent a component that has no place in UDCP"),
            };
            self.abort(cx);
            return self.end_with(cx, last_turn);
        }
    }

    /// Handles the result of our ProcessUSSDRequest, which ends the USSD dialogue.
    fn handle_final_result(&mut self, cx: &mut LegContext<'_>, string: &Coded) {
        if let Some(id) = self.transaction.take() {
            cx.provider.end(cx.now, id, &[]);
        }
        if udcp::UserData::has_element(string.octets.get(1..).unwrap_or_default(), self.settings.udcp.iei) {
            self.udcp.handle_string(cx.now, &string.octets);
            return self.udcp.handle_dialogue_ended();
        }
        // A node that has no UDCP service under this code replies in plain text, which becomes the final
        // text.
        self.end_without_release(cx, dcs::decode(string).map_or_else(not_text, FromApplication::Final));
    }

    /// Handles the end of the TCAP dialogue. After a TC-END, the state machine decides whether the
    /// conversation continues. Any other end also ends the conversation.
    pub fn handle_closed(&mut self, cx: &mut LegContext<'_>, ending: Ending) {
        self.transaction = None;
        match ending {
            Ending::Ended(components) => {
                self.handle_components(cx, components);
                self.udcp.handle_dialogue_ended();
            }
            Ending::Undelivered(why) if self.has_received => {
                self.end_without_release(cx, FromApplication::failed(why.to_string()))
            }
            Ending::Undelivered(why) => {
                self.end_without_release(cx, self.settings.node.turn_for_undelivered(why))
            }
            Ending::Aborted(kind, reason) if kind.is_declined() => {
                self.end_without_release(cx, backend::map::declined(reason))
            }
            Ending::VersionRefused(reason) | Ending::Aborted(_, reason) | Ending::Failed(reason) => {
                self.end_without_release(cx, FromApplication::failed(reason))
            }
        }
    }

    /// Ends the conversation with `turn`, when there is no USSD dialogue left to release.
    fn end_without_release(&mut self, cx: &mut LegContext<'_>, turn: FromApplication) {
        self.forget_dialogue();
        self.end_with(cx, turn);
    }

    /// Carries out all of the state machine's actions that are due, or aborts the USSD dialogue if `abort_at`
    /// has passed. It must be called after every input.
    pub fn run_actions(&mut self, cx: &mut LegContext<'_>) {
        if self.abort_at.is_some_and(|deadline| deadline <= cx.now) {
            self.abort(cx);
            return self.release(cx.now);
        }
        loop {
            self.send_pending_error(cx);
            let Some(action) = self.udcp.poll_action(cx.now) else { break };
            match action {
                Action::Begin(string) => self.begin_dialogue(cx, string),
                Action::Continue(string) => {
                    if let Some((id, invoke)) = self.transaction.zip(self.invoke_id.take()) {
                        cx.provider.send_continue(
                            cx.now,
                            id,
                            &[Component::Result { id: invoke, reply: Reply::Request(string) }],
                        );
                    }
                }
                // `Action::Released` always follows, and decides whether this result is sent now.
                Action::End(string) => self.last_result = string,
                Action::Abort => {
                    if let Some(id) = self.transaction.take() {
                        cx.provider.abort(cx.now, id);
                    }
                    self.end_with(cx, FromApplication::failed("the UDCP node did not take its turn"));
                }
                Action::Data { datagram, more } => self.handle_data(cx, datagram, more),
                Action::ReceiveReady => self.handle_end_of_data(cx),
                Action::Error(code) => self.handle_error_pdu(cx, code),
                Action::Released(code, datagram) => {
                    self.handle_release(cx, code, datagram);
                    self.send_pending_error(cx);
                    self.end_dialogue(cx);
                }
            }
        }
        // A released USSD dialogue is still open here if it was waiting for a notification's delivery.
        if self.udcp.is_idle() {
            self.end_dialogue(cx);
        }
    }

    /// Ends the USSD dialogue with the pending MAP error, if there is such an error and it is our turn.
    fn send_pending_error(&mut self, cx: &mut LegContext<'_>) {
        if let (Some(code), Some(invoke), Some(id)) = (self.pending_error, self.invoke_id, self.transaction) {
            cx.provider.end(cx.now, id, &[Component::Error { id: invoke, code }]);
            self.forget_dialogue();
        }
    }

    /// Sends the TC-END of a released USSD dialogue, unless its notification has not yet reached the handset.
    fn end_dialogue(&mut self, cx: &mut LegContext<'_>) {
        if matches!(self.state, State::AwaitingAcceptance { is_final: true } | State::AwaitingDelivery(_)) {
            return;
        }
        let result = self.invoke_id.take().zip(self.last_result.take());
        let result = result.map(|(id, string)| Component::Result { id, reply: Reply::Request(string) });
        if let Some(id) = self.transaction.take() {
            cx.provider.end(cx.now, id, result.as_slice());
        }
    }

    /// Begins a USSD dialogue with `string` in a ProcessUSSDRequest. The conversation ends if the node cannot
    /// be addressed.
    fn begin_dialogue(&mut self, cx: &mut LegContext<'_>, string: Coded) {
        match self.settings.node.begin_parameters(&self.subscriber, cx.own_number) {
            Ok(BeginParameters { peer, open, msisdn }) => {
                let invoke = Component::Invoke {
                    id: 1,
                    operation: Operation::ProcessRequest(UssdArg { msisdn, ..UssdArg::new(string) }),
                };
                let owner = Owner::Leg(NodeLeg::Udcp(self.key));
                self.transaction =
                    Some(cx.provider.begin(cx.now, peer, Some((Context::Ussd, &open)), &[invoke], owner));
            }
            Err(reason) if self.has_received => self.end_without_release(cx, FromApplication::failed(reason)),
            Err(reason) => self.end_without_release(cx, FromApplication::Unaddressable(reason.to_owned())),
        }
    }
}
