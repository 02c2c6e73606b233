//! The application's leg of a dialogue. Each kind of back end is a folder.

pub mod map;
pub mod menu;
pub mod signalling;
pub mod udcp;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use rand::Rng;

use self::signalling::{Enquiry, Node, Owner, Signalling, Waiter};
use crate::ss7;
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Imsi, Screen, Subscriber, Text};

#[derive(Debug)]
pub struct Backend {
    pub name: Arc<str>,
    pub kind: Kind,
}

#[derive(Debug)]
pub enum Kind {
    Menu(Arc<menu::Menu>),
    Map(Arc<map::Settings>),
    Udcp(Arc<udcp::Settings>),
}

impl Kind {
    /// Where it is, if it is reached over SS7.
    pub fn node(&self) -> Option<&Node> {
        match self {
            Self::Map(settings) => Some(&settings.node),
            Self::Udcp(settings) => Some(&settings.node),
            Self::Menu(_) => None,
        }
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
    Node(Waiter),
}

/// An application's wish to start a dialogue. Before the next poll it is owed [`Backends::adopt`],
/// or [`Backends::tell`] with why it is refused.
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
    Enquiry(Enquiry),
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
    pub signalling: Option<signalling::Settings>,
}

impl Settings {
    pub fn links(&self) -> &[ss7::LinkSettings] {
        self.signalling.as_ref().map_or(&[], |signalling| &signalling.ss7.links)
    }
}

pub struct Backends {
    signalling: Option<Signalling>,
    turns: Turns,
}

impl Backends {
    pub fn new(settings: &Settings, seed: &mut impl Rng) -> Self {
        Self {
            signalling: settings.signalling.clone().map(|settings| Signalling::new(settings, seed)),
            turns: Turns::default(),
        }
    }

    pub fn provider(&mut self) -> Option<&mut ss7::Provider<Owner>> {
        self.signalling.as_mut().map(|signalling| &mut signalling.wire.provider)
    }

    pub fn is_down(&self, now: Instant, backend: &Backend) -> bool {
        let network = self.signalling.as_ref().map(|signalling| &signalling.wire.provider.network);
        backend
            .kind
            .node()
            .is_some_and(|node| !network.is_some_and(|network| network.reaches(now, node.destination())))
    }

    pub fn dial(&mut self, now: Instant, backend: &Arc<Backend>, dialled: Dialled<'_>) -> Leg {
        if let Kind::Menu(menu) = &backend.kind {
            let (visit, turn) =
                menu::Visit::start(menu.clone(), dialled.subscriber, &dialled.text.string, dialled.stem);
            self.turns.push(dialled.dialogue, turn);
            return Leg::Menu(visit);
        }
        let waiter = self
            .signalling
            .as_mut()
            .and_then(|signalling| signalling.dial(now, backend, dialled, &mut self.turns));
        waiter.map(Leg::Node).unwrap_or_else(|| {
            self.turns.push(dialled.dialogue, FromApplication::failed("SS7 is not configured"));
            Leg::Ended
        })
    }

    /// Passes the subscriber's turn on. A leg that has ended ignores it.
    pub fn tell(&mut self, now: Instant, dialogue: DialogueId, leg: &mut Leg, turn: FromSubscriber) {
        match (leg, &mut self.signalling, turn) {
            (Leg::Menu(visit), _, FromSubscriber::Answer(text)) => {
                self.turns.push(dialogue, visit.answer(&text.string))
            }
            (Leg::Node(waiter), Some(signalling), turn) => {
                signalling.tell(now, *waiter, turn, &mut self.turns)
            }
            _ => {}
        }
    }

    /// Ties a pushed leg to its dialogue.
    pub fn adopt(&mut self, now: Instant, leg: &Leg, dialogue: DialogueId) {
        if let (Leg::Node(waiter), Some(signalling)) = (leg, &mut self.signalling) {
            signalling.adopt(now, *waiter, dialogue, &mut self.turns);
        }
    }

    /// `reachable` is `None` for a subscriber whom we cannot reach, and else holds their IMSI if it is known.
    pub fn answer_enquiry(&mut self, now: Instant, enquiry: &Enquiry, reachable: Option<Option<Imsi>>) {
        self.signalling.iter_mut().for_each(|signalling| signalling.answer_enquiry(now, enquiry, reachable));
    }

    pub fn poll(&mut self, now: Instant) -> Option<Said> {
        if let Some(signalling) = &mut self.signalling {
            signalling.collect(now, &mut self.turns);
        }
        self.turns.0.pop_front()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if let Some(signalling) = &mut self.signalling {
            signalling.handle_timeout(now, &mut self.turns);
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.signalling.as_ref()?.next_deadline()
    }

    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.signalling.as_ref().map_or(0, Signalling::footprint)
    }
}
