//! Back ends that talk to an application over sockets of their own. Each of their legs is a task on
//! the io runtime, joined to its dialogue by a [`Line`].

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc, oneshot};
use uuid::Uuid;

use super::{Backend, Dialled, Kind, Settings, gsup, http, smpp};
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Screen, Subscriber, Text};
use crate::ussi::registration::Whereabouts;

/// The turn of an application that cannot serve a subscriber without their number.
pub fn no_msisdn() -> FromApplication {
    FromApplication::Unaddressable(
        "the application needs the subscriber's MSISDN, which is not known".to_owned(),
    )
}

const NEWS_QUEUE: usize = 4096;
/// A subscriber's turns alternate with the application's, but for notifications that queue up.
const TURN_QUEUE: usize = 32;
/// Legs that have outlived their dialogues included.
const MAX_TASKS: u32 = 2_000_000;

pub enum News {
    Turn(DialogueId, FromApplication),
    /// How long the subscriber has for the screen that was just shown.
    Patience(DialogueId, Duration),
    Push {
        origin: Arc<str>,
        to: Subscriber,
        screen: Screen,
        hold: Hold,
    },
}

/// A subscriber's turn, with the record's outcome if it is the last.
pub type Heard = (FromSubscriber, Option<&'static str>);

/// A dialogue's end of a line.
pub struct Hold {
    turns: mpsc::Sender<Heard>,
    adopted: Option<oneshot::Sender<DialogueId>>,
}

impl Hold {
    pub(super) fn tell(&mut self, heard: Heard) {
        self.adopted = None;
        let _ = self.turns.try_send(heard);
    }

    pub(super) fn adopt(&mut self, dialogue: DialogueId) {
        self.adopted.take().map(|adopted| adopted.send(dialogue));
    }
}

/// A task's end of it.
pub struct Line {
    dialogue: DialogueId,
    turns: mpsc::Receiver<Heard>,
    /// What looking for the end has taken out of `turns`.
    early: VecDeque<Heard>,
    news: mpsc::Sender<News>,
}

impl Line {
    fn new(dialogue: DialogueId, news: mpsc::Sender<News>) -> (Self, Hold) {
        let (sender, turns) = mpsc::channel(TURN_QUEUE);
        (Self { dialogue, turns, early: VecDeque::new(), news }, Hold { turns: sender, adopted: None })
    }

    /// `None` if the push is refused.
    pub async fn push(
        news: mpsc::Sender<News>,
        origin: Arc<str>,
        to: Subscriber,
        screen: Screen,
    ) -> Option<Self> {
        let ((line, hold), (adopted, adoption)) =
            (Self::new(DialogueId::default(), news), oneshot::channel());
        let hold = Hold { adopted: Some(adopted), ..hold };
        line.news.send(News::Push { origin, to, screen, hold }).await.ok()?;
        Some(Self { dialogue: adoption.await.ok()?, ..line })
    }

    pub async fn say(&self, turn: FromApplication) {
        let _ = self.news.send(News::Turn(self.dialogue, turn)).await;
    }

    pub async fn set_patience(&self, patience: Duration) {
        let _ = self.news.send(News::Patience(self.dialogue, patience)).await;
    }

    /// Cancelling it loses nothing.
    pub async fn hear(&mut self) -> Heard {
        if let Some(heard) = self.early.pop_front() {
            return heard;
        }
        self.turns.recv().await.unwrap_or((FromSubscriber::Released, Some("shutdown")))
    }

    /// How the dialogue has ended meanwhile, if it has.
    pub fn ending(&mut self) -> Option<Heard> {
        self.early.extend(std::iter::from_fn(|| self.turns.try_recv().ok()));
        self.early.pop_back_if(|(_, outcome)| outcome.is_some())
    }
}

/// What a task knows of a dialled dialogue.
pub struct Visit {
    /// The record's.
    pub id: Uuid,
    pub subscriber: Subscriber,
    pub text: Text,
    pub stem: String,
    pub whereabouts: Whereabouts,
    /// The back-end timer.
    pub patience: Duration,
}

impl From<Dialled<'_>> for Visit {
    fn from(Dialled { id, subscriber, text, stem, whereabouts, patience, .. }: Dialled<'_>) -> Self {
        let (subscriber, text, whereabouts) = (subscriber.clone(), text.clone(), whereabouts.clone());
        Self { id, subscriber, text, stem: stem.to_owned(), whereabouts, patience }
    }
}

/// Hands the simulation the lines that tasks would have been given.
#[cfg(test)]
pub struct StandIn {
    news: mpsc::Sender<News>,
    pub dialled: Vec<(Visit, Line)>,
}

#[cfg(test)]
impl StandIn {
    pub fn new(news: mpsc::Sender<News>) -> Self {
        Self { news, dialled: Vec::new() }
    }

    pub(super) fn dial(&mut self, dialled: Dialled<'_>) -> Hold {
        let (line, hold) = Line::new(dialled.dialogue, self.news.clone());
        self.dialled.push((dialled.into(), line));
        hold
    }
}

pub struct Outside {
    runtime: Handle,
    news: mpsc::Sender<News>,
    tasks: Arc<Semaphore>,
    smpp: Option<Arc<smpp::Hub>>,
    gsup: HashMap<Arc<str>, Arc<gsup::Client>>,
}

impl Outside {
    pub fn start(settings: &Settings, runtime: Handle) -> io::Result<(Self, mpsc::Receiver<News>)> {
        let ((news, arriving), _in_runtime) = (mpsc::channel(NEWS_QUEUE), runtime.enter());
        let smpp =
            settings.smpp.clone().map(|listener| smpp::Hub::start(listener, news.clone())).transpose()?;
        let tasks = Arc::new(Semaphore::new(MAX_TASKS as usize));
        let mut outside = Self { runtime: runtime.clone(), news, tasks, smpp, gsup: HashMap::new() };
        outside.configure(settings);
        Ok((outside, arriving))
    }

    /// Open dialogues keep the connections that they began on.
    pub fn configure(&mut self, settings: &Settings) {
        let (_in_runtime, mut earlier) = (self.runtime.enter(), std::mem::take(&mut self.gsup));
        self.smpp
            .iter()
            .zip(&settings.smpp)
            .for_each(|(hub, listener)| hub.configure(listener.clone(), &settings.all));
        for backend in &settings.all {
            let Kind::Gsup(wanted) = &backend.kind else { continue };
            let client = earlier.remove(&backend.name).filter(|client| client.settings == *wanted);
            self.gsup
                .insert(backend.name.clone(), client.unwrap_or_else(|| gsup::Client::start(wanted.clone())));
        }
    }

    pub fn smpp_address(&self) -> Option<SocketAddr> {
        self.smpp.as_ref().map(|hub| hub.address)
    }

    pub(super) fn is_down(&self, backend: &Backend) -> bool {
        match backend.kind {
            Kind::Smpp(_) => !self.smpp.as_ref().is_some_and(|hub| hub.is_bound(&backend.name)),
            Kind::Gsup(_) => !self.gsup.get(&backend.name).is_some_and(|client| client.is_connected()),
            _ => false,
        }
    }

    /// `None` if it is not of these kinds, or there is no room.
    pub(super) fn dial(&self, backend: &Arc<Backend>, dialled: Dialled<'_>) -> Option<Hold> {
        let ((line, hold), slot) =
            (Line::new(dialled.dialogue, self.news.clone()), self.tasks.clone().try_acquire_owned().ok()?);
        let visit = Visit::from(dialled);
        let leg: std::pin::Pin<Box<dyn Future<Output = ()> + Send>> = match &backend.kind {
            Kind::Http(settings) => {
                Box::pin(http::serve(backend.name.clone(), settings.clone(), visit, line))
            }
            Kind::Smpp(account) => {
                Box::pin(smpp::dial(self.smpp.clone()?, backend.name.clone(), account.clone(), visit, line))
            }
            Kind::Gsup(_) => Box::pin(gsup::serve(self.gsup.get(&backend.name)?.clone(), visit, line)),
            _ => return None,
        };
        self.runtime.spawn(async move {
            leg.await;
            drop(slot);
        });
        Some(hold)
    }

    /// Whether a leg has yet to tell its application of the end.
    pub fn is_busy(&self) -> bool {
        self.tasks.available_permits() < MAX_TASKS as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn looking_for_the_end_loses_no_turn_and_sees_past_them() {
        let (mut line, mut hold) = Line::new(DialogueId::default(), mpsc::channel(1).0);
        hold.tell((FromSubscriber::Answer("1".into()), None));
        assert!(line.ending().is_none());
        assert!(matches!(line.hear().await, (FromSubscriber::Answer(_), None)));
        hold.tell((FromSubscriber::Acknowledged, None));
        hold.tell((FromSubscriber::Released, Some("released")));
        assert!(matches!(line.ending(), Some((_, Some("released")))));
    }

    #[tokio::test]
    async fn a_leg_that_does_not_listen_is_kept_32_turns() {
        let (mut line, mut hold) = Line::new(DialogueId::default(), mpsc::channel(1).0);
        (0..100).for_each(|_| hold.tell((FromSubscriber::Acknowledged, None)));
        drop(hold);
        for turn in 0..=32 {
            assert_eq!(
                line.hear().await.1.is_some(),
                turn == 32,
                "after them it hears that the dialogue is over"
            );
        }
    }

    #[tokio::test]
    async fn past_the_legs_that_may_run_there_is_no_room() {
        let config = crate::sim::rig::config(
            "backend.a = { kind = 'http', dialect = 'json', url = 'http://127.0.0.1:9' }",
        );
        let ((outside, _), visit) =
            (Outside::start(&config.backends, Handle::current()).unwrap(), http::fuzz::visit());
        let Visit { id, subscriber, text, stem, whereabouts, patience } = &visit;
        let dialled = Dialled {
            dialogue: DialogueId::default(),
            subscriber,
            text,
            stem,
            id: *id,
            whereabouts,
            patience: *patience,
        };
        let _running = outside.tasks.try_acquire_many(2_000_000).unwrap();
        assert!(outside.dial(&config.backends.all[0], dialled).is_none());
    }
}
