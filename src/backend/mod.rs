//! The application's leg of a dialogue. Each kind of back end is a folder.

pub mod map;
pub mod menu;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use rand::Rng;

use crate::ss7;
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Subscriber, Text};

#[derive(Debug)]
pub struct Backend {
    pub name: Arc<str>,
    pub kind: Kind,
}

#[derive(Debug)]
pub enum Kind {
    Menu(Arc<menu::Menu>),
    Map(map::Settings),
}

/// What a subscriber dialled.
#[derive(Clone, Copy)]
pub struct Dialled<'a> {
    pub dialogue: DialogueId,
    pub subscriber: &'a Subscriber,
    pub text: &'a Text,
    /// The start of `text` that chose the route. The rest is input dialled ahead.
    pub stem: &'a str,
}

/// A dialogue's hold on its application.
pub enum Leg {
    Ended,
    Menu(menu::Visit),
    Map(ss7::TransactionId),
}

/// The applications' turns, drained after each input, which is the bound.
type Turns = VecDeque<(DialogueId, FromApplication)>;

pub struct Backends {
    pub map: Option<map::Legs>,
    turns: Turns,
}

impl Backends {
    pub fn new(ss7: Option<&ss7::Settings>, seed: &mut impl Rng) -> Self {
        Self { map: ss7.map(|settings| map::Legs::new(settings, seed)), turns: Turns::new() }
    }

    pub fn provider(&mut self) -> Option<&mut ss7::Provider<map::Leg>> {
        self.map.as_mut().map(|map| &mut map.provider)
    }

    pub fn is_down(&self, backend: &Backend) -> bool {
        match &backend.kind {
            Kind::Menu(_) => false,
            Kind::Map(_) => !self.map.as_ref().is_some_and(|map| map.provider.network.reaches(None)),
        }
    }

    pub fn dial(&mut self, backend: &Backend, dialled: Dialled<'_>) -> Leg {
        let opened = match (&backend.kind, &mut self.map) {
            (Kind::Menu(menu), _) => {
                let (visit, turn) =
                    menu::Visit::start(menu.clone(), dialled.subscriber, &dialled.text.string, dialled.stem);
                self.turns.push_back((dialled.dialogue, turn));
                Ok(Leg::Menu(visit))
            }
            (Kind::Map(settings), Some(map)) => map.dial(settings, dialled).map(Leg::Map),
            (Kind::Map(_), None) => Err(FromApplication::failed("SS7 is not configured")),
        };
        opened.unwrap_or_else(|failure| {
            self.turns.push_back((dialled.dialogue, failure));
            Leg::Ended
        })
    }

    /// Passes the subscriber's turn on. A leg that has ended ignores it.
    pub fn tell(&mut self, dialogue: DialogueId, leg: &mut Leg, turn: FromSubscriber) {
        match (leg, &mut self.map, turn) {
            (Leg::Menu(visit), _, FromSubscriber::Answer(text)) => {
                self.turns.push_back((dialogue, visit.answer(&text.string)))
            }
            (Leg::Map(id), Some(map), turn) => map.tell(*id, dialogue, turn, &mut self.turns),
            _ => {}
        }
    }

    pub fn poll_turn(&mut self) -> Option<(DialogueId, FromApplication)> {
        if let Some(map) = &mut self.map {
            map.collect(&mut self.turns);
        }
        self.turns.pop_front()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.provider().into_iter().for_each(|provider| provider.handle_timeout(now));
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.map.as_ref()?.provider.next_deadline()
    }
}
