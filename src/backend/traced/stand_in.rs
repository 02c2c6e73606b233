//! Stands in for all HTTP, SMPP and GSUP applications during a replay, so that none of them is reached.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::mpsc;
use uuid::Uuid;

use super::leg::{LegTrace, Sink};
use super::message::{Label, Message, Protocol, Turn};
use crate::backend::channel::{LegChannel, TaskLinks};
use crate::backend::configured::{AnyBackend, ConfiguredBackend};
use crate::backend::contract::Connection;
use crate::backend::dial::Dial;
use crate::backend::handler::Handler;
use crate::backend::{gsup, http, smpp};
use crate::ussd::FromApplication;
use crate::ussd::typed::MASK;

/// How many messages can wait in each direction. Further messages are dropped, which shows as a difference.
const QUEUE: usize = 1024;

/// The trace bounds both tables.
#[derive(Default)]
struct Legs {
    /// The dialled legs in the trace that the fresh server has not opened yet, in order.
    unopened: Vec<Label>,
    /// The queue of the application's messages for each leg that has been opened.
    open: HashMap<(Uuid, Arc<str>), mpsc::Sender<Message>>,
    /// The `smpp` back ends, which may push.
    pushers: HashMap<Arc<str>, Arc<smpp::Application>>,
}

#[derive(Clone)]
pub struct StandIn {
    legs: Arc<Mutex<Legs>>,
    sent: mpsc::Sender<Message>,
}

/// A back end whose application is the stand-in.
struct Played {
    connection: Connection,
    needs_whereabouts: bool,
}

impl AnyBackend for Played {
    fn connection(&self) -> Connection {
        self.connection
    }

    fn is_remote(&self) -> bool {
        false
    }

    fn needs_whereabouts(&self) -> bool {
        self.needs_whereabouts
    }

    fn start(&self, _: &[Arc<ConfiguredBackend>]) {}

    fn conflict(&self, _: &ConfiguredBackend) -> Option<&'static str> {
        None
    }
}

impl StandIn {
    /// Makes the stand-in for a trace that has these dialled legs. Also returns what ussid sends to it.
    pub fn new(dialled: Vec<Label>) -> (Self, mpsc::Receiver<Message>) {
        let (sent, receiver) = mpsc::channel(QUEUE);
        (Self { legs: Arc::new(Legs { unopened: dialled, ..Legs::default() }.into()), sent }, receiver)
    }

    fn legs(&self) -> MutexGuard<'_, Legs> {
        self.legs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns a back end like `original` that reaches the stand-in, or `None` for a kind that is not played.
    pub fn replace(&self, original: &ConfiguredBackend) -> Option<ConfiguredBackend> {
        let this = self.clone();
        let name = original.name.clone();
        let (connection, handler) = if let Some(settings) = original.of_kind::<http::Settings>() {
            let serve = move |mut dial, channel| {
                let (trace, replies) = this.open(&name, Protocol::Http, &mut dial);
                http::serve_played(settings.clone(), dial, channel, trace, replies)
            };
            (Connection::OnDemand, Handler::task(serve))
        } else {
            let application = original.of_kind::<smpp::Application>();
            let protocol = match &application {
                Some(_) => Protocol::Smpp,
                None => original.of_kind::<gsup::Hlr>().map(|_| Protocol::Gsup)?,
            };
            self.legs().pushers.extend(application.clone().map(|application| (name.clone(), application)));
            let serve = move |mut dial: Dial, mut channel: LegChannel| {
                let (mut trace, replies) = this.open(&name, protocol, &mut dial);
                if let Some(application) = &application {
                    trace.writer = application.writer_for_replay();
                }
                channel.trace_dial(Some(trace), &dial);
                relay(channel, replies)
            };
            (Connection::Up, Handler::task(serve))
        };
        Some(ConfiguredBackend {
            name: original.name.clone(),
            paging: original.paging.clone(),
            runner: handler.runner,
            redeliver: None,
            backend: Arc::new(Played { connection, needs_whereabouts: original.needs_whereabouts() }),
            ..*original
        })
    }

    /// Pairs a new leg with the next one to that back end in the trace, and gives `dial` that leg's identifier.
    fn open(
        &self,
        backend: &Arc<str>,
        protocol: Protocol,
        dial: &mut Dial,
    ) -> (Box<LegTrace>, mpsc::Receiver<Message>) {
        let mut legs = self.legs();
        let subscriber = dial.subscriber.name();
        let candidates = || legs.unopened.iter().enumerate().filter(|(_, label)| label.backend == *backend);
        let found = candidates().find(|(_, label)| label.subscriber == subscriber).or(candidates().next());
        if let Some(index) = found.map(|(index, _)| index) {
            let recorded = legs.unopened.remove(index);
            dial.id = recorded.id;
            // The original server may have had these from a registration that the trace does not have.
            dial.subscriber.msisdn = dial.subscriber.msisdn.or(recorded.to_subscriber().msisdn);
            dial.subscriber.imsi = dial.subscriber.imsi.or(recorded.imsi);
            dial.whereabouts.home_network = dial.whereabouts.home_network.take().or(recorded.network);
        }
        let (sender, replies) = mpsc::channel(QUEUE);
        legs.open.insert((dial.id, backend.clone()), sender);
        (LegTrace::with_sink(Sink::Replay(self.sent.clone()), backend, protocol, dial), replies)
    }

    /// Passes one of the application's messages to its leg, or begins a push with it.
    pub fn play(&self, links: &TaskLinks, mut message: Message) {
        let mut legs = self.legs();
        let label = message.label.clone();
        if message.is_push
            && let Some(application) = legs.pushers.get(&label.backend).filter(|it| it.may_push())
            && let Some(FromApplication::Show(screen)) =
                message.turns.first().and_then(Turn::to_application_turn)
        {
            message.turns.remove(0);
            let mut trace = LegTrace::new(Sink::Replay(self.sent.clone()), label.clone(), MASK.into());
            trace.writer = application.writer_for_replay();
            let (sender, replies) = mpsc::channel(QUEUE);
            legs.open.insert(label.key(), sender);
            let push = LegChannel::push(links.clone(), label.backend.clone(), label.to_subscriber(), screen);
            tokio::spawn(async move {
                if let Some(mut channel) = push.await {
                    channel.trace = Some(trace);
                    relay(channel, replies).await;
                }
            });
        }
        if let Some(leg) = legs.open.get(&label.key()) {
            let _ = leg.try_send(message);
        }
    }
}

/// Passes on the application's turns until the dialogue ends. The channel reports the subscriber's turns itself.
async fn relay(mut channel: LegChannel, mut replies: mpsc::Receiver<Message>) {
    loop {
        tokio::select! {
            biased;
            Some(message) = replies.recv() => {
                for turn in message.turns.iter().filter_map(Turn::to_application_turn) {
                    let is_last = !matches!(turn, FromApplication::Show(_));
                    channel.send(turn).await;
                    if is_last {
                        return;
                    }
                }
            }
            received = channel.recv() => {
                if received.is_err() {
                    return;
                }
            }
        }
    }
}
