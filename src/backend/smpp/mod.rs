//! Applications that bind to us over SMPP 3.4. A dialogue is found by its application and MSISDN.

mod account;
mod coding;
mod connection;
mod deliver;
mod dialogue;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod message;
mod reassembly;
mod router;
mod session;
mod submit;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, mpsc};

pub use self::account::Account;
pub use self::coding::Alphabet;
use self::connection::Outgoing;
pub(super) use self::dialogue::dial;
use self::router::Router;
pub use self::session::SessionInfo;
use super::outside::News;
use super::{Backend, Kind};
use crate::net::tls::Tls;

const MAX_BINDS: usize = 64;
const MAX_PUSHES: usize = 100_000;
/// How often texts in parts are checked for having run out of time.
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub struct Listener {
    pub address: SocketAddr,
    pub tls: Option<Tls>,
    /// A connection that is silent for this long is sent enquire_link, and closed after as long again.
    pub enquire_link: Duration,
}

/// A connection that takes deliver_sm.
#[derive(Clone)]
struct Receiver {
    queue: mpsc::Sender<Outgoing>,
    window: Arc<Semaphore>,
}

struct State {
    listener: Listener,
    accounts: Vec<(Arc<str>, Arc<Account>)>,
    /// By application, and by whether they receive.
    binds: HashMap<(Arc<str>, bool), Vec<mpsc::Sender<Outgoing>>>,
    receivers: HashMap<Arc<str>, Vec<Receiver>>,
    router: Router,
}

pub struct Hub {
    pub address: SocketAddr,
    news: mpsc::Sender<News>,
    state: Mutex<State>,
    pushes: Arc<Semaphore>,
}

impl Hub {
    pub(super) fn start(listener: Listener, news: mpsc::Sender<News>) -> io::Result<Arc<Self>> {
        let socket = crate::net::listen::tcp(listener.address)?;
        let state = State {
            listener,
            accounts: Vec::new(),
            binds: HashMap::new(),
            receivers: HashMap::new(),
            router: Router::new(),
        };
        let hub = Arc::new(Self {
            address: socket.local_addr()?,
            news,
            state: state.into(),
            pushes: Semaphore::new(MAX_PUSHES).into(),
        });
        tokio::spawn(connection::accept(hub.clone(), socket));
        tokio::spawn(hub.clone().sweep());
        Ok(hub)
    }

    async fn sweep(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            self.state().router.handle_timeout(Instant::now());
        }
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
}
