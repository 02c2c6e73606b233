//! The application's leg of a dialogue. Each kind of back end is a folder.

pub mod map;
pub mod menu;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use rand::Rng;

use crate::ss7;
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Screen, Subscriber, Text};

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

impl Kind {
    pub fn global_title(&self) -> Option<&ss7::GlobalTitle> {
        if let Self::Map(settings) = self { Some(&settings.global_title) } else { None }
    }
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

/// An application's wish to start a dialogue. It is owed [`Backends::adopt`] before the next poll.
pub struct Push {
    pub origin: Arc<str>,
    pub to: Subscriber,
    /// One or more, to be shown in this order.
    pub screens: Vec<Screen>,
    pub leg: Leg,
}

pub enum Said {
    Turn(DialogueId, FromApplication),
    Push(Push),
}

/// What applications have said, drained after each input, which is the bound.
#[derive(Default)]
struct Turns(VecDeque<Said>);

impl Turns {
    fn push(&mut self, dialogue: DialogueId, turn: FromApplication) {
        self.0.push_back(Said::Turn(dialogue, turn));
    }
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub ss7: Option<ss7::Settings>,
    /// The global titles that may start dialogues, each with the name to record.
    pub push_from: Vec<(ss7::GlobalTitle, Arc<str>)>,
}

pub struct Backends {
    pub map: Option<map::Legs>,
    turns: Turns,
}

impl Backends {
    pub fn new(settings: &Settings, seed: &mut impl Rng) -> Self {
        let map = settings.ss7.as_ref().map(|ss7| map::Legs::new(ss7, settings.push_from.clone(), seed));
        Self { map, turns: Turns::default() }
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
                self.turns.push(dialled.dialogue, turn);
                Ok(Leg::Menu(visit))
            }
            (Kind::Map(settings), Some(map)) => map.dial(settings, dialled).map(Leg::Map),
            (Kind::Map(_), None) => Err(FromApplication::failed("SS7 is not configured")),
        };
        opened.unwrap_or_else(|failure| {
            self.turns.push(dialled.dialogue, failure);
            Leg::Ended
        })
    }

    /// Passes the subscriber's turn on. A leg that has ended ignores it.
    pub fn tell(&mut self, dialogue: DialogueId, leg: &mut Leg, turn: FromSubscriber) {
        match (leg, &mut self.map, turn) {
            (Leg::Menu(visit), _, FromSubscriber::Answer(text)) => {
                self.turns.push(dialogue, visit.answer(&text.string))
            }
            (Leg::Map(id), Some(map), turn) => map.tell(*id, dialogue, turn, &mut self.turns),
            _ => {}
        }
    }

    /// Ties a pushed leg to its dialogue. One that is refused is told so under the default identifier.
    pub fn adopt(&mut self, leg: &Leg, dialogue: DialogueId) {
        if let (Leg::Map(id), Some(map)) = (leg, &mut self.map) {
            map.adopt(*id, dialogue);
        }
    }

    pub fn poll(&mut self, now: Instant) -> Option<Said> {
        if let Some(map) = &mut self.map {
            map.collect(now, &mut self.turns);
        }
        self.turns.0.pop_front()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.map.iter_mut().for_each(|map| map.handle_timeout(now));
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.map.as_ref()?.next_deadline()
    }
}
