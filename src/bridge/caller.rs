//! The application's leg where the application is a client of our API.

use std::time::Instant;

use tokio::sync::oneshot;
use uuid::Uuid;

use super::{Application, Bridge, Cause, Party};
use crate::ussd::{FromSubscriber, Screen, Subscriber, Text};

/// The name in records of a dialogue that the API started.
const ORIGIN: &str = "api";

pub struct Message {
    pub screen: Screen,
    /// Wait for another message after the handset's reply, in place of hanging up.
    pub keep_open: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Reply {
    pub id: Uuid,
    /// `None` where a notification was acknowledged.
    pub answer: Option<Text>,
    pub is_open: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Failed {
    Ended(Uuid, Cause),
    /// No open dialogue of the API's has that identifier.
    Unknown,
    /// The last message has not had its reply.
    OutOfTurn,
}

pub type Outcome = oneshot::Receiver<Result<Reply, Failed>>;

pub struct Caller {
    waiting: Option<oneshot::Sender<Result<Reply, Failed>>>,
    keep_open: bool,
}

impl Caller {
    /// Returns why the dialogue now ends, if it does.
    pub(super) fn tell(&mut self, id: Uuid, turn: FromSubscriber) -> Option<Cause> {
        let answer = if let FromSubscriber::Answer(text) = turn { Some(text) } else { None };
        match self.waiting.take()?.send(Ok(Reply { id, answer, is_open: self.keep_open })) {
            Err(_) => Some(Cause::Cancelled),
            Ok(()) => (!self.keep_open).then(|| Cause::Completed(Text::default())),
        }
    }

    pub(super) fn fail(self, id: Uuid, cause: &Cause) {
        self.waiting.map(|waiting| waiting.send(Err(Failed::Ended(id, cause.clone()))));
    }
}

impl Bridge {
    pub fn call(&mut self, now: Instant, to: &Subscriber, message: Message) -> (Uuid, Outcome) {
        let (waiting, outcome) = oneshot::channel();
        let caller = Caller { waiting: Some(waiting), keep_open: message.keep_open };
        (self.push(now, ORIGIN.into(), to, vec![message.screen], Application::Caller(caller)), outcome)
    }

    /// The next message in a dialogue that was kept open.
    pub fn call_again(&mut self, now: Instant, id: Uuid, message: Message) -> Result<Outcome, Failed> {
        let id = *self.by_public_id.get(&id).ok_or(Failed::Unknown)?;
        let dialogue = self.dialogues.get_mut(id).ok_or(Failed::Unknown)?;
        let Application::Caller(caller) = &mut dialogue.application else { return Err(Failed::Unknown) };
        if dialogue.awaiting == Party::Subscriber {
            return Err(Failed::OutOfTurn);
        }
        let (waiting, outcome) = oneshot::channel();
        *caller = Caller { waiting: Some(waiting), keep_open: message.keep_open };
        self.show_pushed(now, id, message.screen);
        Ok(outcome)
    }
}
