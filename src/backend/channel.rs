//! The channel between a dialogue on the signalling thread and the task that serves its application's leg.
//!
//! The dialogue holds a [`LegHandle`], and the task holds a [`LegChannel`]. Each leg has its own queue for
//! the subscriber's turns. All tasks share one queue of [`TaskEvent`]s in the other direction.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::error::TryRecvError;
use tokio::sync::{mpsc, oneshot, watch};
use uuid::Uuid;

use super::dial::Dial;
use super::outbox::{EndEvent, Outbox};
use super::traced::{LegTrace, Turn};
use crate::net::tap::Tap;
use crate::ussd::{DialogueId, FromApplication, FromSubscriber, Outcome, Screen, Subscriber};

/// How many of the subscriber's turns can wait for a task. Turns alternate, so several wait only when an
/// application has sent several notifications at once.
const TURN_QUEUE: usize = 32;

/// What a task reports to the signalling thread.
pub enum TaskEvent {
    Turn(DialogueId, FromApplication),
    /// How long the subscriber has to reply to the screen that was just sent.
    UserTimeout(DialogueId, Duration),
    Evidence(DialogueId, Evidence),
    /// The application of the back end with this name wants to start a dialogue.
    Push {
        backend: Arc<str>,
        to: Subscriber,
        screen: Screen,
        handle: LegHandle,
    },
}

/// Something that only a task knows, and that bears on whether its dialogue is in doubt.
#[derive(Clone, Copy)]
pub enum Evidence {
    /// The subscriber's latest input certainly did not reach the application.
    InputUnsent,
    /// The next reply may be the application's reply to the subscriber's previous dialogue.
    ReplyAmbiguous,
}

/// What all tasks share.
#[derive(Clone)]
pub struct TaskLinks {
    /// The queue to the signalling thread.
    pub events: mpsc::Sender<TaskEvent>,
    pub outbox: Outbox,
    /// Becomes true when the server is about to exit. A drain lasts while this has receivers.
    pub stopping: watch::Sender<bool>,
    pub tap: Tap,
}

#[cfg(test)]
impl TaskLinks {
    /// Links that lead nowhere.
    pub fn dangling() -> Self {
        Self {
            events: mpsc::channel(1).0,
            outbox: Outbox::default(),
            stopping: watch::Sender::new(false),
            tap: Tap::default(),
        }
    }
}

/// How a dialogue ended, as its application is told.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DialogueEnd {
    /// The subscriber's last turn, which is `Failed`, `Absent` or `Released`.
    pub turn: FromSubscriber,
    /// The outcome in the dialogue's record.
    pub outcome: Outcome,
}

/// The end that a task is told of if its dialogue drops the channel without saying how it ended.
const DROPPED: DialogueEnd = DialogueEnd { turn: FromSubscriber::Released, outcome: Outcome::Shutdown };

/// A subscriber's turn, or the end of the dialogue.
type Received = Result<FromSubscriber, DialogueEnd>;

/// The dialogue's end of the channel. None of its methods waits.
pub struct LegHandle {
    turns: mpsc::Sender<Received>,
    /// Tells the task of a push that the push is accepted. Dropping it tells the task that the push is
    /// refused. The message also has the identifier of the push's record.
    accepted: Option<oneshot::Sender<(DialogueId, Uuid)>>,
}

impl LegHandle {
    pub(super) fn send(&self, turn: FromSubscriber) {
        let _ = self.turns.try_send(Ok(turn));
    }

    pub(super) fn release(self, end: DialogueEnd) {
        let _ = self.turns.try_send(Err(end));
    }

    pub(super) fn accept_push(&mut self, dialogue: DialogueId, record_id: Uuid) {
        if let Some(accepted) = self.accepted.take() {
            let _ = accepted.send((dialogue, record_id));
        }
    }
}

/// A task's end of the channel, before it is connected to the shared queue of events.
pub struct UnconnectedChannel {
    dialogue: DialogueId,
    turns: mpsc::Receiver<Received>,
}

impl UnconnectedChannel {
    pub fn connect(self, record_id: Uuid, links: TaskLinks) -> LegChannel {
        LegChannel {
            dialogue: self.dialogue,
            turns: self.turns,
            read_ahead: VecDeque::new(),
            end: None,
            record_id,
            links,
            trace: None,
        }
    }
}

/// Makes both ends of the channel for `dialogue`.
pub fn open(dialogue: DialogueId) -> (LegHandle, UnconnectedChannel) {
    let (sender, turns) = mpsc::channel(TURN_QUEUE);
    (LegHandle { turns: sender, accepted: None }, UnconnectedChannel { dialogue, turns })
}

/// A task's link to its dialogue. The task sends the application's turns on it, and receives the
/// subscriber's.
pub struct LegChannel {
    dialogue: DialogueId,
    turns: mpsc::Receiver<Received>,
    /// Turns that [`Self::ended`] took from `turns` while it looked for the end.
    read_ahead: VecDeque<FromSubscriber>,
    /// How the dialogue ended, once the task has learned of it.
    end: Option<DialogueEnd>,
    record_id: Uuid,
    links: TaskLinks,
    /// If this is set, every turn that passes is reported to it.
    pub(crate) trace: Option<Box<LegTrace>>,
}

impl LegChannel {
    pub(crate) fn tap(&self) -> &Tap {
        &self.links.tap
    }

    /// Reports the dial string to `trace`, and from then on every turn.
    pub(crate) fn trace_dial(&mut self, trace: Option<Box<LegTrace>>, dial: &Dial) {
        self.trace = trace;
        if let Some(trace) = &mut self.trace {
            trace.sent(Turn::Dial(dial.text.string.clone()));
        }
    }

    /// Asks the bridge to start a dialogue for the back end with this name. Returns `None` if it refuses.
    pub(crate) async fn push(
        links: TaskLinks,
        backend: Arc<str>,
        to: Subscriber,
        screen: Screen,
    ) -> Option<Self> {
        let (mut handle, mut channel) = open(DialogueId::default());
        let (accepted, acceptance) = oneshot::channel();
        handle.accepted = Some(accepted);
        links.events.send(TaskEvent::Push { backend, to, screen, handle }).await.ok()?;
        let (dialogue, record_id) = acceptance.await.ok()?;
        channel.dialogue = dialogue;
        Some(channel.connect(record_id, links))
    }

    /// Returns the handle of this dialogue's end event, which is owed to the back end with this name.
    pub(crate) fn end_event(&self, backend: &Arc<str>) -> EndEvent {
        self.links.outbox.end_event(self.record_id, backend.clone())
    }

    pub(crate) async fn report(&self, evidence: Evidence) {
        let _ = self.links.events.send(TaskEvent::Evidence(self.dialogue, evidence)).await;
    }

    /// Waits until the server is about to exit. A drain goes on for as long as a task waits here.
    pub(crate) async fn wait_for_exit(&self) {
        let _ = self.links.stopping.subscribe().wait_for(|is_stopping| *is_stopping).await;
    }

    /// Discards the subscriber's turns until the dialogue ends.
    pub(crate) async fn wait_for_end(&mut self) -> DialogueEnd {
        loop {
            if let Err(end) = self.recv().await {
                return end;
            }
        }
    }

    /// Sends the application's turn. If the dialogue has ended, the turn is dropped, unless it is a final text
    /// and the back end has `late_final = "notify"`.
    pub async fn send(&self, turn: FromApplication) {
        if let Some(trace) = &self.trace {
            trace.received(vec![Turn::from(&turn)], false);
        }
        let _ = self.links.events.send(TaskEvent::Turn(self.dialogue, turn)).await;
    }

    /// Gives the subscriber `timeout`, in place of `timers.user`, to reply to the screen that was just sent.
    /// `timers.dialogue` still applies.
    pub async fn set_user_timeout(&self, timeout: Duration) {
        let _ = self.links.events.send(TaskEvent::UserTimeout(self.dialogue, timeout)).await;
    }

    /// Waits for the subscriber's reply to a screen, which is `Answer` for a request and `Acknowledged` for
    /// a notification. If the dialogue ends instead, the error says how.
    ///
    /// Every later call returns the same error. Cancelling the wait loses nothing.
    pub async fn recv(&mut self) -> Result<FromSubscriber, DialogueEnd> {
        let received = match self.read_ahead.pop_front() {
            Some(turn) => Ok(turn),
            None => self.turns.recv().await.unwrap_or(Err(DROPPED)),
        };
        let received = received.map_err(|end| self.end.get_or_insert(end).clone());
        if let Some(trace) = &mut self.trace {
            trace.sent(match &received {
                Ok(FromSubscriber::Answer(text)) => Turn::Answer(text.string.clone()),
                Ok(_) => Turn::Acknowledged,
                Err(end) => Turn::End(end.outcome.name().to_owned()),
            });
        }
        received
    }

    /// Returns how the dialogue ended, or `None` while it is open. It does not wait, and it loses no turn.
    ///
    /// Call it just before doing something that cannot be undone, such as a payment, because the subscriber
    /// may already have been told that the dialogue failed.
    pub fn ended(&mut self) -> Option<DialogueEnd> {
        while self.end.is_none() {
            match self.turns.try_recv() {
                Ok(Ok(turn)) => self.read_ahead.push_back(turn),
                Ok(Err(end)) => self.end = Some(end),
                Err(TryRecvError::Disconnected) => self.end = Some(DROPPED),
                Err(TryRecvError::Empty) => break,
            }
        }
        self.end.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connected() -> (LegHandle, LegChannel) {
        let (handle, channel) = open(DialogueId::default());
        (handle, channel.connect(Uuid::nil(), TaskLinks::dangling()))
    }

    #[tokio::test]
    async fn looking_for_the_end_loses_no_turn_and_sees_past_them() {
        let (handle, mut channel) = connected();
        handle.send(FromSubscriber::Answer("1".into()));
        assert!(channel.ended().is_none());
        assert!(matches!(channel.recv().await, Ok(FromSubscriber::Answer(_))));
        handle.send(FromSubscriber::Acknowledged);
        handle.release(DialogueEnd { turn: FromSubscriber::Released, outcome: Outcome::Released });
        assert_eq!(channel.ended().unwrap().outcome, Outcome::Released);
    }

    #[tokio::test]
    async fn the_end_is_reported_every_time_that_it_is_asked_for() {
        let (handle, mut channel) = connected();
        let end = DialogueEnd { turn: FromSubscriber::Released, outcome: Outcome::UserTimeout };
        handle.release(end.clone());
        for _ in 0..2 {
            assert_eq!(channel.recv().await, Err(end.clone()));
            assert_eq!(channel.ended(), Some(end.clone()));
        }
    }

    #[tokio::test]
    async fn a_leg_that_does_not_listen_is_kept_32_turns() {
        let (handle, mut channel) = connected();
        for _ in 0..100 {
            handle.send(FromSubscriber::Acknowledged);
        }
        drop(handle);
        for turn in 0..=32 {
            assert_eq!(
                channel.recv().await.is_err(),
                turn == 32,
                "after them it hears that the dialogue is over"
            );
        }
    }
}
