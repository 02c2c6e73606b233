//! The MAP dialogues that carry a conversation: what the node sends in them, and what UDCP has us send.

use super::{Leg, Stage, UNATTENDED, not_text};
use crate::backend;
use crate::backend::signalling::{Approach, LegContext, NodeLeg, Owner};
use crate::ss7::map::{Component, Context, Operation, Reply, UssdArg};
use crate::ss7::{Ending, TransactionId};
use crate::udcp::{self, Action};
use crate::ussd::FromApplication;
use crate::ussd::dcs::{self, Coded};

impl Leg {
    pub fn opened(&mut self, at: &mut LegContext<'_>, id: TransactionId, components: Vec<Component>) {
        self.transaction = Some(id);
        if self.stage == Stage::Gathering {
            self.give_up_at.get_or_insert(at.now + UNATTENDED);
        }
        self.receive(at, components);
    }

    pub fn receive(&mut self, at: &mut LegContext<'_>, components: Vec<Component>) {
        self.has_heard_node = true;
        for component in components {
            let reason = match component {
                Component::Invoke { id, operation: Operation::Request(argument) }
                    if self.invoke.is_none() =>
                {
                    self.invoke = Some(id);
                    self.provider.receive(at.now, &argument.string.octets);
                    continue;
                }
                Component::Result { reply: Reply::ProcessRequest(string), .. } => {
                    self.receive_last(at, &string);
                    continue;
                }
                Component::Error { code, .. } => backend::map::failed_with(code),
                _ => FromApplication::failed("the node sent a component that has no place in UDCP"),
            };
            self.abort(at);
            return self.conclude(at, reason);
        }
    }

    /// The result of our ProcessUSSDRequest, after which there is no dialogue to answer in.
    fn receive_last(&mut self, at: &mut LegContext<'_>, string: &Coded) {
        self.transaction.take().map(|id| at.provider.end(at.now, id, &[]));
        if udcp::Unit::has_element(string.octets.get(1..).unwrap_or_default(), self.settings.udcp.iei) {
            self.provider.receive(at.now, &string.octets);
            return self.provider.handle_ended();
        }
        // A node that has no UDCP under this code says so in words.
        self.conclude_unreleased(at, dcs::decode(string).map_or_else(not_text, FromApplication::Final));
    }

    pub fn closed(&mut self, at: &mut LegContext<'_>, ending: Ending) {
        self.transaction = None;
        match ending {
            Ending::Ended(components) => {
                self.receive(at, components);
                self.provider.handle_ended();
            }
            Ending::Undelivered(why) if self.has_heard_node => {
                self.conclude_unreleased(at, FromApplication::failed(why.to_string()))
            }
            Ending::Undelivered(why) => self.conclude_unreleased(at, self.settings.node.undelivered(why)),
            Ending::Declined(reason) => self.conclude_unreleased(at, backend::map::refused(reason)),
            Ending::VersionRefused(reason) | Ending::Failed(reason) => {
                self.conclude_unreleased(at, FromApplication::failed(reason))
            }
        }
    }

    /// Gives the bridge the last turn when there is no USSD dialogue left to release.
    fn conclude_unreleased(&mut self, at: &mut LegContext<'_>, turn: FromApplication) {
        self.lose();
        self.conclude(at, turn);
    }

    /// Carries out all that the provider has to do by now.
    pub fn act(&mut self, at: &mut LegContext<'_>) {
        if self.give_up_at.is_some_and(|deadline| deadline <= at.now) {
            self.abort(at);
            return self.leave(at.now);
        }
        loop {
            self.send_refusal(at);
            let Some(action) = self.provider.poll(at.now) else { break };
            match action {
                Action::Begin(string) => self.begin(at, string),
                Action::Continue(string) => {
                    if let Some((id, invoke)) = self.transaction.zip(self.invoke.take()) {
                        at.provider.proceed(
                            at.now,
                            id,
                            &[Component::Result { id: invoke, reply: Reply::Request(string) }],
                        );
                    }
                }
                // `Released` follows, and decides whether the dialogue ends now.
                Action::End(string) => self.last_result = string,
                Action::Abort => {
                    self.transaction.take().map(|id| at.provider.abort(at.now, id));
                    self.conclude(at, FromApplication::failed("the UDCP node did not take its turn"));
                }
                Action::Data { datagram, more } => self.handle_data(at, datagram, more),
                Action::Polled => self.handle_end_of_data(at),
                Action::Error(code) => self.refused(at, code),
                Action::Released(code, along) => {
                    self.handle_release(at, code, along);
                    self.send_refusal(at);
                    self.end(at);
                }
            }
        }
        // A released dialogue is still here if it has been waiting for a delivery.
        if self.provider.is_idle() {
            self.end(at);
        }
    }

    fn send_refusal(&mut self, at: &mut LegContext<'_>) {
        if let (Some(code), Some(invoke), Some(id)) = (self.refusal, self.invoke, self.transaction) {
            at.provider.end(at.now, id, &[Component::Error { id: invoke, code }]);
            self.lose();
        }
    }

    /// Ends a released USSD dialogue, unless its notification has yet to reach the handset.
    fn end(&mut self, at: &mut LegContext<'_>) {
        if matches!(self.stage, Stage::Offered { is_final: true } | Stage::AwaitingDelivery(_)) {
            return;
        }
        let result = self.invoke.take().zip(self.last_result.take());
        let result = result.map(|(id, string)| Component::Result { id, reply: Reply::Request(string) });
        if let Some(id) = self.transaction.take() {
            at.provider.end(at.now, id, result.as_slice());
        }
    }

    fn begin(&mut self, at: &mut LegContext<'_>, string: Coded) {
        match self.settings.node.approach(&self.subscriber, at.origin) {
            Ok(Approach { peer, open, msisdn }) => {
                let invoke = Component::Invoke {
                    id: 1,
                    operation: Operation::ProcessRequest(UssdArg { msisdn, ..UssdArg::new(string) }),
                };
                let owner = Owner::Leg(NodeLeg::Udcp(self.key));
                self.transaction =
                    Some(at.provider.begin(at.now, peer, Some((Context::Ussd, &open)), &[invoke], owner));
            }
            Err(unknown) if self.has_heard_node => {
                self.conclude_unreleased(at, FromApplication::failed(unknown))
            }
            Err(unknown) => self.conclude_unreleased(at, FromApplication::Unaddressable(unknown.to_owned())),
        }
    }
}
