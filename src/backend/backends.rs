//! All back ends as the bridge sees them: one protocol machine that opens legs, passes turns, and keeps track
//! of each back end's load and health.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use rand::Rng;
use serde::Serialize;
use uuid::Uuid;

use super::channel::{self, DialogueEnd, TaskEvent, UnconnectedChannel};
use super::circuit_breaker::{CircuitBreaker, Observation};
use super::configured::ConfiguredBackend;
use super::contract::Connection;
use super::dial::{Dial, DialRef};
use super::event::{BackendEvent, Events, Leg, Origin, Push};
use super::handler::{Runner, ServeFn};
use super::settings::Settings;
use super::signalling::{Enquiry, NodeAbort, NodeLeg, NodeTransaction, Owner, Reachability, Signalling};
use crate::ss7;
use crate::ussd::{DialogueId, FromApplication, FromSubscriber};

/// Whether a back end is given dialogues.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Up,
    /// It has been failing, so routes prefer their other back ends.
    Avoided,
    /// It is known that a dial string would not reach it.
    Down,
}

/// One back end as `/v1/status` and the metrics show it.
#[derive(Serialize)]
pub struct Condition {
    pub name: Arc<str>,
    pub kind: &'static str,
    pub state: State,
    /// How many dialogues it has open.
    pub open: usize,
    #[serde(skip)]
    pub connection: Connection,
}

/// A leg that waits for the driver to spawn its task.
pub struct PendingTask {
    pub dialogue: DialogueId,
    pub dial: Dial,
    pub channel: UnconnectedChannel,
    pub serve: ServeFn,
}

/// What is tracked under a back end's name. It outlives a reload.
#[derive(Default)]
struct Usage {
    open: usize,
    max_dialogues: usize,
    breaker: CircuitBreaker,
}

pub struct Backends {
    all: Vec<Arc<ConfiguredBackend>>,
    signalling: Option<Signalling>,
    usage: HashMap<Arc<str>, Usage>,
    events: Events,
    /// The driver takes these after each batch of input, which bounds the queue.
    tasks: VecDeque<PendingTask>,
}

impl Backends {
    pub fn new(settings: &Settings, seed: &mut impl Rng) -> Self {
        let mut backends = Self {
            all: Vec::new(),
            signalling: settings.signalling.clone().map(|settings| Signalling::new(settings, seed)),
            usage: HashMap::default(),
            events: Events::default(),
            tasks: VecDeque::new(),
        };
        backends.configure(settings);
        backends
    }

    /// Takes new settings. Open dialogues keep the back ends that they began with, and a back end that is
    /// failing is still avoided.
    pub fn configure(&mut self, settings: &Settings) {
        self.all.clone_from(&settings.all);
        let is_listed = |name: &Arc<str>| settings.all.iter().any(|backend| backend.name == *name);
        self.usage.retain(|name, usage| usage.open > 0 || is_listed(name));
        for backend in &settings.all {
            self.usage.entry(backend.name.clone()).or_default().max_dialogues = backend.max_dialogues;
        }
        if let (Some(signalling), Some(settings)) = (&mut self.signalling, &settings.signalling) {
            signalling.configure(settings.clone());
        }
    }

    pub fn conditions(&self, now: Instant) -> Vec<Condition> {
        let condition = |backend: &Arc<ConfiguredBackend>| Condition {
            name: backend.name.clone(),
            kind: backend.kind,
            state: if self.is_down(now, backend) {
                State::Down
            } else if self.is_avoided(now, backend) {
                State::Avoided
            } else {
                State::Up
            },
            open: self.usage.get(&backend.name).map_or(0, |usage| usage.open),
            connection: self.connection(now, backend),
        };
        self.all.iter().map(condition).collect()
    }

    /// Chooses among the listed back ends that have room. It takes the first that is neither down nor
    /// avoided. Failing that, it prefers a back end that is only avoided to a back end that is down.
    pub fn choose<'a>(
        &self,
        now: Instant,
        listed: &'a [Arc<ConfiguredBackend>],
    ) -> Option<&'a Arc<ConfiguredBackend>> {
        let mut with_room = listed.iter().filter(|backend| self.has_room(&backend.name));
        if listed.len() == 1 {
            return with_room.next();
        }
        with_room.min_by_key(|backend| (self.is_down(now, backend), self.is_avoided(now, backend)))
    }

    /// Whether the back end is below its `max_dialogues`. A name that is not tracked has no limit.
    pub fn has_room(&self, name: &str) -> bool {
        self.usage.get(name).is_none_or(|usage| usage.open < usage.max_dialogues)
    }

    /// Counts a new dialogue towards the back end's `max_dialogues`.
    pub fn add_dialogue(&mut self, now: Instant, name: &str) {
        if let Some(usage) = self.usage.get_mut(name) {
            usage.open += 1;
            usage.breaker.begin_attempt(now);
        }
    }

    pub fn remove_dialogue(&mut self, name: &str) {
        if let Some(usage) = self.usage.get_mut(name) {
            usage.open = usage.open.saturating_sub(1);
        }
    }

    /// Tells the back end's circuit breaker what a dialogue has shown.
    pub fn observe(&mut self, now: Instant, name: &str, observation: Observation) {
        if let Some(usage) = self.usage.get_mut(name) {
            usage.breaker.observe(now, observation);
        }
    }

    /// The back end's connection. A node that no SS7 link leads to counts as connecting.
    fn connection(&self, now: Instant, backend: &ConfiguredBackend) -> Connection {
        let lacks_link = backend.node().is_some_and(|node| {
            !self.signalling.as_ref().is_some_and(|signalling| signalling.can_reach(now, node.node()))
        });
        if lacks_link { Connection::Connecting } else { backend.backend.connection() }
    }

    /// Whether it is known that a dial string would not reach the back end.
    pub fn is_down(&self, now: Instant, backend: &ConfiguredBackend) -> bool {
        match self.connection(now, backend) {
            Connection::Up => false,
            Connection::Connecting | Connection::Listening => true,
            Connection::OnDemand => {
                self.usage.get(&backend.name).is_some_and(|usage| usage.breaker.is_unreachable(now))
            }
        }
    }

    fn is_avoided(&self, now: Instant, backend: &ConfiguredBackend) -> bool {
        self.usage.get(&backend.name).is_some_and(|usage| usage.breaker.is_avoided(now))
    }

    /// Opens the application's leg of a dialled dialogue. The application's first turn comes as an event.
    pub fn dial(&mut self, now: Instant, backend: &ConfiguredBackend, dial: DialRef<'_>) -> Leg {
        match (&backend.runner, &mut self.signalling) {
            (Runner::Inline(application), _) => {
                let (leg, turn) = application.clone().dial(dial);
                self.events.push(dial.dialogue, turn);
                Leg::Inline(leg)
            }
            (Runner::Node(node), Some(signalling)) => {
                Leg::Node(signalling.dial(now, node, dial, &mut self.events))
            }
            (Runner::Node(_), None) => {
                self.events.push(dial.dialogue, FromApplication::Unavailable("there is no [ss7]".to_owned()));
                Leg::Ended
            }
            (Runner::Task(serve), _) => {
                let (handle, channel) = channel::open(dial.dialogue);
                self.tasks.push_back(PendingTask {
                    dialogue: dial.dialogue,
                    dial: dial.to_owned(),
                    channel,
                    serve: serve.clone(),
                });
                Leg::Task(handle)
            }
        }
    }

    /// Passes the subscriber's answer or acknowledgement to the application.
    pub fn send(&mut self, now: Instant, dialogue: DialogueId, leg: &mut Leg, turn: FromSubscriber) {
        match leg {
            Leg::Ended => {}
            Leg::Inline(leg) => {
                if let FromSubscriber::Answer(text) = &turn {
                    self.events.push(dialogue, leg.answer(text));
                }
            }
            Leg::Node(leg) => self.send_to_node(now, *leg, turn),
            Leg::Task(handle) => handle.send(turn),
        }
    }

    /// Ends the application's leg, or refuses the push that it was opened for.
    pub fn release(&mut self, now: Instant, leg: Leg, end: DialogueEnd) {
        match leg {
            Leg::Ended | Leg::Inline(_) => {}
            Leg::Node(leg) => self.send_to_node(now, leg, end.turn),
            Leg::Task(handle) => handle.release(end),
        }
    }

    fn send_to_node(&mut self, now: Instant, leg: NodeLeg, turn: FromSubscriber) {
        if let Some(signalling) = &mut self.signalling {
            signalling.handle_turn(now, leg, turn, &mut self.events);
        }
    }

    /// Accepts a push, and ties its leg to the dialogue that the bridge has opened for it.
    pub fn accept_push(&mut self, now: Instant, leg: &mut Leg, dialogue: DialogueId, record_id: Uuid) {
        match (leg, &mut self.signalling) {
            (Leg::Node(leg), Some(signalling)) => {
                signalling.accept_push(now, *leg, dialogue, &mut self.events)
            }
            (Leg::Task(handle), _) => handle.accept_push(dialogue, record_id),
            (Leg::Ended | Leg::Inline(_) | Leg::Node(_), _) => {}
        }
    }

    /// The TCAP dialogue that would have to be aborted if the server died now.
    pub fn transaction(&self, leg: &Leg) -> Option<NodeTransaction> {
        match leg {
            Leg::Node(leg) => self.signalling.as_ref()?.transaction(*leg).map(NodeTransaction),
            Leg::Ended | Leg::Inline(_) | Leg::Task(_) => None,
        }
    }

    /// Builds the abort of a TCAP dialogue, for a later process to send.
    pub fn save_abort(&mut self, transaction: NodeTransaction) -> Option<NodeAbort> {
        self.provider()?.save_abort(transaction.0).map(NodeAbort)
    }

    /// Sends an abort that an earlier process saved. Returns false if it must wait for a link.
    pub fn send_saved_abort(&mut self, now: Instant, abort: &NodeAbort) -> bool {
        self.provider().is_none_or(|provider| provider.send_saved_abort(now, &abort.0))
    }

    /// Answers a gateway's sendRoutingInfoForSM.
    pub fn answer_enquiry(&mut self, now: Instant, enquiry: &Enquiry, answer: Reachability) {
        if let Some(signalling) = &mut self.signalling {
            signalling.answer_enquiry(now, enquiry, answer);
        }
    }

    /// Takes in what a leg's task has reported.
    pub fn handle_task_event(&mut self, event: TaskEvent) {
        self.events.0.push_back(match event {
            TaskEvent::Turn(dialogue, turn) => BackendEvent::Turn(dialogue, turn),
            TaskEvent::UserTimeout(dialogue, timeout) => BackendEvent::UserTimeout(dialogue, timeout),
            TaskEvent::Evidence(dialogue, evidence) => BackendEvent::Evidence(dialogue, evidence),
            TaskEvent::Push { backend, to, screen, handle } => BackendEvent::Push(Push {
                origin: Origin::Backend(backend),
                to,
                screens: vec![screen],
                required_access: None,
                leg: Leg::Task(handle),
            }),
        });
    }

    pub fn poll_event(&mut self, now: Instant) -> Option<BackendEvent> {
        if let Some(signalling) = &mut self.signalling {
            signalling.dispatch_tcap_events(now, &mut self.events);
        }
        self.events.0.pop_front()
    }

    /// Takes the next leg whose task the driver must spawn.
    pub fn poll_task(&mut self) -> Option<PendingTask> {
        self.tasks.pop_front()
    }

    /// The SS7 stack, which the driver connects to the links. It is `None` without `[ss7]`.
    pub fn provider(&mut self) -> Option<&mut ss7::Provider<Owner>> {
        self.signalling.as_mut().map(|signalling| &mut signalling.endpoint.provider)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if let Some(signalling) = &mut self.signalling {
            signalling.handle_timeout(now, &mut self.events);
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.signalling.as_ref()?.next_deadline()
    }

    /// Makes UDCP's ports start at the bottom of their range, so that a test can name them.
    #[cfg(test)]
    pub fn start_at_the_first_udcp_port(&mut self) {
        if let Some(signalling) = &mut self.signalling {
            signalling.start_at_the_first_udcp_port();
        }
    }

    /// How many legs and dialogues are held. Tests expect zero once every dialogue has ended.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.signalling.as_ref().map_or(0, Signalling::footprint)
            + self.usage.values().map(|usage| usage.open).sum::<usize>()
    }
}
