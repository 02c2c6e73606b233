//! The task that serves one dialogue with an HTTP application, in any dialect.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use uuid::Uuid;

use super::client::{Observed, Reply, Request, RequestError};
use super::session::{ApplicationTurns, Detail, DialectSession, EndReport, EndRequest};
use super::settings::Settings;
use super::traced::{self, Played, Transcript};
use crate::backend::traced::{LegTrace, Message, Protocol};
use crate::backend::{Dial, DialogueEnd, EndEvent, Evidence, LateFinal, LegChannel};
use crate::ussd::{FromApplication, FromSubscriber, Outcome, Screen};

/// How much longer a request may take than `timers.backend`. The bridge's timer therefore expires first, and
/// the dialogue is recorded as a timeout, not as a failed request.
const TIMEOUT_MARGIN: Duration = Duration::from_secs(1);

/// The end that the application is told of if the server dies.
const INTERRUPTED: EndReport = EndReport {
    end: Some(DialogueEnd { turn: FromSubscriber::Released, outcome: Outcome::Interrupted }),
    error: None,
};

/// Serves one dialogue, and then sends the application the dialect's end request, if there is any.
pub(super) fn serve(settings: Arc<Settings>, dial: Dial, channel: LegChannel) -> impl Future<Output = ()> {
    let trace = LegTrace::of_dial(channel.tap(), &settings.name, Protocol::Http, &dial);
    run(settings, dial, channel, trace, None)
}

/// Serves one dialogue of a replay. No request is sent, and `replies` has the application's part.
pub fn serve_played(
    settings: Arc<Settings>,
    dial: Dial,
    channel: LegChannel,
    trace: Box<LegTrace>,
    replies: mpsc::Receiver<Message>,
) -> impl Future<Output = ()> {
    run(settings, dial, channel, Some(trace), Some(replies))
}

async fn run(
    settings: Arc<Settings>,
    dial: Dial,
    channel: LegChannel,
    trace: Option<Box<LegTrace>>,
    replies: Option<mpsc::Receiver<Message>>,
) {
    let end_event = channel.end_event(&settings.name);
    let margin = match settings.late_final {
        LateFinal::Drop => TIMEOUT_MARGIN,
        LateFinal::Notify => LateFinal::WINDOW,
    };
    // Retries can take a day, so the dialogue's state is boxed, and is freed before them.
    let exchange = Box::pin(async {
        let mut leg = Leg {
            settings: &settings,
            end_event: &end_event,
            id: dial.id,
            timeout: dial.timeout + margin,
            transcript: trace.map(|trace| Transcript::new(trace, &settings, &dial, replies.is_some())),
            replies,
            session: settings.dialect.new_session(dial, settings.url.clone()),
            channel,
        };
        let report = leg.exchange_turns().await?;
        let request = leg.end_request(&report)?;
        leg.trace_end(&report);
        if leg.replies.is_some() {
            // Nothing is owed in a replay.
            end_event.deliver(&request, Box::pin(async { Ok(()) })).await;
            return None;
        }
        Some(request)
    });
    if let Some(request) = &exchange.await {
        end_event.deliver(request, Box::pin(async move { settings.send_end(request).await })).await;
    }
}

/// One dialogue while it is open.
struct Leg<'a> {
    settings: &'a Settings,
    end_event: &'a EndEvent,
    id: Uuid,
    /// How long each request may take.
    timeout: Duration,
    session: Box<dyn DialectSession>,
    channel: LegChannel,
    /// It is `None` unless the leg is being traced.
    transcript: Option<Box<Transcript>>,
    /// The application's recorded replies, in a replay.
    replies: Option<mpsc::Receiver<Message>>,
}

impl Leg<'_> {
    /// Sends the subscriber's turns and passes on the application's, until the dialogue ends.
    ///
    /// Returns `None` if the application needs no end request: either the first request was never sent, or the
    /// application has had its end request already.
    async fn exchange_turns(&mut self) -> Option<EndReport> {
        let mut turn = None;
        loop {
            let is_first = turn.is_none();
            let reply = match self.session.write_request(turn.as_ref()) {
                Ok(request) => {
                    if let Some(transcript) = &mut self.transcript {
                        transcript.request(turn.as_ref());
                    }
                    match &mut self.replies {
                        Some(replies) => traced::play(replies.recv().await),
                        None => self.send(&request).await?.map(Played::Reply),
                    }
                }
                Err(last_turn) => {
                    self.channel.send(last_turn).await;
                    return if is_first { None } else { Some(self.wait_for_end(None).await) };
                }
            };
            if let (Some(transcript), Err(error)) = (&mut self.transcript, &reply) {
                transcript.failure(error);
            }
            let result = match reply {
                Err(RequestError { reason, is_unsent: true, .. }) if is_first => {
                    self.channel.send(FromApplication::Unavailable(reason)).await;
                    return None;
                }
                Err(RequestError { reason, is_unsent, .. }) => {
                    if is_unsent && matches!(turn, Some(FromSubscriber::Answer(_))) {
                        self.channel.report(Evidence::InputUnsent).await;
                    }
                    Err(reason)
                }
                Ok(Played::Reply(reply)) => self.read(&reply),
                Ok(Played::Turns(turns)) => {
                    if let Some(transcript) = &mut self.transcript {
                        transcript.reply(None, Some(&turns));
                    }
                    Ok(turns)
                }
            };
            let ApplicationTurns { turns, user_timeout } = match result {
                Ok(turns) => turns,
                Err(reason) => {
                    self.channel.send(FromApplication::failed(&reason)).await;
                    return Some(self.wait_for_end(Some(reason)).await);
                }
            };
            let is_last = !matches!(turns.last(), Some(FromApplication::Show(_)));
            let screen_count = turns.len();
            // The turns are sent even if the dialogue has ended, because the bridge may push a late final text.
            let end = self.channel.ended();
            for turn in turns {
                self.channel.send(turn).await;
            }
            if end.is_some() && !is_last {
                self.channel.send(FromApplication::Released).await;
            }
            if end.is_some() || is_last {
                return Some(EndReport { end, error: None });
            }
            self.store_end_request(&INTERRUPTED);
            if let Some(user_timeout) = user_timeout {
                self.channel.set_user_timeout(user_timeout).await;
            }
            // The subscriber replies to each screen, but only the reply to the last screen is sent.
            for _ in 0..screen_count {
                match self.channel.recv().await {
                    Ok(reply) => turn = Some(reply),
                    Err(end) => return Some(EndReport { end: Some(end), error: None }),
                }
            }
        }
    }

    /// Sends one step, and waits for its reply even if the dialogue ends meanwhile.
    ///
    /// A server that is about to exit cannot wait that long, so it sends the end request beside the step. This
    /// function then returns `None`.
    async fn send(&mut self, request: &Request) -> Option<Result<Reply, RequestError>> {
        self.store_end_request(&INTERRUPTED);
        let settings = self.settings;
        let mut reply = pin!(settings.client.send(request, self.timeout));
        let report = tokio::select! {
            biased;
            reply = &mut reply => return Some(reply),
            report = self.wait_for_end(None) => report,
        };
        let request = self.end_request(&report);
        tokio::select! {
            biased;
            reply = &mut reply => return Some(reply),
            () = self.channel.wait_for_exit() => {}
        }
        if request.is_some() {
            self.trace_end(&report);
        }
        // The step stays in progress, because some applications abandon a request whose connection closes.
        let end_event = self.end_event;
        let deliver = async {
            if let Some(request) = &request {
                end_event.deliver(request, Box::pin(settings.send_end(request))).await;
            }
        };
        let _ = tokio::join!(reply, deliver);
        None
    }

    fn read(&mut self, reply: &Reply) -> Result<ApplicationTurns, String> {
        // The application may already have acted on the request, so a text with replacement characters is
        // shown rather than failing the dialogue.
        if reply.is_malformed {
            tracing::warn!(
                dialogue = %self.id, backend = &*self.settings.name,
                "a reply has bytes that are not valid in its charset, which were replaced"
            );
        }
        let read = self.session.read_reply(reply);
        if let Some(transcript) = &mut self.transcript {
            transcript.reply(Some(reply), read.as_ref().ok());
        }
        let read = read?;
        for turn in &read.turns {
            if let FromApplication::Show(Screen { text, .. }) | FromApplication::Final(text) = turn {
                self.settings.client.observe(Observed::Screen(&text.string));
            }
        }
        Ok(read)
    }

    fn trace_end(&mut self, report: &EndReport) {
        if let Some(transcript) = &mut self.transcript {
            transcript.end(report);
        }
    }

    async fn wait_for_end(&mut self, error: Option<String>) -> EndReport {
        EndReport { end: Some(self.channel.wait_for_end().await), error }
    }

    /// Sets the end request that the next start would send.
    fn store_end_request(&self, report: &EndReport) {
        if let Some(request) = self.session.write_end_request(report, Detail::Storable) {
            self.end_event.set(&request);
        }
    }

    /// Writes the end request for a dialogue that has ended, and stores it.
    fn end_request(&self, report: &EndReport) -> Option<EndRequest> {
        self.store_end_request(report);
        self.session.write_end_request(report, Detail::Full)
    }
}
