//! The three ways in which a back end's legs can run.

use std::pin::Pin;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::channel::LegChannel;
use super::dial::{Dial, DialRef};
use super::outbox::Sender;
use super::signalling::NodeBackend;
use crate::ussd::{FromApplication, Text};

/// Says how a back end's dialogues are served.
pub struct Handler {
    pub(super) runner: Runner,
    pub(super) redeliver: Option<Sender>,
    /// Whether the application can still send a turn after its leg has been released.
    pub(super) replies_after_release: bool,
}

/// Where a leg runs.
pub enum Runner {
    /// On the signalling thread, replying at once.
    Inline(Arc<dyn InlineApplication>),
    /// On the signalling thread, in the SS7 stack.
    Node(NodeBackend),
    /// In a task on the I/O runtime.
    Task(ServeFn),
}

/// Makes the future that serves one dialogue.
pub type ServeFn = Arc<dyn Fn(Dial, LegChannel) -> Pin<Box<dyn Future<Output = ()> + Send>> + Send + Sync>;

/// An application that replies at once and does no I/O.
pub trait InlineApplication: Send + Sync {
    /// Opens a leg, and returns it with the application's first turn.
    fn dial(self: Arc<Self>, dial: DialRef<'_>) -> (Box<dyn InlineLeg>, FromApplication);
}

/// One dialogue with an [`InlineApplication`].
pub trait InlineLeg: Send {
    /// Takes the subscriber's answer, and returns the application's next turn.
    fn answer(&mut self, answer: &Text) -> FromApplication;
}

impl Handler {
    /// Serves each dialogue with a task that runs `serve`.
    ///
    /// The task sends the application's turns, and receives the subscriber's, on its [`LegChannel`]. It may
    /// go on after the dialogue has ended, for example to tell its application. If it returns or panics
    /// before it has sent a turn that ends the dialogue, the dialogue stays open until a timer runs out.
    ///
    /// All tasks share one thread with the HTTP API, so blocking work belongs in
    /// `tokio::task::spawn_blocking`.
    pub fn task<F>(serve: impl Fn(Dial, LegChannel) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let runner = Runner::Task(Arc::new(move |dial, channel| Box::pin(serve(dial, channel))));
        Self { runner, redeliver: None, replies_after_release: true }
    }

    pub(crate) fn inline(application: Arc<dyn InlineApplication>) -> Self {
        Self { runner: Runner::Inline(application), redeliver: None, replies_after_release: false }
    }

    pub(crate) fn node(backend: NodeBackend) -> Self {
        Self { runner: Runner::Node(backend), redeliver: None, replies_after_release: false }
    }

    /// Declares that a release closes the application's session, so that no reply can follow it.
    pub(crate) fn ending_at_release(self) -> Self {
        Self { replies_after_release: false, ..self }
    }

    /// Says how to make one more attempt at an end event, which may come from an earlier process or an earlier
    /// configuration.
    pub(crate) fn redelivering<E, F>(self, attempt: impl Fn(E) -> F + Send + Sync + 'static) -> Self
    where
        E: DeserializeOwned,
        F: Future<Output = Result<(), String>> + Send + 'static,
    {
        let redeliver: Sender = Arc::new(move |event| match serde_json::from_value(event) {
            Ok(event) => Box::pin(attempt(event)),
            Err(_) => Box::pin(async { Err("the back end's kind has changed".to_owned()) }),
        });
        Self { redeliver: Some(redeliver), ..self }
    }
}
