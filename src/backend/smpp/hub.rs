//! The state that all SMPP connections and dialogues share: accounts, binds, and the router.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rusmpp::CommandStatus;
use rusmpp::pdus::DeliverSm;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::account::Account;
use super::router::Router;
use super::submit::Operation;
use crate::backend::TaskEvent;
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

pub enum Outgoing {
    /// With its place in the window, and who is to hear if it is refused.
    Deliver(Box<DeliverSm>, OwnedSemaphorePermit, mpsc::Sender<CommandStatus>),
    Response(Request, CommandStatus),
}

/// A submit_sm or data_sm that awaits its response.
#[derive(Clone, Copy)]
pub struct Request {
    pub operation: Operation,
    pub sequence: u32,
}

/// How many of an application's binds take deliver_sm. The signalling thread reads it without a lock.
#[derive(Clone, Default)]
pub struct ReceiverCount(Arc<AtomicUsize>);

/// Counts one bind in a [`ReceiverCount`] until it is dropped.
pub struct Counted(ReceiverCount);

impl ReceiverCount {
    pub fn add_one(self) -> Counted {
        self.0.fetch_add(1, Ordering::Relaxed);
        Counted(self)
    }

    pub fn is_zero(&self) -> bool {
        self.0.load(Ordering::Relaxed) == 0
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// A connection that takes deliver_sm.
#[derive(Clone)]
pub struct Receiver {
    pub queue: mpsc::Sender<Outgoing>,
    pub window: Arc<Semaphore>,
}

pub struct State {
    pub listener: Listener,
    accounts: Vec<(Arc<str>, Arc<Account>)>,
    /// By application, and by whether they receive.
    binds: HashMap<(Arc<str>, bool), Vec<mpsc::Sender<Outgoing>>>,
    receivers: HashMap<Arc<str>, Vec<Receiver>>,
    receiver_counts: HashMap<Arc<str>, ReceiverCount>,
    pub router: Router,
}

pub struct Hub {
    pub address: SocketAddr,
    pub events: mpsc::Sender<TaskEvent>,
    state: Mutex<State>,
    pub pushes: Arc<Semaphore>,
}

impl Hub {
    pub(super) fn new(listener: Listener, address: SocketAddr, events: mpsc::Sender<TaskEvent>) -> Self {
        let state = State {
            listener,
            accounts: Vec::new(),
            binds: HashMap::new(),
            receivers: HashMap::new(),
            receiver_counts: HashMap::new(),
            router: Router::new(),
        };
        Self { address, events, state: state.into(), pushes: Semaphore::new(MAX_PUSHES).into() }
    }

    pub(super) async fn sweep(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            self.state().router.handle_timeout(Instant::now());
        }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes new settings. Only these accounts may bind from now on.
    pub(super) fn configure(&self, listener: Listener, accounts: Vec<(Arc<str>, Arc<Account>)>) {
        let mut state = self.state();
        state.listener = listener;
        state.accounts = accounts;
    }

    pub(super) fn account(&self, is_it: impl Fn(&str, &Account) -> bool) -> Option<(Arc<str>, Arc<Account>)> {
        self.state().accounts.iter().find(|(name, account)| is_it(name, account)).cloned()
    }

    /// False if the application has all the binds that it may, so that it cannot take another's room.
    pub(super) fn add_bind(
        &self,
        name: &Arc<str>,
        queue: &mpsc::Sender<Outgoing>,
        receiver: Option<Receiver>,
    ) -> bool {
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

    pub(super) fn receiver_count(&self, name: &Arc<str>) -> ReceiverCount {
        self.state().receiver_counts.entry(name.clone()).or_default().clone()
    }

    /// Takes the binds in turn, passing over those whose window is full.
    pub(super) fn next_receiver(&self, name: &str) -> Option<Receiver> {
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
