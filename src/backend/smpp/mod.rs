//! Applications that bind to us over SMPP 3.4. A dialogue is found by its application and MSISDN.

mod connection;
mod dialogue;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod pdu;

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use rusmpp::CommandStatus;
use tokio::sync::{Semaphore, mpsc};

use self::connection::Outgoing;
pub(super) use self::dialogue::dial;
pub use self::pdu::Alphabet;
use self::pdu::{Session, Submission};
use super::outside::News;
use super::{Backend, Kind};
use crate::cache::Cache;
use crate::secret::Secret;
use crate::tls::Tls;
use crate::ussd::Msisdn;

const MAX_BINDS: usize = 64;
const MAX_PUSHES: usize = 100_000;
/// For how long a reply may be taken for one to a dialogue that has ended.
const AFTERMATH: Duration = Duration::from_secs(60);
const MAX_ENDED: usize = 8;
const SUBMISSION_QUEUE: usize = 16;

#[derive(Clone, Debug)]
pub struct Listener {
    pub address: SocketAddr,
    pub tls: Option<Tls>,
    /// A connection that is silent for this long is sent enquire_link, and closed after as long again.
    pub enquire_link: Duration,
}

#[derive(Debug)]
pub struct Account {
    pub system_id: String,
    pub password: Secret,
    pub allow: Vec<IpNet>,
    pub may_push: bool,
    /// The ussd_service_op that means release.
    pub release_op: u8,
    /// How many deliver_sm may await their responses on one bind.
    pub window: usize,
    /// What data_coding 0 stands for.
    pub alphabet: Alphabet,
}

impl Account {
    fn allows(&self, address: IpAddr) -> bool {
        self.allow.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

/// A connection that takes deliver_sm.
#[derive(Clone)]
struct Receiver {
    queue: mpsc::Sender<Outgoing>,
    window: Arc<Semaphore>,
}

/// An application's name and a subscriber's number.
type Key = (Arc<str>, Msisdn);

struct Open {
    session: Session,
    queue: mpsc::Sender<Submission>,
    is_echoed: bool,
}

#[derive(Clone, Default)]
struct Ended {
    /// The latest that we numbered. An application may use a number of its own again.
    ours: Vec<Session>,
    /// The last, if the application had yet to reply in it.
    owed: Option<Session>,
}

struct State {
    listener: Listener,
    accounts: Vec<(Arc<str>, Arc<Account>)>,
    /// By application, and by whether they receive.
    binds: HashMap<(Arc<str>, bool), Vec<mpsc::Sender<Outgoing>>>,
    receivers: HashMap<Arc<str>, Vec<Receiver>>,
    dialogues: HashMap<Key, Open>,
    ended: Cache<Key, Ended>,
    sessions: u16,
}

pub struct Hub {
    pub address: SocketAddr,
    news: mpsc::Sender<News>,
    state: Mutex<State>,
    pushes: Arc<Semaphore>,
}

impl Hub {
    pub(super) fn start(listener: Listener, news: mpsc::Sender<News>) -> io::Result<Arc<Self>> {
        let socket = crate::listen::tcp(listener.address)?;
        let state = State {
            listener,
            accounts: Vec::new(),
            binds: HashMap::new(),
            receivers: HashMap::new(),
            dialogues: HashMap::new(),
            ended: Cache::new(AFTERMATH),
            sessions: rand::random(),
        };
        let hub = Arc::new(Self {
            address: socket.local_addr()?,
            news,
            state: state.into(),
            pushes: Semaphore::new(MAX_PUSHES).into(),
        });
        tokio::spawn(connection::accept(hub.clone(), socket));
        Ok(hub)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Those of `backends` that are of this kind may bind from now on.
    pub(super) fn configure(&self, listener: Listener, backends: &[Arc<Backend>]) {
        let account = |backend: &Arc<Backend>| match &backend.kind {
            Kind::Smpp(account) => Some((backend.name.clone(), account.clone())),
            _ => None,
        };
        self.state().listener = listener;
        self.state().accounts = backends.iter().filter_map(account).collect();
    }

    fn account(&self, is_it: impl Fn(&str, &Account) -> bool) -> Option<(Arc<str>, Arc<Account>)> {
        self.state().accounts.iter().find(|(name, account)| is_it(name, account)).cloned()
    }

    /// False if the application has all the binds that it may, so that it cannot take another's room.
    fn add_bind(&self, name: &Arc<str>, queue: &mpsc::Sender<Outgoing>, receiver: Option<Receiver>) -> bool {
        let mut state = self.state();
        let binds = state.binds.entry((name.clone(), receiver.is_some())).or_default();
        binds.retain(|queue| !queue.is_closed());
        if binds.len() >= MAX_BINDS {
            return false;
        }
        binds.push(queue.clone());
        let receivers = state.receivers.entry(name.clone()).or_default();
        receivers.retain(|receiver| !receiver.queue.is_closed());
        receivers.extend(receiver);
        true
    }

    pub(super) fn is_bound(&self, name: &str) -> bool {
        self.state()
            .receivers
            .get(name)
            .is_some_and(|receivers| receivers.iter().any(|receiver| !receiver.queue.is_closed()))
    }

    /// Takes the binds in turn, passing over those whose window is full.
    fn next_receiver(&self, name: &str) -> Option<Receiver> {
        let mut state = self.state();
        let receivers = state.receivers.get_mut(name)?;
        receivers.retain(|receiver| !receiver.queue.is_closed());
        let place =
            receivers.iter().position(|receiver| receiver.window.available_permits() > 0).unwrap_or(0);
        let chosen = receivers.get(place)?.clone();
        receivers.rotate_left(place + 1);
        Some(chosen)
    }

    /// In place of any earlier dialogue, whose task then sees its queue close.
    fn open(&self, key: &Key, own: Option<Session>) -> (Session, mpsc::Receiver<Submission>) {
        let (mut state, (queue, submissions)) = (self.state(), mpsc::channel(SUBMISSION_QUEUE));
        state.sessions = state.sessions.wrapping_add(1);
        let earlier = state.dialogues.get(key).map(|open| open.session);
        let ended = state.ended.get(Instant::now(), key.clone()).unwrap_or_default();
        let session =
            own.unwrap_or_else(|| Session::after(earlier.or(ended.ours.last().copied()), state.sessions));
        state.dialogues.insert(key.clone(), Open { session, queue, is_echoed: own.is_some() });
        (session, submissions)
    }

    fn close(&self, key: &Key, session: Session, owes_reply: bool) {
        let (mut state, now) = (self.state(), Instant::now());
        if state.dialogues.get(key).is_some_and(|open| open.session == session) {
            state.dialogues.remove(key);
        }
        let mut ended = state.ended.get(now, key.clone()).unwrap_or_default();
        ended.ours.extend(session.is_ours.then_some(session));
        ended.ours.drain(..ended.ours.len().saturating_sub(MAX_ENDED));
        ended.owed = owes_reply.then_some(session);
        state.ended.insert(now, key.clone(), ended);
    }

    /// Hands a submit_sm to its dialogue. It comes back if there is none, and so may be a push.
    fn route(&self, key: &Key, submission: Submission) -> Result<Option<Submission>, CommandStatus> {
        let (mut guard, now) = (self.state(), Instant::now());
        let state = &mut *guard;
        let (mut ended, open) =
            (state.ended.get(now, key.clone()).unwrap_or_default(), state.dialogues.get_mut(key));
        let is_for_open = open.as_ref().is_some_and(|open| submission.names(open.session));
        // An application that has shown that it echoes is held to it. Others may have numbers of their own.
        let is_for_another = submission.has_session() && open.as_ref().is_some_and(|open| open.is_echoed);
        let is_late =
            |owed: &mut Session| submission.names(*owed) || (open.is_none() && !submission.has_session());
        if !is_for_open && ended.owed.take_if(is_late).is_some() {
            state.ended.insert(now, key.clone(), ended);
            return Err(CommandStatus::EsmeRsubmitfail);
        }
        if !is_for_open && (is_for_another || ended.ours.iter().any(|session| submission.names(*session))) {
            return Err(CommandStatus::EsmeRsubmitfail);
        }
        let Some(open) = open else { return Ok(Some(submission)) };
        open.is_echoed |= is_for_open;
        open.queue.try_send(submission).map(|()| None).map_err(|_| CommandStatus::EsmeRthrottled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn sixteen_submit_sm_wait_in_a_dialogue() {
        let listener = Listener { address: ([127, 0, 0, 1], 0).into(), tls: None, enquire_link: AFTERMATH };
        let (hub, key) = (
            Hub::start(listener, mpsc::channel(1).0).unwrap(),
            ("a".into(), "+15550100001".parse().unwrap()),
        );
        let _unread = hub.open(&key, None);
        for n in 0..100 {
            let status = hub.route(&key, Submission::read(&Default::default(), Alphabet::Gsm)).err();
            assert_eq!(status, (n >= 16).then_some(CommandStatus::EsmeRthrottled));
        }
    }
}
