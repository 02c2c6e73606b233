//! The legs of all `map` back ends. This module ties each leg to its TCAP dialogue, and sends the TCAP
//! messages.

use std::sync::Arc;

use super::leg::{DIAL_INVOKE_ID, Leg, declined};
use super::settings::Settings;
use crate::backend::event::Push;
use crate::backend::signalling::{BeginParameters, LegContext, MapKey as Key, NodeLeg, Owner};
use crate::backend::{self, BackendEvent, DialRef, Origin};
use crate::ss7::map::{Component, Context, Operation, Reply, UssdArg, error, phase1};
use crate::ss7::{Ending, TransactionId};
use crate::ussd::{Access, DialogueId, FromApplication, FromSubscriber, Imsi, Subscriber, Text};
use crate::util::table::Table;

/// A dial string that the node has not yet answered. It is kept while the IMSI is looked up, and in case it
/// must be sent again in MAP phase 1.
struct PendingDial {
    settings: Arc<Settings>,
    subscriber: Subscriber,
    text: Text,
    /// Whether the dial string has already been sent again in phase 1.
    is_phase_1: bool,
}

/// A leg and its TCAP state.
#[derive(Default)]
struct Entry {
    leg: Leg,
    /// The TCAP dialogue. It is `None` until the dial string has been sent.
    transaction: Option<TransactionId>,
    pending_dial: Option<Box<PendingDial>>,
}

/// The open legs of all `map` back ends.
#[derive(Default)]
pub struct Legs(Table<Key, Entry>);

impl Legs {
    /// Creates the leg of a dialled dialogue. Nothing is sent until [`Self::start`] is called.
    pub fn prepare(&mut self, settings: &Arc<Settings>, dial: DialRef<'_>) -> Key {
        let leg = Leg {
            dialogue: dial.dialogue,
            dial_invoke_id: Some(DIAL_INVOKE_ID),
            send_language: settings.send_language,
            ..Leg::default()
        };
        let pending_dial = PendingDial {
            settings: settings.clone(),
            subscriber: dial.subscriber.clone(),
            text: dial.text.clone(),
            is_phase_1: false,
        };
        self.0.insert(Entry { leg, transaction: None, pending_dial: Some(Box::new(pending_dial)) })
    }

    /// Sends the dial string in a TC-BEGIN. `imsi` is the IMSI that was learnt from the HLR, if any.
    pub fn start(&mut self, cx: &mut LegContext<'_>, key: Key, imsi: Option<Imsi>) {
        let Some(Entry { leg, transaction, pending_dial: Some(dial) }) = self.0.get_mut(key) else { return };
        dial.subscriber.imsi = dial.subscriber.imsi.or(imsi);
        let Some(string) = leg.encode(&dial.text) else {
            return self.end_with(cx, key, FromApplication::InputTooLong);
        };
        match dial.settings.node.begin_parameters(&dial.subscriber, cx.own_number) {
            Ok(BeginParameters { peer, open, msisdn }) => {
                let invoke = Component::Invoke {
                    id: DIAL_INVOKE_ID,
                    operation: Operation::ProcessRequest(UssdArg { msisdn, ..UssdArg::new(string) }),
                };
                *transaction = Some(cx.provider.begin(
                    cx.now,
                    peer,
                    Some((Context::Ussd, &open)),
                    &[invoke],
                    Owner::Leg(NodeLeg::Map(key)),
                ));
            }
            Err(reason) => self.end_with(cx, key, FromApplication::Unaddressable(reason.to_owned())),
        }
    }

    /// Sends the dial string again in MAP phase 1, after the node has refused phase 2 (GSM 02.90 4.1.3). If
    /// that is not possible, the error is the turn that ends the dialogue.
    fn retry_in_phase_1(
        &mut self,
        cx: &mut LegContext<'_>,
        key: Key,
        refusal: &str,
    ) -> Result<(), FromApplication> {
        let failed = || FromApplication::failed(refusal);
        let unaddressable = |why: &str| FromApplication::Unaddressable(format!("{refusal}, and {why}"));
        let entry = self.0.get_mut(key).ok_or_else(failed)?;
        let dial = entry.pending_dial.as_mut().filter(|dial| !dial.is_phase_1).ok_or_else(failed)?;
        if !phase1::fits_ia5(&dial.text) {
            return Err(unaddressable("phase 1 cannot carry the dial string"));
        }
        let node = &dial.settings.node;
        let peer = node.addressing.peer(&dial.subscriber).map_err(unaddressable)?;
        // Phase 1 has no MAP-OPEN, so only beginSubscriberActivity or the called address can identify the
        // subscriber.
        let activity = dial
            .subscriber
            .imsi
            .zip(cx.own_number)
            .map(|(imsi, origin)| Operation::BeginActivity(imsi, origin));
        if activity.is_none() && !node.addressing.calls_subscriber() {
            return Err(unaddressable(
                "phase 1 needs the subscriber's IMSI, which is not known: see learn_imsi",
            ));
        }
        let operations = activity.into_iter().chain([Operation::ProcessData(dial.text.clone())]);
        let invokes: Vec<Component> =
            operations.zip(1..).map(|(operation, id)| Component::Invoke { id, operation }).collect();
        dial.is_phase_1 = true;
        entry.leg.dial_invoke_id = Some(invokes.len() as i8);
        entry.transaction =
            Some(cx.provider.begin(cx.now, peer, None, &invokes, Owner::Leg(NodeLeg::Map(key))));
        Ok(())
    }

    /// Removes the leg, and gives the bridge `turn` as the application's last turn. Nothing is sent to the
    /// node.
    fn end_with(&mut self, cx: &mut LegContext<'_>, key: Key, turn: FromApplication) {
        if let Some(entry) = self.0.remove(key) {
            cx.events.push(entry.leg.dialogue, turn);
        }
    }

    /// Handles a dialogue that a node has begun, by offering its screens to the bridge as a push.
    pub fn handle_begin(
        &mut self,
        cx: &mut LegContext<'_>,
        id: TransactionId,
        origin: Origin,
        to: Subscriber,
        required_access: Option<Access>,
        components: Vec<Component>,
    ) {
        let mut leg = Leg::default();
        let reaction = leg.handle_components(components);
        if reaction.is_final() {
            cx.provider.end(cx.now, id, &reaction.responses);
            return;
        }
        let key = self.0.insert(Entry { leg, transaction: Some(id), pending_dial: None });
        cx.provider.adopt(id, Owner::Leg(NodeLeg::Map(key)));
        if !reaction.responses.is_empty() {
            cx.provider.send_continue(cx.now, id, &reaction.responses);
        }
        let screen = |turn| if let FromApplication::Show(screen) = turn { Some(screen) } else { None };
        let screens = reaction.turns.into_iter().filter_map(screen).collect();
        cx.events.0.push_back(BackendEvent::Push(Push {
            origin,
            to,
            screens,
            required_access,
            leg: backend::Leg::Node(NodeLeg::Map(key)),
        }));
    }

    /// The leg's TCAP dialogue, if it has begun.
    pub fn transaction(&self, key: Key) -> Option<TransactionId> {
        self.0.get(key)?.transaction
    }

    /// Ties the leg of a push to the dialogue that the bridge has opened for it.
    pub fn accept_push(&mut self, key: Key, dialogue: DialogueId) {
        if let Some(entry) = self.0.get_mut(key) {
            entry.leg.dialogue = dialogue;
        }
    }

    /// Passes the subscriber's turn to the node, as the response to its oldest pending invoke.
    ///
    /// A result is sent in a TC-CONTINUE, and an error in a TC-END. The TCAP dialogue is aborted if the
    /// subscriber has released, or has failed while no invoke is pending.
    pub fn handle_turn(&mut self, cx: &mut LegContext<'_>, key: Key, turn: FromSubscriber) {
        let Some(Entry { leg, transaction, .. }) = self.0.get_mut(key) else { return };
        let response = match (turn, leg.pending.pop_front().map(|(invoke, _)| invoke)) {
            (FromSubscriber::Acknowledged | FromSubscriber::Answer(_), None) => return,
            (FromSubscriber::Released, _) | (_, None) => None,
            (FromSubscriber::Acknowledged, Some(id)) => Some(Component::Result { id, reply: Reply::Empty }),
            (FromSubscriber::Answer(text), Some(id)) => Some(match leg.encode(&text) {
                // A USSD-String cannot be empty, so an empty answer is sent as a result with no parameter.
                Some(string) if string.octets.is_empty() => Component::Result { id, reply: Reply::Empty },
                Some(string) => Component::Result { id, reply: Reply::Request(string) },
                None => {
                    cx.events.push(leg.dialogue, FromApplication::InputTooLong);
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
                return cx.provider.send_continue(cx.now, id, &[result]);
            }
            (Some(id), Some(error)) => cx.provider.end(cx.now, id, &[error]),
            (id, _) => id.and_then(|id| cx.provider.abort(cx.now, id)),
        };
        self.0.remove(key);
    }

    /// Handles a TC-CONTINUE from the node.
    pub fn handle_continue(&mut self, cx: &mut LegContext<'_>, key: Key, components: Vec<Component>) {
        let Some(Entry { leg, transaction: Some(id), pending_dial }) = self.0.get_mut(key) else { return };
        let id = *id;
        let dialogue = leg.dialogue;
        let reaction = leg.handle_components(components);
        *pending_dial = None;
        if reaction.is_final() {
            cx.provider.end(cx.now, id, &reaction.responses);
            self.0.remove(key);
        } else if !reaction.responses.is_empty() {
            cx.provider.send_continue(cx.now, id, &reaction.responses);
        }
        for turn in reaction.turns {
            cx.events.push(dialogue, turn);
        }
    }

    /// Handles the end of a leg's TCAP dialogue. The leg ends too, unless it can try again in phase 1.
    pub fn handle_closed(&mut self, cx: &mut LegContext<'_>, key: Key, ending: Ending) {
        match ending {
            Ending::VersionRefused(refusal) => {
                if let Err(turn) = self.retry_in_phase_1(cx, key, &refusal) {
                    self.end_with(cx, key, turn);
                }
            }
            Ending::Undelivered(why) => {
                let dial = self.0.get(key).and_then(|entry| entry.pending_dial.as_ref());
                let turn = dial.map(|dial| dial.settings.node.turn_for_undelivered(why));
                self.end_with(cx, key, turn.unwrap_or_else(|| FromApplication::failed(why.to_string())));
            }
            Ending::Aborted(kind, reason) if kind.is_declined() => self.end_with(cx, key, declined(reason)),
            Ending::Aborted(_, reason) | Ending::Failed(reason) => {
                self.end_with(cx, key, FromApplication::failed(reason))
            }
            Ending::Ended(components) => {
                let Some(Entry { mut leg, .. }) = self.0.remove(key) else { return };
                for turn in leg.handle_last_components(components) {
                    cx.events.push(leg.dialogue, turn);
                }
            }
        }
    }

    /// Returns how many legs are held.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.0.len()
    }
}
