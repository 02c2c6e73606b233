//! The open connections, and the room that there is for them.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::Report;
use super::connection::{Connection, Queue};
use crate::net::limiter::ConnectionLimiter;
use crate::sip::{Hop, Settings, Source, Ticket, Transport};
use crate::util::cache::Cache;
use crate::util::rate::RateLimit;

const MAX_TRUSTED: usize = 1024;
/// Strangers are only ever told 403, and have their own small share so that they crowd nobody out.
const MAX_UNTRUSTED: usize = 32;
/// Connections a second.
const FROM_STRANGERS: u32 = 100;

pub struct Connections {
    open: HashMap<(Transport, SocketAddr), Queue>,
    /// The names under which DNS gave TLS addresses, which their certificates must have.
    hosts: Cache<SocketAddr, String>,
    trusted: ConnectionLimiter,
    untrusted: ConnectionLimiter,
    strangers: RateLimit,
    reporter: mpsc::Sender<Report>,
    runtime: Handle,
    tasks: JoinSet<()>,
}

impl Connections {
    pub fn new(runtime: Handle, reporter: mpsc::Sender<Report>) -> Self {
        Self {
            open: HashMap::new(),
            hosts: Cache::new(Duration::from_secs(60)),
            trusted: ConnectionLimiter::new(MAX_TRUSTED),
            untrusted: ConnectionLimiter::new(MAX_UNTRUSTED),
            strangers: RateLimit::default(),
            reporter,
            runtime,
            tasks: JoinSet::new(),
        }
    }

    pub fn name(&mut self, now: Instant, address: SocketAddr, host: &str) {
        self.hosts.insert(now, address, host.to_owned());
    }

    pub fn add(&mut self, settings: &Settings, source: Source, stream: TcpStream) {
        self.start(settings, source, Some(stream));
    }

    pub fn forget(&mut self, Source { transport, peer, .. }: Source) {
        if self.open.get(&(transport, peer)).is_some_and(Queue::is_closed) {
            self.open.remove(&(transport, peer));
        }
    }

    /// False if there is no connection to be had, or no room in its queue.
    pub fn send(&mut self, settings: &Settings, hop: Hop, data: Arc<[u8]>, ticket: Option<Ticket>) -> bool {
        let open = |peer| self.open.get(&(hop.transport, peer)).filter(|queue| !queue.is_closed());
        if let Some(queue) = hop.connection.and_then(open).or_else(|| open(hop.address)) {
            return queue.push(data, ticket);
        }
        let source = Source { transport: hop.transport, listener: hop.listener, peer: hop.address };
        settings.trusts(hop.address.ip())
            && self.start(settings, source, None).is_some_and(|queue| queue.push(data, ticket))
    }

    pub fn are_idle(&self) -> bool {
        self.open.values().all(Queue::is_empty)
    }

    /// Connects if there is no `stream` yet.
    fn start(&mut self, settings: &Settings, source: Source, stream: Option<TcpStream>) -> Option<&Queue> {
        let local = settings.listen.get(source.listener)?.address.ip();
        let tls = match source.transport {
            Transport::Tls => Some((settings.tls.clone()?, self.hosts.get(Instant::now(), source.peer))),
            _ => None,
        };
        let trusted = settings.trusts(source.peer.ip());
        if !trusted && !self.strangers.admit(Instant::now(), FROM_STRANGERS, Duration::from_secs(1)) {
            return None;
        }
        let permit = if trusted { &mut self.trusted } else { &mut self.untrusted }.enter()?;
        if stream.is_none() {
            permit.refresh();
        }
        let (connection, queue) = Connection::new(source, trusted, permit, self.reporter.clone());
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn_on(connection.run(stream, local, settings.dscp, tls), &self.runtime);
        Some(self.open.entry((source.transport, source.peer)).insert_entry(queue).into_mut())
    }
}
