//! One dialogue, which stays on the bind that it began on.

use std::sync::Arc;
use std::time::Duration;

use rusmpp::CommandStatus;
use tokio::sync::mpsc;

use super::connection::Outgoing;
use super::pdu::{self, Delivery, Session, Submission};
use super::{Account, Hub, Key, Receiver};
use crate::backend::outside::{Line, NO_MSISDN, Visit};
use crate::ussd::{DialString, FromApplication, FromSubscriber, Screen};

const WINDOW_TIMEOUT: Duration = Duration::from_secs(3);

struct Dialogue {
    hub: Arc<Hub>,
    key: Key,
    account: Arc<Account>,
    receiver: Receiver,
    code: String,
    session: Session,
    sequence: u8,
    submissions: mpsc::Receiver<Submission>,
    /// The statuses with which the application refuses our deliver_sm.
    refusals: (mpsc::Sender<CommandStatus>, mpsc::Receiver<CommandStatus>),
}

pub async fn dial(hub: Arc<Hub>, name: Arc<str>, account: Arc<Account>, visit: Visit, mut line: Line) {
    let Some(msisdn) = visit.subscriber.msisdn else {
        return line.say(FromApplication::failed(NO_MSISDN)).await;
    };
    let Some(receiver) = hub.next_receiver(&name) else {
        return line.say(FromApplication::Unavailable("the application is not bound".to_owned())).await;
    };
    let code = DialString(&visit.stem).closed();
    let mut dialogue = Dialogue::open(hub, (name, msisdn), account, receiver, code, None);
    match dialogue.deliver(pdu::DIAL, &visit.text.string, &mut line).await {
        Ok(()) => dialogue.run(line, true).await,
        Err(turn) => {
            dialogue.hub.close(&dialogue.key, dialogue.session, false);
            line.say(turn).await;
        }
    }
}

/// A dialogue that the application begins. It has its place from the start, so that what follows
/// the first submit_sm finds it.
pub struct Push(Dialogue, Screen, bool);

impl Push {
    /// `None` unless `first` is a request or a notification.
    pub(super) fn new(
        hub: Arc<Hub>,
        key: Key,
        account: Arc<Account>,
        receiver: Receiver,
        first: Submission,
    ) -> Option<Self> {
        let ((screen, is_last), session) = (first.opening()?, first.own_session());
        Some(Self(Dialogue::open(hub, key, account, receiver, first.source, session), screen, is_last))
    }

    /// The response to that submit_sm goes to `submitter`, and says whether the subscriber can be reached.
    pub async fn run(self, submitter: mpsc::Sender<Outgoing>, sequence: u32) {
        let Self(dialogue, screen, is_last) = self;
        let (name, msisdn) = dialogue.key.clone();
        let line = Line::push(dialogue.hub.news.clone(), name, msisdn.into(), screen).await;
        if line.is_none() || is_last {
            dialogue.hub.close(&dialogue.key, dialogue.session, false);
        }
        let status = if line.is_some() { CommandStatus::EsmeRok } else { CommandStatus::EsmeRsubmitfail };
        let _ = submitter.send(Outgoing::Submitted(sequence, status)).await;
        match line {
            Some(line) if is_last => line.say(FromApplication::Released).await,
            Some(line) => dialogue.run(line, false).await,
            None => {}
        }
    }
}

impl Dialogue {
    fn open(
        hub: Arc<Hub>,
        key: Key,
        account: Arc<Account>,
        receiver: Receiver,
        code: String,
        own: Option<Session>,
    ) -> Self {
        let (session, submissions) = hub.open(&key, own);
        Self {
            hub,
            key,
            account,
            receiver,
            code,
            session,
            sequence: 0,
            submissions,
            refusals: mpsc::channel(1),
        }
    }

    /// On an error nothing has been sent.
    async fn deliver(&mut self, op: u8, text: &str, line: &mut Line) -> Result<(), FromApplication> {
        let (session, sequence, is_last) = (self.session, self.sequence, op == self.account.release_op);
        let delivery =
            Delivery { msisdn: self.key.1, code: &self.code, session, sequence, is_last, op, text };
        let message = delivery.encode(self.account.alphabet).ok_or(FromApplication::InputTooLong)?;
        self.sequence = (sequence + 1) % 128;
        let unsent = |reason: &str| match op {
            pdu::DIAL => FromApplication::Unavailable(reason.to_owned()),
            _ => FromApplication::failed(reason),
        };
        let slot = tokio::time::timeout(WINDOW_TIMEOUT, self.receiver.window.clone().acquire_owned()).await;
        let slot = slot.ok().and_then(Result::ok).ok_or_else(|| unsent("the bind's window stays full"))?;
        // A payment must not go out after its subscriber has been told that it failed.
        if !is_last && line.ending().is_some() {
            return Err(FromApplication::Released);
        }
        let outgoing = Outgoing::Deliver(Box::new(message), slot, self.refusals.0.clone());
        self.receiver.queue.send(outgoing).await.map_err(|_| unsent("the bind was lost"))
    }

    async fn run(mut self, mut line: Line, mut owes_reply: bool) {
        let mut is_superseded = false;
        let last_turn = loop {
            tokio::select! {
                biased;
                submission = self.submissions.recv(), if !is_superseded => match submission.map(|submission| submission.turn(self.account.release_op)) {
                    Some(turn @ FromApplication::Show(_)) => {
                        owes_reply = false;
                        line.say(turn).await;
                    }
                    Some(turn @ FromApplication::Failed { .. }) => {
                        owes_reply = false;
                        break Some(turn);
                    }
                    Some(turn) => {
                        self.hub.close(&self.key, self.session, false);
                        return line.say(turn).await;
                    }
                    None => is_superseded = true,
                },
                heard = line.hear() => {
                    let delivered = match heard {
                        (FromSubscriber::Answer(text), None) => self.deliver(pdu::ANSWER, &text.string, &mut line).await,
                        (_, None) => self.deliver(pdu::ACKNOWLEDGED, "", &mut line).await,
                        _ => break None,
                    };
                    owes_reply = delivered.is_ok();
                    if let Err(turn) = delivered {
                        break Some(turn);
                    }
                }
                Some(status) = self.refusals.1.recv() => {
                    owes_reply = false;
                    break Some(FromApplication::failed(format!("deliver_sm was refused with status {:#x}", u32::from(status))));
                }
                () = self.receiver.queue.closed() => break Some(FromApplication::failed("the bind was lost")),
            }
        };
        self.hub.close(&self.key, self.session, owes_reply);
        if let Some(turn) = last_turn {
            line.say(turn).await;
        }
        // An application that goes by the MSISDN alone would take it for the end of the new dialogue.
        if !is_superseded {
            let _ = self.deliver(self.account.release_op, "", &mut line).await;
        }
    }
}
