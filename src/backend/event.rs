//! What the back ends report to the bridge.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::channel::{Evidence, LegHandle};
use super::handler::InlineLeg;
use super::signalling::{Enquiry, NodeLeg};
use crate::cs::Indication;
use crate::ussd::{Access, DialogueId, FromApplication, Screen, Subscriber};

/// The application's leg, as its dialogue holds it.
pub enum Leg {
    /// The leg could not be opened.
    Ended,
    Inline(Box<dyn InlineLeg>),
    Node(NodeLeg),
    Task(LegHandle),
}

/// Who asked for a push. The name goes in the record's `backend` field.
pub enum Origin {
    /// A back end, towards whose `max_dialogues` the push counts.
    Backend(Arc<str>),
    /// The API, or a node that `ss7.push_from` lists. A back end with the same name is unrelated to it.
    Other(Arc<str>),
}

impl Origin {
    pub fn name(&self) -> &Arc<str> {
        let (Self::Backend(name) | Self::Other(name)) = self;
        name
    }

    /// The back end's name, if the origin is a back end.
    pub fn backend(&self) -> Option<&str> {
        match self {
            Self::Backend(name) => Some(name),
            Self::Other(_) => None,
        }
    }
}

/// An application's request to start a dialogue.
///
/// Before it polls again, the bridge must accept the push with `Backends::accept_push`, or refuse it with
/// `Backends::release`.
pub struct Push {
    pub origin: Origin,
    pub to: Subscriber,
    /// One or more screens, to be shown in this order.
    pub screens: Vec<Screen>,
    /// The only network that may be used, if the other is ruled out.
    pub required_access: Option<Access>,
    pub leg: Leg,
}

pub enum BackendEvent {
    Turn(DialogueId, FromApplication),
    /// How long the subscriber has to reply to the screen that was just sent.
    UserTimeout(DialogueId, Duration),
    Evidence(DialogueId, Evidence),
    Push(Push),
    Enquiry(Enquiry),
    /// The SS7 stack has received something for a subscriber on 2G or 3G. The bridge must pass it on before it
    /// polls again.
    Indication(Indication),
}

/// Events that wait for the bridge. The bridge takes them all after each input, which bounds the queue.
#[derive(Default)]
pub struct Events(pub VecDeque<BackendEvent>);

impl Events {
    /// Queues an application's turn.
    pub fn push(&mut self, dialogue: DialogueId, turn: FromApplication) {
        self.0.push_back(BackendEvent::Turn(dialogue, turn));
    }
}
