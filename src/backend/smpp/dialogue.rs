//! One dialogue, which stays on the bind that it began on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rusmpp::CommandStatus;
use tokio::sync::mpsc;

use super::account::{Account, Key};
use super::deliver::{ACKNOWLEDGED, ANSWER, DIAL, Delivery};
use super::hub::{Hub, Outgoing, Receiver, Request};
use super::message::Message;
use super::router::{Closing, Event};
use super::session::Session;
use crate::backend::{Dial, LegChannel};
use crate::ussd::{DialString, FromApplication, FromSubscriber, Screen, Subscriber};

const WINDOW_TIMEOUT: Duration = Duration::from_secs(3);

struct Dialogue {
    hub: Arc<Hub>,
    key: Key,
    account: Arc<Account>,
    receiver: Receiver,
    code: String,
    session: Session,
    sequence: u8,
    events: mpsc::Receiver<Event>,
    /// The statuses with which the application refuses our deliver_sm.
    refusals: (mpsc::Sender<CommandStatus>, mpsc::Receiver<CommandStatus>),
}

pub async fn dial(hub: Arc<Hub>, name: Arc<str>, account: Arc<Account>, dial: Dial, mut channel: LegChannel) {
    let Some(msisdn) = dial.subscriber.msisdn else {
        return channel.send(FromApplication::no_msisdn()).await;
    };
    let Some(receiver) = hub.next_receiver(&name) else {
        return channel.send(FromApplication::Unavailable("the application is not bound".to_owned())).await;
    };
    let code = DialString(&dial.stem).closed();
    let mut dialogue = Dialogue::open(hub, (name, msisdn), account, receiver, code, None);
    match dialogue.deliver(DIAL, &dial.text.string, &mut channel).await {
        Ok(()) => dialogue.run(channel, true).await,
        Err(turn) => {
            dialogue.close(Closing::Settled);
            channel.send(turn).await;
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
        first: Message,
    ) -> Option<Self> {
        let (screen, is_last) = first.opening()?;
        let session = first.envelope.session.own_session();
        let dialogue = Dialogue::open(hub, key, account, receiver, first.envelope.source, session);
        Some(Self(dialogue, screen, is_last))
    }

    /// The response to `request` goes to `submitter`, and says whether the subscriber can be reached.
    pub async fn run(self, to: Subscriber, submitter: mpsc::Sender<Outgoing>, request: Request) {
        let Self(dialogue, screen, is_last) = self;
        let channel = LegChannel::push(dialogue.hub.events.clone(), dialogue.key.0.clone(), to, screen).await;
        if channel.is_none() {
            dialogue.expect_new_text();
        }
        if channel.is_none() || is_last {
            dialogue.close(Closing::Settled);
        }
        let status = if channel.is_some() { CommandStatus::EsmeRok } else { CommandStatus::EsmeRsubmitfail };
        let _ = submitter.send(Outgoing::Response(request, status)).await;
        match channel {
            Some(channel) if is_last => channel.send(FromApplication::Released).await,
            Some(channel) => dialogue.run(channel, false).await,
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
        let (session, events) = hub.state().router.open(Instant::now(), &key, own);
        Self { hub, key, account, receiver, code, session, sequence: 0, events, refusals: mpsc::channel(1) }
    }

    fn close(&self, closing: Closing) {
        self.hub.state().router.close(Instant::now(), &self.key, self.session, closing);
    }

    fn expect_new_text(&self) {
        self.hub.state().router.expect_new_text(Instant::now(), &self.key);
    }

    /// On an error nothing has been sent.
    async fn deliver(&mut self, op: u8, text: &str, channel: &mut LegChannel) -> Result<(), FromApplication> {
        let delivery = Delivery {
            msisdn: self.key.1,
            code: &self.code,
            session: self.session,
            sequence: self.sequence,
            op,
            text,
        };
        let message = delivery.encode(&self.account).ok_or(FromApplication::InputTooLong)?;
        self.sequence = (self.sequence + 1) % 128;
        let unsent = |reason: &str| match op {
            DIAL => FromApplication::Unavailable(reason.to_owned()),
            _ => FromApplication::failed(reason),
        };
        let slot = tokio::time::timeout(WINDOW_TIMEOUT, self.receiver.window.clone().acquire_owned()).await;
        let slot = slot.ok().and_then(Result::ok).ok_or_else(|| unsent("the bind's window stays full"))?;
        // A payment must not go out after its subscriber has been told that it failed.
        if op != self.account.release_op && channel.take_end().is_some() {
            return Err(FromApplication::Released);
        }
        if matches!(op, DIAL | ANSWER) {
            self.expect_new_text();
        }
        let outgoing = Outgoing::Deliver(Box::new(message), slot, self.refusals.0.clone());
        self.receiver.queue.send(outgoing).await.map_err(|_| unsent("the bind was lost"))
    }

    async fn run(mut self, mut channel: LegChannel, mut owes_reply: bool) {
        let mut is_superseded = false;
        let mut last_screen_at = None;
        let last_turn = loop {
            tokio::select! {
                biased;
                event = self.events.recv(), if !is_superseded => match event {
                    Some(Event::Turn(turn @ FromApplication::Show(_))) => {
                        owes_reply = false;
                        last_screen_at = Some(Instant::now());
                        channel.send(turn).await;
                    }
                    Some(Event::Turn(turn @ FromApplication::Failed { .. })) => {
                        owes_reply = false;
                        break Some(turn);
                    }
                    Some(Event::Turn(turn)) => {
                        self.close(Closing::Settled);
                        return channel.send(turn).await;
                    }
                    // A stray part must not end a dialogue that has gone on without it.
                    Some(Event::PartsMissing(began)) => {
                        if owes_reply && last_screen_at.is_none_or(|shown| shown < began) {
                            owes_reply = false;
                            break Some(FromApplication::failed("some parts of the application's text did not come"));
                        }
                    }
                    None => is_superseded = true,
                },
                heard = channel.recv() => {
                    let delivered = match heard {
                        Ok(FromSubscriber::Answer(text)) => self.deliver(ANSWER, &text.string, &mut channel).await,
                        Ok(_) => self.deliver(ACKNOWLEDGED, "", &mut channel).await,
                        Err(_) => break None,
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
        self.close(if owes_reply { Closing::ReleasedOwingReply } else { Closing::Released });
        if let Some(turn) = last_turn {
            channel.send(turn).await;
        }
        // An application that goes by the MSISDN alone would take it for the end of the new dialogue.
        if !is_superseded {
            let _ = self.deliver(self.account.release_op, "", &mut channel).await;
        }
    }
}
