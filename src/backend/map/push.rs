//! Dialogues that a node begins (GSM 03.90 clause 5).

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Leg, Legs};
use crate::backend::{self, Push, Said, Turns};
use crate::ss7::map::{Component, Open, Operation, Reference, Refusal, error};
use crate::ss7::{Opening, TransactionId};
use crate::ussd::{FromApplication, Subscriber};

/// How long an empty TC-BEGIN waits for its operation.
const OPERATION_TIMER: Duration = Duration::from_secs(15);
const MAX_EMPTY: usize = 65_536;

/// Accepted dialogues that have no operation yet.
#[derive(Default)]
pub struct Empty {
    openings: HashMap<TransactionId, (Arc<str>, Open)>,
    deadlines: VecDeque<(Instant, TransactionId)>,
}

impl Empty {
    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.front().map(|(deadline, _)| *deadline)
    }
}

/// From the destination reference, Ericsson's addition to it, or the operation's argument.
fn subscriber(open: &Open, components: &[Component]) -> Option<Subscriber> {
    let in_argument = components.iter().find_map(|component| match component {
        Component::Invoke {
            operation: Operation::Request(argument) | Operation::Notify(argument), ..
        } => argument.msisdn,
        _ => None,
    });
    let msisdn = open.destination.and_then(Reference::number).or(open.msisdn).or(in_argument);
    let imsi = open.destination.and_then(Reference::imsi);
    msisdn.map(drop).or(imsi.map(drop)).map(|()| Subscriber { uri: String::new(), msisdn, imsi })
}

impl Legs {
    pub(super) fn opened(&mut self, now: Instant, id: TransactionId, opening: Opening, turns: &mut Turns) {
        let origin = self
            .push_from
            .iter()
            .find(|(title, _)| title.digits() == opening.calling)
            .map(|(_, name)| name.clone());
        let Some(origin) = origin.filter(|_| self.empty.deadlines.len() < MAX_EMPTY) else {
            tracing::debug!(
                calling = opening.calling,
                "TC-BEGIN refused: no back end's global title, nor in ss7.push_from"
            );
            self.provider.network.dropped += 1;
            return self.provider.refuse(id, Refusal::NoReasonGiven);
        };
        self.provider.adopt(id, Leg::default());
        if opening.components.is_empty() {
            self.empty.openings.insert(id, (origin, opening.open));
            self.empty.deadlines.push_back((now + OPERATION_TIMER, id));
            self.provider.proceed(id, &[]);
        } else {
            self.first_operation(id, origin, &opening.open, opening.components, turns);
        }
    }

    /// Gives `components` back unless they are the first of a dialogue that began empty.
    pub(super) fn follow_empty_begin(
        &mut self,
        id: TransactionId,
        components: Vec<Component>,
        turns: &mut Turns,
    ) -> Option<Vec<Component>> {
        if components.is_empty() {
            return None;
        }
        let Some((origin, open)) = self.empty.openings.remove(&id) else { return Some(components) };
        self.first_operation(id, origin, &open, components, turns);
        None
    }

    fn first_operation(
        &mut self,
        id: TransactionId,
        origin: Arc<str>,
        open: &Open,
        components: Vec<Component>,
        turns: &mut Turns,
    ) {
        let to = subscriber(open, &components);
        let Some(leg) = self.provider.data(id) else { return };
        let mut reaction = leg.receive(components);
        let Some(to) = to.filter(|_| !reaction.is_final() && !reaction.turns.is_empty()) else {
            reaction.responses.extend(
                leg.pending.iter().map(|&(id, _)| Component::Error { id, code: error::DATA_MISSING }),
            );
            self.provider.end(id, &reaction.responses);
            return;
        };
        if !reaction.responses.is_empty() {
            self.provider.proceed(id, &reaction.responses);
        }
        let screen = |turn| if let FromApplication::Show(screen) = turn { Some(screen) } else { None };
        let screens = reaction.turns.into_iter().filter_map(screen).collect();
        turns.0.push_back(Said::Push(Push { origin, to, screens, leg: backend::Leg::Map(id) }));
    }

    pub(super) fn expire_empty_begins(&mut self, now: Instant) {
        while let Some((_, id)) = self.empty.deadlines.pop_front_if(|(deadline, _)| *deadline <= now) {
            if self.empty.openings.remove(&id).is_some() {
                self.provider.abort(id);
            }
        }
    }
}
