//! The state that all SMPP connections and dialogues share: the accounts, the binds and the router.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rusmpp::CommandStatus;
use rusmpp::pdus::DeliverSm;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::account::Account;
use super::router::Router;
use super::submit::SubmitCommand;
use crate::backend::TaskLinks;
use crate::net::tls::Tls;

/// How many receiving binds one ESME may have. The same limit applies separately to its transmitter binds.
const MAX_BINDS: usize = 64;
/// How many dialogues that ESMEs began may run at once.
const MAX_PUSHES: usize = 100_000;
/// How often the router looks for concatenated texts whose parts are overdue.
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// The settings in the `[smpp]` section.
#[derive(Clone, Debug)]
pub struct ListenerSettings {
    pub address: SocketAddr,
    pub tls: Option<Tls>,
    /// The keep-alive interval. ussid sends enquire_link on a bind that has been silent for this long, and
    /// closes the connection if it stays silent for as long again.
    pub enquire_link: Duration,
}

/// A PDU that a dialogue asks a connection to write.
pub enum Outgoing {
    /// A deliver_sm with the subscriber's turn.
    Deliver {
        pdu: Box<DeliverSm>,
        /// The PDU's slot in the bind's window.
        slot: OwnedSemaphorePermit,
        /// Where to report the command_status if the ESME responds with an error.
        error_statuses: mpsc::Sender<CommandStatus>,
        /// Told when the ESME has responded, or has let the time for a response pass on a bind that is still up.
        responded: Option<oneshot::Sender<()>>,
    },
    /// The response to the submit_sm or data_sm that began a push.
    Response(SubmitRequest, CommandStatus),
}

/// A submit_sm or data_sm that awaits its response.
#[derive(Clone, Copy)]
pub struct SubmitRequest {
    pub command: SubmitCommand,
    /// The request's sequence_number, which the response must repeat.
    pub sequence: u32,
}

/// The number of an ESME's binds that can receive deliver_sm. It is atomic so that the signalling thread can
/// read it without a lock.
#[derive(Clone, Default)]
pub struct ReceiverCount(Arc<AtomicUsize>);

/// A guard that counts one bind in a [`ReceiverCount`] until the guard is dropped.
pub struct ReceiverGuard(ReceiverCount);

impl ReceiverCount {
    /// Counts one more bind, for as long as the returned guard lives.
    pub fn increment(self) -> ReceiverGuard {
        self.0.fetch_add(1, Ordering::Relaxed);
        ReceiverGuard(self)
    }

    pub fn is_zero(&self) -> bool {
        self.0.load(Ordering::Relaxed) == 0
    }
}

impl Drop for ReceiverGuard {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// A handle to a receiver or transceiver bind, through which a dialogue sends deliver_sm.
#[derive(Clone)]
pub struct ReceiverBind {
    /// The PDUs for the bind's connection to write. The queue closes when the connection ends.
    pub queue: mpsc::Sender<Outgoing>,
    /// The bind's window. Each deliver_sm holds one permit until its response arrives or times out.
    pub window: Arc<Semaphore>,
}

/// The part of the SMSC's state that is behind its lock.
pub struct SmscState {
    pub listener: ListenerSettings,
    /// The accounts that may bind, each with the name of its back end.
    accounts: Vec<(Arc<str>, Arc<Account>)>,
    /// The queue of every bind, grouped by the back end's name and by whether the bind can receive. The
    /// queues serve only to count the live binds against [`MAX_BINDS`].
    binds: HashMap<(Arc<str>, bool), Vec<mpsc::Sender<Outgoing>>>,
    /// Each back end's binds that can receive, in the order in which new dialogues will use them.
    receivers: HashMap<Arc<str>, Vec<ReceiverBind>>,
    receiver_counts: HashMap<Arc<str>, ReceiverCount>,
    pub router: Router,
}

/// ussid in its role as an SMSC. A server has at most one, which lasts across reloads.
pub struct Smsc {
    /// The address that the listening socket is bound to.
    pub address: SocketAddr,
    /// What the task of a push needs.
    pub links: TaskLinks,
    state: Mutex<SmscState>,
    /// Limits the running pushes to [`MAX_PUSHES`]. Each push holds one permit.
    pub pushes: Arc<Semaphore>,
}

impl Smsc {
    pub(super) fn new(listener: ListenerSettings, address: SocketAddr, links: TaskLinks) -> Self {
        let state = SmscState {
            listener,
            accounts: Vec::new(),
            binds: HashMap::new(),
            receivers: HashMap::new(),
            receiver_counts: HashMap::new(),
            router: Router::new(),
        };
        Self { address, links, state: state.into(), pushes: Semaphore::new(MAX_PUSHES).into() }
    }

    /// Drops the concatenated texts whose parts are overdue, every [`SWEEP_INTERVAL`]. It never returns.
    pub(super) async fn expire_texts(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            self.state().router.handle_timeout(Instant::now());
        }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, SmscState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Replaces the settings. From now on only `accounts` may bind, but existing binds stay open.
    pub(super) fn configure(&self, listener: ListenerSettings, accounts: Vec<(Arc<str>, Arc<Account>)>) {
        let mut state = self.state();
        state.listener = listener;
        state.accounts = accounts;
    }

    /// Returns the first account that satisfies `predicate`, with the name of its back end.
    pub(super) fn find_account(
        &self,
        predicate: impl Fn(&str, &Account) -> bool,
    ) -> Option<(Arc<str>, Arc<Account>)> {
        self.state().accounts.iter().find(|(name, account)| predicate(name, account)).cloned()
    }

    /// Registers a bind of the back end `name`. `receiver` is `None` for a transmitter bind.
    ///
    /// Returns false if the ESME already has [`MAX_BINDS`] binds of that kind. The limit keeps one ESME from
    /// using up the connections that other ESMEs need.
    pub(super) fn add_bind(
        &self,
        name: &Arc<str>,
        queue: &mpsc::Sender<Outgoing>,
        receiver: Option<ReceiverBind>,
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

    /// Returns the back end's count of receiving binds. The same counter is returned after a reload.
    pub(super) fn receiver_count(&self, name: &Arc<str>) -> ReceiverCount {
        self.state().receiver_counts.entry(name.clone()).or_default().clone()
    }

    /// Chooses the bind for a new dialogue. Returns `None` if the back end has no bind that can receive.
    ///
    /// Binds are used in rotation. A bind whose window is full is skipped, unless every window is full.
    pub(super) fn next_receiver(&self, name: &str) -> Option<ReceiverBind> {
        let mut state = self.state();
        let receivers = state.receivers.get_mut(name)?;
        receivers.retain(|receiver| !receiver.queue.is_closed());
        let index =
            receivers.iter().position(|receiver| receiver.window.available_permits() > 0).unwrap_or(0);
        let chosen = receivers.get(index)?.clone();
        receivers.rotate_left(index + 1);
        Some(chosen)
    }
}
