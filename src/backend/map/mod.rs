//! A legacy USSD node, reached by MAP. We stand where the HLR would (GSM 03.90).

mod leg;
mod push;

use std::sync::Arc;
use std::time::Instant;

use rand::Rng;

use self::leg::DIAL;
pub use self::leg::Leg;
use super::{Dialled, Turns};
use crate::ss7::m3ua::Role;
use crate::ss7::map::{Component, Context, Open, Operation, Reference, Reply, UssdArg, error};
use crate::ss7::{self, Ending, Event, GlobalTitle, Provider, TransactionId, sccp};
use crate::table::earliest;
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Msisdn};

#[derive(Debug)]
pub struct Settings {
    pub global_title: GlobalTitle,
    pub ssn: u8,
    /// Name the handset's language in the DCS. GSM 02.90 4.1.1 has it unspecified, and some nodes
    /// serve nothing else.
    pub send_language: bool,
}

pub struct Legs {
    pub provider: Provider<Leg>,
    origin: Option<Reference>,
    push_from: Vec<(GlobalTitle, Arc<str>)>,
    empty: push::Empty,
}

impl Legs {
    pub fn new(
        settings: &ss7::Settings,
        push_from: Vec<(GlobalTitle, Arc<str>)>,
        seed: &mut impl Rng,
    ) -> Self {
        let origin = settings
            .global_title
            .as_ref()
            .and_then(|title| Msisdn::from_digits(title.digits()))
            .map(Reference::Number);
        Self {
            provider: Provider::new(settings, Role::Asp, seed),
            origin,
            push_from,
            empty: push::Empty::default(),
        }
    }

    pub(super) fn dial(
        &mut self,
        settings: &Settings,
        dialled: Dialled<'_>,
    ) -> Result<TransactionId, FromApplication> {
        let Dialled { dialogue, subscriber, text, .. } = dialled;
        let leg = Leg { dialogue, is_dialled: true, send_language: settings.send_language, ..Leg::default() };
        let string = leg.encode(text).ok_or(FromApplication::InputTooLong)?;
        let destination = subscriber.imsi.map(Reference::Imsi).or(subscriber.msisdn.map(Reference::Number));
        if destination.is_none() {
            return Err(FromApplication::failed("neither the subscriber's MSISDN nor their IMSI is known"));
        }
        let open = Open { destination, origin: self.origin, msisdn: None };
        let operation =
            Operation::ProcessRequest(UssdArg { msisdn: subscriber.msisdn, ..UssdArg::new(string) });
        let called = sccp::address(settings.global_title.digits(), settings.ssn);
        Ok(self.provider.begin(
            called,
            Context::Ussd,
            &open,
            &[Component::Invoke { id: DIAL, operation }],
            leg,
        ))
    }

    pub(super) fn adopt(&mut self, id: TransactionId, dialogue: DialogueId) {
        if let Some(leg) = self.provider.data(id) {
            leg.dialogue = dialogue;
        }
    }

    pub(super) fn tell(
        &mut self,
        id: TransactionId,
        dialogue: DialogueId,
        turn: FromSubscriber,
        turns: &mut Turns,
    ) {
        let Some(leg) = self.provider.data(id).filter(|leg| leg.dialogue == dialogue) else { return };
        let response = match (turn, leg.pending.pop_front().map(|(invoke, _)| invoke)) {
            (FromSubscriber::Acknowledged | FromSubscriber::Answer(_), None) => return,
            (FromSubscriber::Released, _) | (_, None) => return drop(self.provider.abort(id)),
            (FromSubscriber::Acknowledged, Some(id)) => Component::Result { id, reply: Reply::Empty },
            (FromSubscriber::Answer(text), Some(id)) => match leg.encode(&text) {
                // USSD-String cannot be empty, but the whole result may be left out.
                Some(string) if string.octets.is_empty() => Component::Result { id, reply: Reply::Empty },
                Some(string) => Component::Result { id, reply: Reply::Request(string) },
                None => {
                    turns.push(dialogue, FromApplication::InputTooLong);
                    Component::Error { id, code: error::UNEXPECTED_DATA_VALUE }
                }
            },
            (FromSubscriber::Failed(failure), Some(id)) => {
                Component::Error { id, code: error::from_failure(failure) }
            }
            (FromSubscriber::Absent, Some(id)) => Component::Error { id, code: error::ABSENT_SUBSCRIBER },
        };
        if matches!(response, Component::Error { .. }) {
            self.provider.end(id, &[response]);
        } else {
            self.provider.proceed(id, &[response]);
        }
    }

    /// Reads on only while `turns` is empty, so that a push is adopted before its next message.
    pub(super) fn collect(&mut self, now: Instant, turns: &mut Turns) {
        while turns.0.is_empty() {
            match self.provider.poll_event() {
                None => return,
                Some(Event::Opened(id, opening)) => self.opened(now, id, opening, turns),
                Some(Event::Continued(id, components)) => self.continued(id, components, turns),
                Some(Event::Closed(mut leg, Ending::Ended(components))) => {
                    leg.receive_last(components).into_iter().for_each(|turn| turns.push(leg.dialogue, turn));
                }
                Some(Event::Closed(leg, Ending::Failed(reason))) => {
                    turns.push(leg.dialogue, FromApplication::failed(reason))
                }
            }
        }
    }

    fn continued(&mut self, id: TransactionId, components: Vec<Component>, turns: &mut Turns) {
        let Some(components) = self.follow_empty_begin(id, components, turns) else { return };
        let Some(leg) = self.provider.data(id) else { return };
        let (dialogue, reaction) = (leg.dialogue, leg.receive(components));
        if reaction.is_final() {
            self.provider.end(id, &reaction.responses);
        } else if !reaction.responses.is_empty() {
            self.provider.proceed(id, &reaction.responses);
        }
        reaction.turns.into_iter().for_each(|turn| turns.push(dialogue, turn));
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.provider.handle_timeout(now);
        self.expire_empty_begins(now);
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        earliest([self.provider.next_deadline(), self.empty.next_deadline()])
    }
}
