//! Steps through a script, and translates between the trace's identifiers and the fresh server's.
//! Order counts within a leg, and not between legs.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::Verdict;
use super::difference::{Difference, meaning};
use super::ports::PortMap;
use super::script::{Line, Script, identity, implied_id};
use super::sides::{ApiSide, SipSide, Ss7Side};
use crate::net::tap::Way;
use crate::sip::{Header, Message};
use crate::ss7::tcap::TransactionId;
use crate::trace::sip_text::SipText;
use crate::trace::{Content, Signal};

/// For the server to take one message before it is sent the next on another socket.
const TURN: Duration = Duration::from_millis(2);
/// For anything that the server has to add at the end.
const SILENCE: Duration = Duration::from_millis(200);
/// A server that was silent for longer than this was waiting for a timer.
const TIMER_GAP: Duration = Duration::from_millis(20);
const LONGEST_TIMER: Duration = Duration::from_secs(900);
const MAX_UNMATCHED: usize = 100_000;

/// A message's leg, in the fresh server's terms.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Leg {
    Call(String),
    /// By the far side's transaction ID, or the server's until the far side has one.
    Transaction(TransactionId),
    Client(SocketAddr),
}

pub struct Player {
    sip: SipSide,
    ss7: Ss7Side,
    api: ApiSide,
    patience: Duration,
    /// What the server has sent and no line has claimed yet.
    unmatched: Vec<(Leg, Content)>,
    seen: (RandomState, HashSet<u64>),
    /// From the trace's to the server's: Call-IDs, tags and dialogue identifiers.
    names: HashMap<String, String>,
    transactions: HashMap<TransactionId, TransactionId>,
    ports: PortMap,
    /// The server's requests, by the trace's Call-ID, CSeq and method.
    requests: HashMap<(String, u32, String), Message>,
    implied_clients: HashSet<SocketAddr>,
}

fn request_key(message: &Message) -> (String, u32, String) {
    (message.call_id().to_owned(), message.cseq(), message.method().to_owned())
}

fn leg_of(signal: &Signal) -> Leg {
    let (own, other) = signal.ids();
    Leg::Transaction(other.or(own).cloned().unwrap_or_default())
}

impl Player {
    pub fn new(sip: SipSide, ss7: Ss7Side, api: ApiSide, ports: PortMap, patience: Duration) -> Self {
        Self {
            sip,
            ss7,
            api,
            patience,
            unmatched: Vec::new(),
            seen: Default::default(),
            names: HashMap::new(),
            transactions: HashMap::new(),
            ports,
            requests: HashMap::new(),
            implied_clients: HashSet::new(),
        }
    }

    pub async fn play(&mut self, script: Script) -> io::Result<Verdict> {
        let (mut compared, lines) = (0, &script.lines);
        let mut skipped = Duration::ZERO;
        for (index, line) in lines.iter().enumerate() {
            let gap = line.step.at.saturating_sub(lines[index.saturating_sub(1)].step.at);
            if line.way == Way::Received {
                skipped = skipped.saturating_add(gap).min(LONGEST_TIMER);
                self.send(line).await?;
                self.listen_until(Instant::now() + TURN, |_| false).await?;
                continue;
            }
            // A timer may be what the trace waited for, and it may have begun in a pause that we skipped.
            let owed = if gap > TIMER_GAP { gap.saturating_add(skipped) } else { gap };
            let deadline = Instant::now() + owed.min(LONGEST_TIMER) + self.patience;
            let asked = Instant::now();
            self.listen_until(deadline, |player| player.position(line).is_some()).await?;
            let actual = self.position(line).map(|position| self.unmatched.remove(position).1);
            let is_giving_up = ["BYE error-code", "CANCEL", "ABORT"]
                .iter()
                .any(|title| meaning(&line.step.content)[0].starts_with(title));
            match actual {
                Some(_) if is_giving_up && gap > Duration::from_secs(1) && asked.elapsed() < gap / 2 => {
                    let mut difference = self.difference(lines, index, actual);
                    difference.hints.push(format!(
                        "it gave up after {:.1?}, and in the trace after {gap:.1?}",
                        asked.elapsed()
                    ));
                    return Ok(Verdict::Different(difference));
                }
                Some(actual) if meaning(&actual) == meaning(&line.step.content) => {
                    self.learn(&line.step.content, &actual)
                }
                actual => return Ok(Verdict::Different(self.difference(lines, index, actual))),
            }
            compared += 1;
        }
        self.listen_until(Instant::now() + SILENCE, |_| false).await?;
        Ok(match self.unmatched.first() {
            Some((_, extra)) => Verdict::Different(self.difference(lines, lines.len(), Some(extra.clone()))),
            None => Verdict::Same(compared),
        })
    }

    fn difference(&self, lines: &[Line], index: usize, actual: Option<Content>) -> Box<Difference> {
        let others = self.unmatched.iter().map(|(_, content)| content).filter(|_| actual.is_none());
        Box::new(Difference::new(&lines[..index], lines.get(index), actual.as_ref(), others))
    }

    /// The server's message that corresponds to an expected one: the next on its leg, or one that opens a new leg.
    fn position(&self, line: &Line) -> Option<usize> {
        let leg = match (&line.step.content, line.step.content.sip()) {
            (_, Some(message)) => self.names.get(message.call_id()).cloned().map(Leg::Call),
            (Content::Ss7(signal), _) => Some(leg_of(signal)).filter(|_| !signal.is_begin()),
            _ => Some(Leg::Client(line.step.to)),
        };
        let opens = |content: &Content| match (&line.step.content, content) {
            (Content::Ss7(_), Content::Ss7(signal)) => signal.is_begin(),
            _ => line.step.content.sip().zip(content.sip()).is_some_and(|(expected, actual)| {
                actual.status().is_none()
                    && actual.recipient_tag().is_empty()
                    && actual.method() == expected.method()
            }),
        };
        self.unmatched
            .iter()
            .position(|(own, content)| leg.as_ref().map_or_else(|| opens(content), |leg| leg == own))
    }

    fn learn(&mut self, expected: &Content, actual: &Content) {
        let mut name = |old: &str, new: &str| _ = self.names.insert(old.to_owned(), new.to_owned());
        match (expected, actual, expected.sip().zip(actual.sip())) {
            (.., Some((expected, actual))) => {
                name(expected.call_id(), actual.call_id());
                let tag = |message: &Message| {
                    message.status().map_or(message.sender_tag(), |_| message.recipient_tag()).to_owned()
                };
                name(&format!("{} {}", expected.call_id(), tag(&expected)), &tag(&actual));
                if expected.status().is_none() {
                    self.requests.insert(request_key(&expected), actual);
                }
            }
            (Content::Ss7(expected), Content::Ss7(actual), _) => {
                self.transactions.extend(expected.tcap.otid().cloned().zip(actual.tcap.otid().cloned()));
                self.ports.learn(expected, actual);
            }
            (Content::Reply { body: expected, .. }, Content::Reply { body: actual, .. }, _) => {
                expected["id"]
                    .as_str()
                    .zip(actual["id"].as_str())
                    .into_iter()
                    .for_each(|(old, new)| name(old, new));
            }
            _ => {}
        }
    }

    async fn send(&mut self, line: &Line) -> io::Result<()> {
        match (&line.step.content, line.step.content.sip()) {
            (Content::Sip(data), Some(message)) => {
                let data = self.rewrite(data, &message);
                self.sip.send(&data).await?;
            }
            (Content::Ss7(signal), _) => {
                let mut signal = signal.clone();
                self.ports.translate(&mut signal);
                if let Some(id) = signal.ids().1.and_then(|id| self.transactions.get(id)) {
                    signal.set_recipients_id(id.clone());
                }
                self.ss7.readdress(&mut signal);
                self.ss7.send(&signal);
            }
            (Content::Call { method, path, body }, _) => {
                let id = path.split('/').nth(3).unwrap_or_default();
                if line.is_implied {
                    // The reply to the call before this one names the dialogue, and frees it.
                    let is_free = |player: &Self| !player.implied_clients.contains(&line.step.from);
                    self.listen_until(Instant::now() + SILENCE, is_free).await?;
                    self.implied_clients.insert(line.step.from);
                }
                let path = self.names.get(id).map_or(path.clone(), |new| path.replacen(id, new, 1));
                self.api.send(line.step.from, method, &path, body);
                self.names.extend(
                    line.is_implied.then(|| (line.step.from.to_string(), implied_id(line.step.from.port()))),
                );
            }
            _ => {}
        }
        Ok(())
    }

    fn rewrite(&mut self, data: &[u8], message: &Message) -> Vec<u8> {
        let mut text = SipText::new(data);
        if let Some(request) = self.requests.get(&request_key(message)).filter(|_| message.status().is_some())
        {
            for header in [Header::Via, Header::From, Header::CallId, Header::CSeq] {
                text.set(header, request.headers(header));
            }
            return text.to_bytes();
        }
        let call_id = self.names.entry(message.call_id().to_owned()).or_insert(message.call_id().to_owned());
        text.set(Header::CallId, [&**call_id]);
        let branch = message.top_via().map(|via| via.branch()).unwrap_or_default();
        text.set(Header::Via, [&*format!("SIP/2.0/UDP {};branch={branch};rport", self.sip.address)]);
        let old_tag = message.recipient_tag();
        if let Some((to, tag)) =
            message.header(Header::To).zip(self.names.get(&format!("{} {old_tag}", message.call_id())))
            && let Some((before, after)) = to.rsplit_once(old_tag).filter(|_| !old_tag.is_empty())
        {
            text.set(Header::To, [&*format!("{before}{tag}{after}")]);
        }
        text.to_bytes()
    }

    async fn listen_until(&mut self, deadline: Instant, is_done: impl Fn(&Self) -> bool) -> io::Result<()> {
        while !is_done(self) {
            let Ok(heard) = timeout_at(deadline, self.hear()).await else { break };
            heard?;
        }
        Ok(())
    }

    /// Serves the server's connections until it is cancelled.
    pub async fn listen(&mut self) -> io::Result<()> {
        loop {
            self.hear().await?;
        }
    }

    async fn hear(&mut self) -> io::Result<()> {
        let heard = tokio::select! {
            data = self.sip.receive() => {
                let content = Content::Sip(data?);
                let is_news = |message: &Message| message.status() != Some(100) && self.seen.1.insert(self.seen.0.hash_one(identity(message)));
                content.sip().filter(is_news).map(|message| (Leg::Call(message.call_id().to_owned()), content))
            }
            signal = self.ss7.receive() => signal.map(|signal| Some((leg_of(&signal), Content::Ss7(Box::new(signal)))))?,
            reply = self.api.receive() => {
                let (client, reply) = reply?;
                match (self.names.get(&client.to_string()).cloned(), &reply) {
                    (Some(implied), Content::Reply { body, .. }) => {
                        self.implied_clients.remove(&client);
                        self.names.extend(body["id"].as_str().map(|id| (implied, id.to_owned())));
                        None
                    }
                    _ => Some((Leg::Client(client), reply)),
                }
            }
        };
        self.unmatched.extend(heard.filter(|_| self.unmatched.len() < MAX_UNMATCHED));
        Ok(())
    }
}
