//! An HTTP leg in a trace.
//!
//! A dialect may put an input or a setting anywhere in a request, in any escaping, so no search could be trusted
//! to find it. A request is therefore written a second time, by a *twin* of the dialogue's session. The twin has no
//! URL, headers, settings, key or cookies. For a masked trace it has no input either.

mod credentials;
mod reply;
#[cfg(test)]
pub mod tests;

use std::sync::{Arc, LazyLock};

use reqwest::Url;
use reqwest::header::COOKIE;

pub(super) use self::credentials::Credentials;
pub(super) use self::reply::{Played, play};
use super::client::{Reply, Request, RequestError};
use super::session::{ApplicationTurns, Detail, DialectSession, EndReport};
use super::settings::{Dialect, Settings};
use crate::backend::Dial;
use crate::backend::traced::{LegTrace, Message, Turn, masked_dial};
use crate::ussd::typed::MASK;
use crate::ussd::{FromSubscriber, Text};

/// The most requests and replies of one leg that are written out. Later ones are traced only by their turns.
const MAX_EVENTS: usize = 128;

/// The twin's `url` and `events_url`. Any part of the real ones may be a secret.
static URL: LazyLock<Url> = LazyLock::new(|| "http://application/xxxx".parse().expect("the URL is constant"));

/// Something that has changed the session.
enum Event {
    /// A request for this turn, or for the dial string.
    Request(Option<FromSubscriber>),
    /// A reply with these turns. `whole` is the reply itself, if an unmasked trace may have it.
    Reply { turns: Vec<Turn>, whole: Option<Arc<Reply>> },
}

/// All that a twin needs. The twin is made only for a message that is recorded, on the thread that records it.
#[derive(Clone)]
struct History {
    settings: Arc<Settings>,
    dial: Arc<Dial>,
    events: Vec<Arc<Event>>,
}

impl History {
    fn twin_dialect(&self) -> Dialect {
        match &self.settings.dialect {
            Dialect::AfricasTalking { events_url, network_code } => Dialect::AfricasTalking {
                events_url: events_url.as_ref().map(|_| URL.clone()),
                network_code: network_code.clone(),
            },
            Dialect::Restcomm { network_id } => Dialect::Restcomm { network_id: *network_id },
            Dialect::Json { .. } => Dialect::Json { key: None },
            Dialect::File(definition) => Dialect::File(definition.clone()),
        }
    }

    fn new_twin(&self, is_masked: bool) -> Box<dyn DialectSession> {
        let dial = if is_masked { masked_dial(&self.dial) } else { Dial::clone(&self.dial) };
        let mut twin = self.twin_dialect().new_session(dial, URL.clone());
        twin.become_twin();
        twin
    }

    /// Brings a new twin up to date. Also returns its latest request, if it could write one.
    fn twin(&self, is_masked: bool) -> Option<(Box<dyn DialectSession>, Option<Request>)> {
        if self.events.len() > MAX_EVENTS {
            return None;
        }
        let mut twin = self.new_twin(is_masked);
        let mut request = None;
        for event in &self.events {
            match &**event {
                Event::Request(Some(FromSubscriber::Answer(text))) if is_masked => {
                    let answer = FromSubscriber::Answer(Text::new(MASK, text.language));
                    request = twin.write_request(Some(&answer)).ok();
                }
                Event::Request(turn) => request = twin.write_request(turn.as_ref()).ok(),
                Event::Reply { whole: Some(whole), .. } if !is_masked => drop(twin.read_reply(whole)),
                Event::Reply { turns, .. } => {
                    let mut turns = turns.clone();
                    turns.iter_mut().filter_map(Turn::text_mut).for_each(|text| MASK.clone_into(text));
                    if let Some(rebuilt) = reply::rebuild(&self.settings.dialect, &turns) {
                        let _ = twin.read_reply(&rebuilt);
                    }
                }
            }
        }
        Some((twin, request))
    }

    fn write_end(&self, report: &EndReport, is_masked: bool) -> Option<Request> {
        let request = self.twin(is_masked)?.0.write_end_request(report, Detail::Full)?;
        self.twin_dialect().address_end(&URL, &request)
    }

    /// Writes a reply again from its turns, if the dialect reads the same turns from the result.
    fn rebuild_reply(&self, message: &Message) -> Option<Reply> {
        let rebuilt = reply::rebuild(&self.settings.dialect, &message.turns)?;
        let read = self.new_twin(true).read_reply(&rebuilt).ok()?;
        read.turns.iter().map(Turn::from).eq(message.turns.iter().cloned()).then_some(rebuilt)
    }
}

fn write_request(request: Option<Request>) -> Vec<u8> {
    let Some(mut request) = request else { return Vec::new() };
    request.headers.remove(COOKIE);
    credentials::mask_by_name(&mut request.headers);
    let query = request.url.query().map(|query| format!("?{query}")).unwrap_or_default();
    let line = format!("{} {}{query} HTTP/1.1", request.method, request.url.path());
    reply::write_message(&line, &request.headers, &request.body)
}

/// Reports one leg's requests and replies.
pub(super) struct Transcript {
    trace: Box<LegTrace>,
    history: History,
    /// What no reply in the trace may repeat. It is `None` in a replay, whose replies are from a trace.
    credentials: Option<Credentials>,
}

impl Transcript {
    pub fn new(trace: Box<LegTrace>, settings: &Arc<Settings>, dial: &Dial, is_replay: bool) -> Box<Self> {
        let history =
            History { settings: settings.clone(), dial: Arc::new(dial.clone()), events: Vec::new() };
        Box::new(Self { trace, history, credentials: (!is_replay).then(|| settings.credentials.clone()) })
    }

    fn remember(&mut self, event: Event) {
        if self.history.events.len() <= MAX_EVENTS {
            self.history.events.push(Arc::new(event));
        }
    }

    /// Reports the request for `turn`, or for the dial string if that is `None`.
    pub fn request(&mut self, turn: Option<&FromSubscriber>) {
        self.remember(Event::Request(turn.cloned()));
        let history = self.history.clone();
        self.trace.writer = Arc::new(move |message| {
            write_request(history.twin(message.is_masked).and_then(|(_, request)| request))
        });
        self.trace.sent(match turn {
            None => Turn::Dial(self.history.dial.text.string.clone()),
            Some(FromSubscriber::Answer(text)) => Turn::Answer(text.string.clone()),
            Some(_) => Turn::Acknowledged,
        });
    }

    /// Reports the request that tells the application of the end.
    pub fn end(&mut self, report: &EndReport) {
        let outcome = report.end.as_ref().map_or("by the application", |end| end.outcome.name());
        // The reason for a failure may name the application's host.
        let report =
            EndReport { end: report.end.clone(), error: report.error.as_ref().map(|_| MASK.to_owned()) };
        let history = self.history.clone();
        self.trace.writer =
            Arc::new(move |message| write_request(history.write_end(&report, message.is_masked)));
        self.trace.sent(Turn::End(outcome.to_owned()));
    }

    /// Reports that a request got no reply with a 2xx status.
    pub fn failure(&mut self, error: &RequestError) {
        let status = error.status;
        self.trace.writer = Arc::new(move |_| status.map(reply::write_status).unwrap_or_default());
        self.trace.received(vec![if error.is_unsent { Turn::Unavailable } else { Turn::NoReply }], false);
    }

    /// Reports a reply, and what the session has read from it. A replay may have only the latter.
    pub fn reply(&mut self, reply: Option<&Reply>, read: Option<&ApplicationTurns>) {
        let turns = read.map_or(vec![Turn::NoReply], |read| read.turns.iter().map(Turn::from).collect());
        let dialect = &self.history.settings.dialect;
        let whole = reply.and_then(|reply| reply::keep_whole(reply, dialect, self.credentials.as_mut()));
        let whole = whole.map(Arc::new);
        self.remember(Event::Reply { turns: turns.clone(), whole: whole.clone() });
        let history = self.history.clone();
        self.trace.writer = Arc::new(move |message| match whole.as_ref().filter(|_| !message.is_masked) {
            Some(whole) => reply::write_whole(whole),
            None => reply::write_rebuilt(history.rebuild_reply(message)),
        });
        self.trace.received(turns, false);
    }
}
