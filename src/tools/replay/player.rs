//! Plays a script to the fresh server, and checks each message that the server sends.
//!
//! The fresh server chooses its own Call-IDs, tags, transaction IDs and dialogue IDs. The player learns each
//! of them when it matches a message with the trace, and substitutes them in the messages that it sends
//! afterwards.
//!
//! The server's messages must be in the recorded order within each leg, but the order between legs does not
//! matter. The player therefore collects the messages as they arrive, and each entry of the script takes the
//! oldest message on its own leg.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use super::api_client::ApiClient;
use super::applications::{Applications, finish_like, may_be_overtaken};
use super::difference::{Comparison, Difference, summary};
use super::ports::PortMap;
use super::script::{Entry, Script, implied_id, retransmission_key};
use super::sip_core::SipCore;
use super::ss7_node::Ss7Node;
use super::transactions::Transactions;
use crate::net::tap::PacketDirection;
use crate::sip::{Header, Message};
use crate::ss7::tcap::TransactionId;
use crate::trace::opening::Side;
use crate::trace::sip_text::SipText;
use crate::trace::{Content, Signal};

/// The pause after each message that the player sends. It lets the server handle the message before the next
/// message arrives on another socket.
const PAUSE_AFTER_SEND: Duration = Duration::from_millis(2);
/// How long the player waits for messages that the script does not list: extra messages after its end, and
/// the response to an implied API request.
const GRACE_PERIOD: Duration = Duration::from_millis(200);
/// If the server in the trace was silent for longer than this, the player assumes that it was waiting for a
/// timer.
const TIMER_GAP: Duration = Duration::from_millis(20);
/// The longest time that the player waits for one of the server's timers.
const LONGEST_TIMER: Duration = Duration::from_secs(900);
/// The most unmatched messages that the player keeps. Further messages are dropped.
const MAX_UNMATCHED: usize = 100_000;

/// The leg that a message belongs to, named by the identifiers that the fresh server uses.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Leg {
    /// A SIP leg, named by its Call-ID.
    Sip(String),
    /// A TCAP dialogue, named by the node's transaction ID. Until the node has an ID, the server's ID is
    /// used.
    Tcap(TransactionId),
    /// The requests of one API client, named by the client's address in the trace.
    Api(SocketAddr),
    /// A leg to an HTTP, SMPP or GSUP application, named by its identifier in the trace and its back end.
    Application((Uuid, Arc<str>)),
}

/// The fields that a SIP request shares with its responses, by which the player pairs them.
#[derive(PartialEq, Eq, Hash)]
struct RequestKey {
    call_id: String,
    cseq: u32,
    method: String,
}

impl RequestKey {
    fn new(message: &Message) -> Self {
        Self {
            call_id: message.call_id().to_owned(),
            cseq: message.cseq(),
            method: message.method().to_owned(),
        }
    }
}

/// Acts as every party in the trace except the server.
pub struct Player {
    sip: SipCore,
    ss7: Ss7Node,
    api: ApiClient,
    applications: Applications,
    /// How much longer the fresh server may take to send a message than the original server took.
    timeout: Duration,
    /// The messages from the server that have not been matched with an entry of the script yet, oldest first.
    unmatched: Vec<(Leg, Content)>,
    /// The hash of each SIP message that the server has sent, by which retransmissions are recognised.
    seen: HashSet<u64>,
    hasher: RandomState,
    /// Maps the trace's Call-IDs, tags and API dialogue IDs to the fresh server's. The key for a tag is made
    /// by [`tag_key`]. This table also maps the address of each implied API client to its [`implied_id`].
    identifiers: HashMap<String, String>,
    transactions: Transactions,
    ports: PortMap,
    /// The SIP requests that the fresh server has sent, each under the key of the same request in the trace.
    requests: HashMap<RequestKey, Message>,
    /// The implied API clients that are waiting for a response.
    busy_implied_clients: HashSet<SocketAddr>,
}

/// Returns the key in [`Player::identifiers`] for a tag, which is unique only within its Call-ID.
fn tag_key(call_id: &str, tag: &str) -> String {
    format!("{call_id} {tag}")
}

/// Returns the leg of a TCAP message that a server sent.
fn leg_of(signal: &Signal) -> Leg {
    let (server_id, node_id) = signal.ids();
    Leg::Tcap(node_id.or(server_id).cloned().unwrap_or_default())
}

/// Returns true if the server sends this message to give up on a dialogue, as it does when a timer expires.
fn is_giving_up(entry: &Entry) -> bool {
    let summary = summary(&entry.step.content);
    ["BYE error-code", "CANCEL", "ABORT"].iter().any(|title| summary[0].starts_with(title))
        || (entry.side == Some(Side::Subscriber) && summary[0] == "END systemFailure")
}

impl Player {
    pub fn new(
        sip: SipCore,
        ss7: Ss7Node,
        api: ApiClient,
        applications: Applications,
        ports: PortMap,
        timeout: Duration,
    ) -> Self {
        Self {
            sip,
            ss7,
            api,
            applications,
            timeout,
            unmatched: Vec::new(),
            seen: HashSet::new(),
            hasher: RandomState::new(),
            identifiers: HashMap::new(),
            transactions: Transactions::default(),
            ports,
            requests: HashMap::new(),
            busy_implied_clients: HashSet::new(),
        }
    }

    /// Plays the script until it ends or the server differs from it. The other parties' pauses are skipped,
    /// and the server is given as much time as it took in the trace, plus the timeout.
    pub async fn play(&mut self, script: Script) -> io::Result<Comparison> {
        let entries = &script.entries;
        let mut compared = 0;
        let mut skipped = Duration::ZERO;
        for (index, entry) in entries.iter().enumerate() {
            let gap = entry.step.at.saturating_sub(entries[index.saturating_sub(1)].step.at);
            if entry.direction == PacketDirection::Received {
                skipped = skipped.saturating_add(gap).min(LONGEST_TIMER);
                self.send(entry).await?;
                self.receive_until(Instant::now() + PAUSE_AFTER_SEND, |_| false).await?;
                continue;
            }
            // After a long gap, the server was probably waiting for a timer. That timer may have been running
            // during the pauses that the player skipped, so the server is allowed those pauses too.
            let allowed = if gap > TIMER_GAP { gap.saturating_add(skipped) } else { gap };
            let deadline = Instant::now() + allowed.min(LONGEST_TIMER) + self.timeout;
            let wait_start = Instant::now();
            self.receive_until(deadline, |player| player.find_match(entry).is_some()).await?;
            let mut actual = self.find_match(entry).map(|position| self.unmatched.remove(position).1);
            let expected = &entry.step.content;
            if let (Some(Content::Application(actual)), Some(expected)) =
                (&mut actual, expected.application())
            {
                finish_like(actual, expected);
            }
            // A server that gives up much sooner than in the trace differs, even if its message is the same.
            let gave_up_early =
                is_giving_up(entry) && gap > Duration::from_secs(1) && wait_start.elapsed() < gap / 2;
            match actual {
                Some(_) if gave_up_early => {
                    let mut difference = self.difference(entries, index, actual);
                    difference.hints.push(format!(
                        "it gave up after {:.1?}, and in the trace after {gap:.1?}",
                        wait_start.elapsed()
                    ));
                    return Ok(Comparison::Different(difference));
                }
                Some(actual) if summary(&actual) == summary(expected) => {
                    self.learn_identifiers(expected, &actual)
                }
                actual => return Ok(Comparison::Different(self.difference(entries, index, actual))),
            }
            compared += 1;
        }
        self.receive_until(Instant::now() + GRACE_PERIOD, |_| false).await?;
        Ok(
            match self
                .unmatched
                .iter()
                .find(|(_, content)| !content.application().is_some_and(may_be_overtaken))
            {
                Some((_, extra)) => {
                    Comparison::Different(self.difference(entries, entries.len(), Some(extra.clone())))
                }
                None => Comparison::Same(compared),
            },
        )
    }

    /// Builds the report for a difference at `entries[index]`, where the server sent `actual` or nothing.
    fn difference(&self, entries: &[Entry], index: usize, actual: Option<Content>) -> Box<Difference> {
        let on_other_legs = self.unmatched.iter().map(|(_, content)| content).filter(|_| actual.is_none());
        Box::new(Difference::new(&entries[..index], entries.get(index), actual.as_ref(), on_other_legs))
    }

    /// Returns the index in `unmatched` of the message to compare with `entry`. This is the oldest message on
    /// the entry's leg. If the entry opens a new leg, it is the oldest message that opens a leg in the same
    /// way.
    fn find_match(&self, entry: &Entry) -> Option<usize> {
        let expected = &entry.step.content;
        let leg = match (expected, expected.sip()) {
            (_, Some(message)) => self.identifiers.get(message.call_id()).cloned().map(Leg::Sip),
            (Content::Ss7(signal), _) => Some(leg_of(signal)).filter(|_| !signal.is_begin()),
            (Content::Application(message), _) => Some(Leg::Application(message.label.key())),
            _ => Some(Leg::Api(entry.step.to)),
        };
        let opens_leg = |content: &Content| match (expected, content) {
            (Content::Ss7(_), Content::Ss7(signal)) => signal.is_begin(),
            _ => expected.sip().zip(content.sip()).is_some_and(|(expected, actual)| {
                actual.status().is_none()
                    && actual.recipient_tag().is_empty()
                    && actual.method() == expected.method()
            }),
        };
        self.unmatched.iter().position(|(actual_leg, content)| match &leg {
            Some(leg) => leg == actual_leg,
            None => opens_leg(content),
        })
    }

    /// Records which identifiers the fresh server used in `actual` where the trace has those in `expected`.
    fn learn_identifiers(&mut self, expected: &Content, actual: &Content) {
        match (expected, actual, expected.sip().zip(actual.sip())) {
            (.., Some((expected, actual))) => {
                self.identifiers.insert(expected.call_id().to_owned(), actual.call_id().to_owned());
                // The server's tag is in the From header of its requests, and in the To header of its
                // responses.
                let server_tag = |message: &Message| {
                    message.status().map_or(message.sender_tag(), |_| message.recipient_tag()).to_owned()
                };
                self.identifiers
                    .insert(tag_key(expected.call_id(), &server_tag(&expected)), server_tag(&actual));
                if expected.status().is_none() {
                    self.requests.insert(RequestKey::new(&expected), actual);
                }
            }
            (Content::Ss7(expected), Content::Ss7(actual), _) => {
                self.transactions.learn(expected, actual);
                self.ports.learn(expected, actual);
            }
            (Content::ApiResponse { body: expected, .. }, Content::ApiResponse { body: actual, .. }, _) => {
                if let Some((old, new)) = expected["id"].as_str().zip(actual["id"].as_str()) {
                    self.identifiers.insert(old.to_owned(), new.to_owned());
                }
            }
            _ => {}
        }
    }

    /// Sends a recorded message to the fresh server, after substituting that server's identifiers.
    async fn send(&mut self, entry: &Entry) -> io::Result<()> {
        match &entry.step.content {
            Content::Sip(data) => {
                if let Some(message) = entry.step.content.sip() {
                    let data = self.rewrite_sip(data, &message);
                    self.sip.send(&data).await?;
                }
            }
            Content::Ss7(signal) => {
                let mut signal = signal.clone();
                if entry.side != Some(Side::Subscriber) {
                    self.ports.translate(&mut signal);
                }
                self.transactions.translate(&mut signal);
                self.ss7.readdress(&mut signal, entry);
                self.ss7.send(&signal);
            }
            Content::ApiRequest { method, path, body } => {
                let client = entry.step.from;
                // The dialogue's ID follows `/v1/dialogues/` in the path.
                let id = path.split('/').nth(3).unwrap_or_default();
                if entry.is_implied {
                    // The client's previous request must be answered first. Its response gives the dialogue's
                    // ID, and the dialogue accepts no other request until then.
                    let is_idle = |player: &Self| !player.busy_implied_clients.contains(&client);
                    self.receive_until(Instant::now() + GRACE_PERIOD, is_idle).await?;
                    self.busy_implied_clients.insert(client);
                }
                let path = self.identifiers.get(id).map_or(path.clone(), |new| path.replacen(id, new, 1));
                self.api.send(client, method, &path, body);
                if entry.is_implied {
                    self.identifiers.insert(client.to_string(), implied_id(client.port()));
                }
            }
            Content::Application(message) => self.applications.send(message),
            // Only the server sends API responses.
            Content::ApiResponse { .. } => {}
        }
        Ok(())
    }

    /// Rewrites a recorded SIP message for the fresh server. `message` is the parsed form of `data`.
    ///
    /// A response takes its Via, From, Call-ID and CSeq from the fresh server's request. A request gets the
    /// fresh server's Call-ID and To tag, and a single Via that leads back to the player.
    fn rewrite_sip(&mut self, data: &[u8], message: &Message) -> Vec<u8> {
        let mut text = SipText::new(data);
        if message.status().is_some()
            && let Some(request) = self.requests.get(&RequestKey::new(message))
        {
            for header in [Header::Via, Header::From, Header::CallId, Header::CSeq] {
                text.set(header, request.headers(header));
            }
            return text.to_bytes();
        }
        let call_id =
            self.identifiers.entry(message.call_id().to_owned()).or_insert(message.call_id().to_owned());
        text.set(Header::CallId, [&**call_id]);
        let branch = message.top_via().map(|via| via.branch()).unwrap_or_default();
        text.set(Header::Via, [&*format!("SIP/2.0/UDP {};branch={branch};rport", self.sip.address)]);
        let old_tag = message.recipient_tag();
        if !old_tag.is_empty()
            && let Some(to) = message.header(Header::To)
            && let Some(tag) = self.identifiers.get(&tag_key(message.call_id(), old_tag))
            && let Some((before, after)) = to.rsplit_once(old_tag)
        {
            text.set(Header::To, [&*format!("{before}{tag}{after}")]);
        }
        text.to_bytes()
    }

    /// Receives messages from the server until `is_done` returns true or the deadline passes.
    async fn receive_until(&mut self, deadline: Instant, is_done: impl Fn(&Self) -> bool) -> io::Result<()> {
        while !is_done(self) {
            let Ok(result) = timeout_at(deadline, self.receive()).await else { break };
            result?;
        }
        Ok(())
    }

    /// Receives messages from the server until the future is dropped or a socket fails. The server's M3UA
    /// link can come up only while the player is receiving.
    pub async fn receive_forever(&mut self) -> io::Result<()> {
        loop {
            self.receive().await?;
        }
    }

    /// Waits for one message from the server on any socket, and adds it to `unmatched` if it is to be
    /// compared.
    async fn receive(&mut self) -> io::Result<()> {
        let received = tokio::select! {
            data = self.sip.receive() => self.handle_sip(data?),
            signal = self.ss7.receive() => {
                let signal = signal?;
                Some((leg_of(&signal), Content::Ss7(Box::new(signal))))
            }
            message = self.applications.receive() => {
                Some((Leg::Application(message.label.key()), Content::Application(Box::new(message))))
            }
            response = self.api.receive() => {
                let (client, response) = response?;
                self.handle_api_response(client, response)
            }
        };
        if let Some(message) = received
            && self.unmatched.len() < MAX_UNMATCHED
        {
            self.unmatched.push(message);
        }
        Ok(())
    }

    /// Returns a SIP message from the server with its leg. Returns `None` for 100 Trying, for a
    /// retransmission, and for data that cannot be parsed, because those are not compared.
    fn handle_sip(&mut self, data: Vec<u8>) -> Option<(Leg, Content)> {
        let content = Content::Sip(data);
        let message = content.sip().filter(|message| message.status() != Some(100))?;
        let is_new = self.seen.insert(self.hasher.hash_one(retransmission_key(&message)));
        is_new.then(|| (Leg::Sip(message.call_id().to_owned()), content))
    }

    /// Returns an API response with its leg. Returns `None` for the response to an implied request, which is
    /// not compared and serves only to learn the dialogue's ID.
    fn handle_api_response(&mut self, client: SocketAddr, response: Content) -> Option<(Leg, Content)> {
        if let Some(placeholder) = self.identifiers.get(&client.to_string()).cloned()
            && let Content::ApiResponse { body, .. } = &response
        {
            self.busy_implied_clients.remove(&client);
            if let Some(id) = body["id"].as_str() {
                self.identifiers.insert(placeholder, id.to_owned());
            }
            return None;
        }
        Some((Leg::Api(client), response))
    }
}
