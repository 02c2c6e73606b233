//! The legs of all `map` back ends, each tied to its TCAP dialogue.

use std::sync::Arc;

use super::leg::{DIAL, Leg, refused};
use super::settings::Settings;
use crate::backend::event::Push;
use crate::backend::signalling::{Approach, LegContext, MapKey as Key, NodeLeg, Owner};
use crate::backend::{self, BackendEvent, DialRef, Origin};
use crate::ss7::map::{Component, Context, Operation, Reply, UssdArg, error, phase1};
use crate::ss7::{Ending, TransactionId};
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Imsi, Subscriber, Text};
use crate::util::table::Table;

/// Kept until the node answers, in case it has to be sent again in phase 1.
struct Dial {
    settings: Arc<Settings>,
    subscriber: Subscriber,
    text: Text,
    is_phase_1: bool,
}

#[derive(Default)]
struct Entry {
    leg: Leg,
    transaction: Option<TransactionId>,
    dial: Option<Box<Dial>>,
}

#[derive(Default)]
pub struct Legs(Table<Key, Entry>);

impl Legs {
    pub fn prepare(&mut self, settings: &Arc<Settings>, dialled: DialRef<'_>) -> Key {
        let leg = Leg {
            dialogue: dialled.dialogue,
            dial: Some(DIAL),
            send_language: settings.send_language,
            ..Leg::default()
        };
        let dial = Dial {
            settings: settings.clone(),
            subscriber: dialled.subscriber.clone(),
            text: dialled.text.clone(),
            is_phase_1: false,
        };
        self.0.insert(Entry { leg, transaction: None, dial: Some(Box::new(dial)) })
    }

    pub fn start(&mut self, at: &mut LegContext<'_>, key: Key, imsi: Option<Imsi>) {
        let Some(Entry { leg, transaction, dial: Some(dial) }) = self.0.get_mut(key) else { return };
        dial.subscriber.imsi = dial.subscriber.imsi.or(imsi);
        let Some(string) = leg.encode(&dial.text) else {
            return self.end_with(at, key, FromApplication::InputTooLong);
        };
        match dial.settings.node.approach(&dial.subscriber, at.origin) {
            Ok(Approach { peer, open, msisdn }) => {
                let invoke = Component::Invoke {
                    id: DIAL,
                    operation: Operation::ProcessRequest(UssdArg { msisdn, ..UssdArg::new(string) }),
                };
                *transaction = Some(at.provider.begin(
                    at.now,
                    peer,
                    Some((Context::Ussd, &open)),
                    &[invoke],
                    Owner::Leg(NodeLeg::Map(key)),
                ));
            }
            Err(unknown) => self.end_with(at, key, FromApplication::Unaddressable(unknown.to_owned())),
        }
    }

    /// Sends the dial string again in phase 1 (GSM 02.90 4.1.3), or says what ends the dialogue instead.
    fn retry_in_phase_1(
        &mut self,
        at: &mut LegContext<'_>,
        key: Key,
        refusal: &str,
    ) -> Result<(), FromApplication> {
        let refused = || FromApplication::failed(refusal);
        let unaddressable = |why: &str| FromApplication::Unaddressable(format!("{refusal}, and {why}"));
        let entry = self.0.get_mut(key).ok_or_else(refused)?;
        let dial = entry.dial.as_mut().filter(|dial| !dial.is_phase_1).ok_or_else(refused)?;
        if !phase1::fits_ia5(&dial.text) {
            return Err(unaddressable("phase 1 cannot carry the dial string"));
        }
        let node = &dial.settings.node;
        let peer = node.addressing.peer(&dial.subscriber).map_err(unaddressable)?;
        // Phase 1 has no MAP-OPEN, so only this operation or the called address can name the subscriber.
        let activity =
            dial.subscriber.imsi.zip(at.origin).map(|(imsi, origin)| Operation::BeginActivity(imsi, origin));
        if activity.is_none() && !node.addressing.calls_subscriber() {
            return Err(unaddressable(
                "phase 1 needs the subscriber's IMSI, which is not known: see learn_imsi",
            ));
        }
        let operations = activity.into_iter().chain([Operation::ProcessData(dial.text.clone())]);
        let invokes: Vec<Component> =
            operations.zip(1..).map(|(operation, id)| Component::Invoke { id, operation }).collect();
        dial.is_phase_1 = true;
        entry.leg.dial = Some(invokes.len() as i8);
        entry.transaction =
            Some(at.provider.begin(at.now, peer, None, &invokes, Owner::Leg(NodeLeg::Map(key))));
        Ok(())
    }

    fn end_with(&mut self, at: &mut LegContext<'_>, key: Key, turn: FromApplication) {
        if let Some(entry) = self.0.remove(key) {
            at.events.push(entry.leg.dialogue, turn);
        }
    }

    pub fn opened(
        &mut self,
        at: &mut LegContext<'_>,
        id: TransactionId,
        origin: Origin,
        to: Subscriber,
        components: Vec<Component>,
    ) {
        let mut leg = Leg::default();
        let reaction = leg.receive(components);
        if reaction.is_final() {
            return drop(at.provider.end(at.now, id, &reaction.responses));
        }
        let key = self.0.insert(Entry { leg, transaction: Some(id), dial: None });
        at.provider.adopt(id, Owner::Leg(NodeLeg::Map(key)));
        if !reaction.responses.is_empty() {
            at.provider.proceed(at.now, id, &reaction.responses);
        }
        let screen = |turn| if let FromApplication::Show(screen) = turn { Some(screen) } else { None };
        let screens = reaction.turns.into_iter().filter_map(screen).collect();
        at.events.0.push_back(BackendEvent::Push(Push {
            origin,
            to,
            screens,
            leg: backend::Leg::Node(NodeLeg::Map(key)),
        }));
    }

    pub fn adopt(&mut self, key: Key, dialogue: DialogueId) {
        if let Some(entry) = self.0.get_mut(key) {
            entry.leg.dialogue = dialogue;
        }
    }

    pub fn tell(&mut self, at: &mut LegContext<'_>, key: Key, turn: FromSubscriber) {
        let Some(Entry { leg, transaction, .. }) = self.0.get_mut(key) else { return };
        let response = match (turn, leg.pending.pop_front().map(|(invoke, _)| invoke)) {
            (FromSubscriber::Acknowledged | FromSubscriber::Answer(_), None) => return,
            (FromSubscriber::Released, _) | (_, None) => None,
            (FromSubscriber::Acknowledged, Some(id)) => Some(Component::Result { id, reply: Reply::Empty }),
            (FromSubscriber::Answer(text), Some(id)) => Some(match leg.encode(&text) {
                // USSD-String cannot be empty, but the whole result may be left out.
                Some(string) if string.octets.is_empty() => Component::Result { id, reply: Reply::Empty },
                Some(string) => Component::Result { id, reply: Reply::Request(string) },
                None => {
                    at.events.push(leg.dialogue, FromApplication::InputTooLong);
                    Component::Error { id, code: error::UNEXPECTED_DATA_VALUE }
                }
            }),
            (FromSubscriber::Failed(failure), Some(id)) => {
                Some(Component::Error { id, code: error::from_failure(failure) })
            }
            (FromSubscriber::Absent, Some(id)) => {
                Some(Component::Error { id, code: error::ABSENT_SUBSCRIBER })
            }
        };
        match (*transaction, response) {
            (Some(id), Some(result @ Component::Result { .. })) => {
                return at.provider.proceed(at.now, id, &[result]);
            }
            (Some(id), Some(error)) => at.provider.end(at.now, id, &[error]),
            (id, _) => id.and_then(|id| at.provider.abort(at.now, id)),
        };
        self.0.remove(key);
    }

    pub fn continued(&mut self, at: &mut LegContext<'_>, key: Key, components: Vec<Component>) {
        let Some(Entry { leg, transaction: Some(id), dial }) = self.0.get_mut(key) else { return };
        let (id, dialogue, reaction) = (*id, leg.dialogue, leg.receive(components));
        *dial = None;
        if reaction.is_final() {
            at.provider.end(at.now, id, &reaction.responses);
            self.0.remove(key);
        } else if !reaction.responses.is_empty() {
            at.provider.proceed(at.now, id, &reaction.responses);
        }
        reaction.turns.into_iter().for_each(|turn| at.events.push(dialogue, turn));
    }

    pub fn closed(&mut self, at: &mut LegContext<'_>, key: Key, ending: Ending) {
        match ending {
            Ending::VersionRefused(refusal) => {
                if let Err(turn) = self.retry_in_phase_1(at, key, &refusal) {
                    self.end_with(at, key, turn);
                }
            }
            Ending::Undelivered(why) => {
                let dial = self.0.get(key).and_then(|entry| entry.dial.as_ref());
                let turn = dial.map(|dial| dial.settings.node.undelivered(why));
                self.end_with(at, key, turn.unwrap_or_else(|| FromApplication::failed(why.to_string())));
            }
            Ending::Declined(reason) => self.end_with(at, key, refused(reason)),
            Ending::Failed(reason) => self.end_with(at, key, FromApplication::failed(reason)),
            Ending::Ended(components) => {
                let Some(Entry { mut leg, .. }) = self.0.remove(key) else { return };
                leg.receive_last(components).into_iter().for_each(|turn| at.events.push(leg.dialogue, turn));
            }
        }
    }

    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.0.len()
    }
}
