//! Applications that bind to us over SMPP 3.4. A dialogue is found by its application and MSISDN.

mod connection;
mod dialogue;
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

struct State {
    accounts: Vec<(Arc<str>, Arc<Account>)>,
    receivers: HashMap<Arc<str>, Vec<Receiver>>,
    dialogues: HashMap<Key, (Session, mpsc::Sender<Submission>)>,
    /// The last dialogue that we ended, and whether the application still owed it a reply.
    ended: Cache<Key, (Session, bool)>,
    sessions: u16,
}

pub struct Hub {
    pub address: SocketAddr,
    listener: Listener,
    news: mpsc::Sender<News>,
    state: Mutex<State>,
    pushes: Arc<Semaphore>,
}

impl Hub {
    pub(super) fn start(listener: Listener, news: mpsc::Sender<News>) -> io::Result<Arc<Self>> {
        let socket = crate::listen::tcp(listener.address)?;
        let state = State {
            accounts: Vec::new(),
            receivers: HashMap::new(),
            dialogues: HashMap::new(),
            ended: Cache::new(AFTERMATH),
            sessions: rand::random(),
        };
        let hub = Arc::new(Self {
            address: socket.local_addr()?,
            listener,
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
    pub(super) fn admit(&self, backends: &[Arc<Backend>]) {
        let account = |backend: &Arc<Backend>| match &backend.kind {
            Kind::Smpp(account) => Some((backend.name.clone(), account.clone())),
            _ => None,
        };
        self.state().accounts = backends.iter().filter_map(account).collect();
    }

    fn account(&self, is_it: impl Fn(&str, &Account) -> bool) -> Option<(Arc<str>, Arc<Account>)> {
        self.state().accounts.iter().find(|(name, account)| is_it(name, account)).cloned()
    }

    fn add_receiver(&self, name: &Arc<str>, receiver: Receiver) -> bool {
        let mut state = self.state();
        let receivers = state.receivers.entry(name.clone()).or_default();
        receivers.retain(|receiver| !receiver.queue.is_closed());
        let has_room = receivers.len() < MAX_BINDS;
        receivers.extend(has_room.then_some(receiver));
        has_room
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
    fn open(&self, key: &Key, session: Option<Session>) -> (Session, mpsc::Receiver<Submission>) {
        let (mut state, (sender, submissions)) = (self.state(), mpsc::channel(SUBMISSION_QUEUE));
        state.sessions = state.sessions.wrapping_add(1);
        let earlier = state.dialogues.get(key).map(|(session, _)| *session);
        let earlier = earlier.or(state.ended.get(Instant::now(), key.clone()).map(|(session, _)| session));
        let session = session.unwrap_or_else(|| Session::after(earlier, state.sessions));
        state.dialogues.insert(key.clone(), (session, sender));
        (session, submissions)
    }

    /// `owes_reply` is `None` where the application ended it.
    fn close(&self, key: &Key, session: Session, owes_reply: Option<bool>) {
        let mut state = self.state();
        if state.dialogues.get(key).is_some_and(|(current, _)| *current == session) {
            state.dialogues.remove(key);
        }
        if let Some(owes_reply) = owes_reply {
            state.ended.insert(Instant::now(), key.clone(), (session, owes_reply));
        }
    }

    /// Hands a submit_sm to its dialogue. It comes back if there is none, and so may be a push.
    fn route(&self, key: &Key, submission: Submission) -> Result<Option<Submission>, CommandStatus> {
        let (mut state, now) = (self.state(), Instant::now());
        let (ended, current) = (state.ended.get(now, key.clone()), state.dialogues.get(key));
        let is_for = |session: Session| submission.names(session);
        if let Some((session, owes_reply)) =
            ended.filter(|_| !current.is_some_and(|(session, _)| is_for(*session)))
            && (is_for(session) || (owes_reply && current.is_none() && !submission.has_session()))
        {
            state.ended.insert(now, key.clone(), (session, false));
            return Err(CommandStatus::EsmeRsubmitfail);
        }
        match state.dialogues.get(key) {
            Some((_, queue)) => {
                queue.try_send(submission).map(|()| None).map_err(|_| CommandStatus::EsmeRthrottled)
            }
            None => Ok(Some(submission)),
        }
    }
}
