//! The task that serves one dialogue with an ESME, whether the subscriber dialled it or the ESME pushed it.
//!
//! All of a dialogue's turns go out on the bind that it began on. If that bind is lost, the dialogue fails and
//! its release waits for another bind. The ESME's messages may arrive on any of its binds, and reach the dialogue through the
//! router.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rusmpp::CommandStatus;
use tokio::sync::mpsc;

use super::account::Account;
use super::deliver::{Delivery, PSSR_INDICATION, USSN_CONFIRM, USSR_CONFIRM};
use super::message::{EsmeMessage, PushOpening};
use super::release::Release;
use super::router::{Closing, DialogueEvent};
use super::session::{DialogueKey, SessionId};
use super::smsc::{Outgoing, ReceiverBind, Smsc, SubmitRequest};
use super::traced;
use crate::backend::traced::{LegTrace, Protocol, Turn};
use crate::backend::{Dial, Evidence, LegChannel};
use crate::ussd::{DialString, FromApplication, FromSubscriber, Subscriber};

/// How long a deliver_sm waits for a slot in a full window before its dialogue fails.
const WINDOW_TIMEOUT: Duration = Duration::from_secs(3);

/// The state of one dialogue's task.
struct Dialogue {
    smsc: Arc<Smsc>,
    key: DialogueKey,
    account: Arc<Account>,
    /// The bind on which the dialogue sends its deliver_sm PDUs.
    receiver: ReceiverBind,
    /// The service code, which is the destination_addr of each deliver_sm.
    code: String,
    /// The service code in a release that is stored.
    storable_code: String,
    session: SessionId,
    /// The sequence number for the its_session_info of the next deliver_sm. It has seven bits.
    sequence: u8,
    /// The ESME's turns, from the router. The queue closes once two newer dialogues with the same key
    /// have been opened.
    events: mpsc::Receiver<DialogueEvent>,
    /// The error statuses in the ESME's responses to this dialogue's deliver_sm PDUs.
    error_statuses: mpsc::Receiver<CommandStatus>,
    /// The sending end of `error_statuses`. Each deliver_sm takes a clone to its connection.
    error_sender: mpsc::Sender<CommandStatus>,
}

/// Serves a dialogue that the subscriber dialled, for the back end `name`.
pub async fn serve_dial(
    smsc: Arc<Smsc>,
    name: Arc<str>,
    account: Arc<Account>,
    dial: Dial,
    mut channel: LegChannel,
) {
    let trace = LegTrace::of_dial(channel.tap(), &name, Protocol::Smpp, &dial);
    let Some(msisdn) = dial.subscriber.msisdn else {
        channel.trace_dial(trace, &dial);
        return channel.send(FromApplication::no_msisdn()).await;
    };
    let Some(receiver) = smsc.next_receiver(&name) else {
        channel.trace_dial(trace, &dial);
        return channel.send(FromApplication::Unavailable("the application is not bound".to_owned())).await;
    };
    let code = DialString(&dial.stem).to_code();
    let mut dialogue =
        Dialogue::open(smsc, DialogueKey { backend: name, msisdn }, account, receiver, code, None);
    channel
        .trace_dial(trace.map(|trace| dialogue.with_writer(trace, Some(dial.storable_code.clone()))), &dial);
    dialogue.storable_code = dial.storable_code;
    match dialogue.deliver(PSSR_INDICATION, &dial.text.string, &mut channel).await {
        Ok(()) => dialogue.run(channel, true).await,
        Err(turn) => {
            dialogue.close(Closing::Settled);
            channel.send(turn).await;
        }
    }
}

/// A dialogue that the ESME begins. It is opened in the router before its task runs, so that the ESME's next
/// submit_sm finds it.
pub struct Push {
    dialogue: Dialogue,
    opening: PushOpening,
}

impl Push {
    /// Opens the dialogue in the router. Returns `None` unless `first` is a prompt or a notification with a
    /// text.
    pub(super) fn new(
        smsc: Arc<Smsc>,
        key: DialogueKey,
        account: Arc<Account>,
        receiver: ReceiverBind,
        first: EsmeMessage,
    ) -> Option<Self> {
        let opening = first.push_opening()?;
        let session = first.envelope.session.to_esme_session();
        let dialogue = Dialogue::open(smsc, key, account, receiver, first.envelope.source, session);
        Some(Self { dialogue, opening })
    }

    /// Asks the bridge to start the push, and then serves the dialogue.
    ///
    /// The response to `request` tells the ESME whether the bridge accepted the push. It goes to `submitter`,
    /// the queue of the connection on which the request arrived.
    pub async fn run(self, to: Subscriber, submitter: mpsc::Sender<Outgoing>, request: SubmitRequest) {
        let Self { dialogue, opening: PushOpening { screen, is_last } } = self;
        let trace = LegTrace::of_push(&dialogue.smsc.links.tap, &dialogue.key.backend, Protocol::Smpp, &to)
            .map(|trace| dialogue.with_writer(trace, None));
        if let Some(trace) = &trace {
            let first = Turn::from(&FromApplication::Show(screen.clone()));
            trace.received([first].into_iter().chain(is_last.then_some(Turn::Release)).collect(), true);
        }
        let channel =
            LegChannel::push(dialogue.smsc.links.clone(), dialogue.key.backend.clone(), to, screen).await;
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
            Some(mut channel) => {
                channel.trace = trace;
                dialogue.run(channel, false).await
            }
            None => {}
        }
    }
}

impl Dialogue {
    /// Opens a dialogue in the router. `esme_session` holds the session TLVs that the ESME chose in a push.
    fn open(
        smsc: Arc<Smsc>,
        key: DialogueKey,
        account: Arc<Account>,
        receiver: ReceiverBind,
        code: String,
        esme_session: Option<SessionId>,
    ) -> Self {
        let (session, events) = smsc.state().router.open(Instant::now(), &key, esme_session);
        let (error_sender, error_statuses) = mpsc::channel(1);
        Self {
            smsc,
            key,
            account,
            receiver,
            storable_code: code.clone(),
            code,
            session,
            sequence: 0,
            events,
            error_statuses,
            error_sender,
        }
    }

    /// Makes `trace` write this dialogue's PDUs.
    fn with_writer(&self, mut trace: Box<LegTrace>, storable_code: Option<String>) -> Box<LegTrace> {
        trace.writer = traced::writer(self.account.clone(), self.session, self.code.clone(), storable_code);
        trace
    }

    fn close(&self, closing: Closing) {
        self.smsc.state().router.close(Instant::now(), &self.key, self.session, closing);
    }

    /// The release that would end the dialogue now, in the form that is stored.
    fn release(&self) -> Release {
        Release {
            msisdn: self.key.msisdn,
            code: self.storable_code.clone(),
            session: self.session,
            sequence: self.sequence,
        }
    }

    fn expect_new_text(&self) {
        self.smsc.state().router.expect_new_text(Instant::now(), &self.key);
    }

    /// Sends one deliver_sm, after waiting for a slot in the bind's window. On an error nothing has been
    /// sent, and the error is the turn that ends the dialogue.
    async fn deliver(&mut self, op: u8, text: &str, channel: &mut LegChannel) -> Result<(), FromApplication> {
        let delivery = Delivery {
            msisdn: self.key.msisdn,
            code: &self.code,
            session: self.session,
            sequence: self.sequence,
            op,
            text,
        };
        let pdu = delivery.encode(&self.account).ok_or(FromApplication::InputTooLong)?;
        self.sequence = (self.sequence + 1) % 128;
        // If the dial string was never sent, the bridge may still try the route's next back end.
        let not_sent = |reason: &str| match op {
            PSSR_INDICATION => FromApplication::Unavailable(reason.to_owned()),
            _ => FromApplication::failed(reason),
        };
        let slot = tokio::time::timeout(WINDOW_TIMEOUT, self.receiver.window.clone().acquire_owned()).await;
        let slot = slot.ok().and_then(Result::ok).ok_or_else(|| not_sent("the bind's window stays full"))?;
        // The dialogue may have ended during the wait. An answer that confirms a payment must not go out
        // after the subscriber has been told that the dialogue failed.
        if channel.ended().is_some() {
            return Err(FromApplication::Released);
        }
        if matches!(op, PSSR_INDICATION | USSR_CONFIRM) {
            self.expect_new_text();
        }
        let outgoing = Outgoing::Deliver {
            pdu: Box::new(pdu),
            slot,
            error_statuses: self.error_sender.clone(),
            responded: None,
        };
        self.receiver.queue.send(outgoing).await.map_err(|_| not_sent("the bind was lost"))
    }

    /// Relays turns in both directions until the dialogue ends. It then sends the ESME a release, unless the
    /// ESME ended the dialogue itself or a newer dialogue has replaced it.
    ///
    /// `owes_reply` is true while ussid awaits the ESME's reply to a deliver_sm.
    async fn run(mut self, mut channel: LegChannel, mut owes_reply: bool) {
        let end_event = channel.end_event(&self.key.backend);
        end_event.set(&self.release());
        let mut is_routed = true;
        let mut is_superseded = false;
        let mut last_screen_at = None;
        let last_turn = loop {
            tokio::select! {
                biased;
                event = self.events.recv(), if is_routed => match event {
                    Some(DialogueEvent::Turn(turn @ FromApplication::Show(_))) => {
                        owes_reply = false;
                        last_screen_at = Some(Instant::now());
                        channel.send(turn).await;
                    }
                    Some(DialogueEvent::Turn(turn @ FromApplication::Failed { .. })) => {
                        owes_reply = false;
                        break Some(turn);
                    }
                    Some(DialogueEvent::Turn(turn)) => {
                        self.close(Closing::Settled);
                        return channel.send(turn).await;
                    }
                    // Missing parts fail the dialogue only if it is waiting for that text. A stray part must
                    // not end a dialogue that has continued without it.
                    Some(DialogueEvent::PartsMissing(began)) => {
                        if owes_reply && last_screen_at.is_none_or(|shown| shown < began) {
                            owes_reply = false;
                            break Some(FromApplication::failed("some parts of the application's text did not come"));
                        }
                    }
                    Some(DialogueEvent::Ambiguous) => channel.report(Evidence::ReplyAmbiguous).await,
                    Some(DialogueEvent::Superseded) => is_superseded = true,
                    None => {
                        is_routed = false;
                        is_superseded = true;
                    }
                },
                received = channel.recv() => {
                    let is_answer = matches!(received, Ok(FromSubscriber::Answer(_)));
                    let delivered = match received {
                        Ok(FromSubscriber::Answer(text)) => {
                            self.deliver(USSR_CONFIRM, &text.string, &mut channel).await
                        }
                        Ok(_) => self.deliver(USSN_CONFIRM, "", &mut channel).await,
                        Err(_) => break None,
                    };
                    owes_reply = delivered.is_ok();
                    end_event.set(&self.release());
                    if let Err(turn) = delivered {
                        if is_answer {
                            channel.report(Evidence::InputUnsent).await;
                        }
                        break Some(turn);
                    }
                }
                Some(status) = self.error_statuses.recv() => {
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
        // A replaced dialogue sends no release. An ESME that identifies dialogues by MSISDN alone would take
        // the release for the end of the new dialogue.
        if !is_superseded {
            let release = Release { code: self.code.clone(), ..self.release() };
            end_event
                .deliver(&release, release.send(&self.smsc, &self.key, &self.account, &self.receiver))
                .await;
        }
    }
}
