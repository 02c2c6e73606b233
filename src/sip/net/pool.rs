//! Keeps track of the open TCP and TLS connections, opens new connections, and limits their number.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::connection::{Connection, SendQueue, TlsSetup};
use super::report::Report;
use crate::net::limiter::ConnectionLimiter;
use crate::sip::{Hop, Settings, Source, Ticket, Transport};
use crate::util::cache::Cache;
use crate::util::rate::RateLimit;

/// The most connections with trusted peers that may be open at once.
const MAX_TRUSTED: usize = 1024;
/// The most connections from untrusted addresses that may be open at once. Such connections only ever get a
/// 403, and have this separate limit so that they cannot crowd out trusted peers.
const MAX_UNTRUSTED: usize = 32;
/// The most new connections a second that are accepted from all untrusted addresses together.
const UNTRUSTED_PER_SECOND: u32 = 100;

/// All the SIP connections, both accepted and outgoing. Each connection runs as a task of its own.
pub struct ConnectionPool {
    /// The send queue of each connection, by transport and remote address.
    open: HashMap<(Transport, SocketAddr), SendQueue>,
    /// The host name that DNS recently resolved to each address. A TLS server at the address must have that
    /// name in its certificate.
    hosts: Cache<SocketAddr, String>,
    trusted: ConnectionLimiter,
    untrusted: ConnectionLimiter,
    untrusted_rate: RateLimit,
    reporter: mpsc::Sender<Report>,
    /// The runtime on which the connections' tasks run.
    runtime: Handle,
    tasks: JoinSet<()>,
}

impl ConnectionPool {
    pub fn new(runtime: Handle, reporter: mpsc::Sender<Report>) -> Self {
        Self {
            open: HashMap::new(),
            hosts: Cache::new(Duration::from_secs(60)),
            trusted: ConnectionLimiter::new(MAX_TRUSTED),
            untrusted: ConnectionLimiter::new(MAX_UNTRUSTED),
            untrusted_rate: RateLimit::default(),
            reporter,
            runtime,
            tasks: JoinSet::new(),
        }
    }

    /// Records that DNS resolved `host` to `address`, for checking the certificate of a TLS server there.
    pub fn remember_host(&mut self, now: Instant, address: SocketAddr, host: &str) {
        self.hosts.insert(now, address, host.to_owned());
    }

    /// Starts serving an accepted connection, or closes it if a limit is reached.
    pub fn add_accepted(&mut self, settings: &Settings, source: Source, stream: TcpStream) {
        self.start(settings, source, Some(stream));
    }

    /// Removes a connection that has ended. A newer, open connection with the same address is kept.
    pub fn remove_closed(&mut self, Source { transport, peer, .. }: Source) {
        if self.open.get(&(transport, peer)).is_some_and(SendQueue::is_closed) {
            self.open.remove(&(transport, peer));
        }
    }

    /// Queues a message on an open connection for `hop`. If there is none and the peer is trusted, opens a
    /// new connection. Returns false if no connection is available or its queue is full.
    pub fn send(&mut self, settings: &Settings, hop: Hop, data: Arc<[u8]>, ticket: Option<Ticket>) -> bool {
        let open = |peer| self.open.get(&(hop.transport, peer)).filter(|queue| !queue.is_closed());
        if let Some(queue) = hop.connection.and_then(open).or_else(|| open(hop.address)) {
            return queue.push(data, ticket);
        }
        let source = Source { transport: hop.transport, listener: hop.listener, peer: hop.address };
        settings.trusts(hop.address.ip())
            && self.start(settings, source, None).is_some_and(|queue| queue.push(data, ticket))
    }

    /// Returns true if no connection has anything left to write.
    pub fn is_idle(&self) -> bool {
        self.open.values().all(SendQueue::is_empty)
    }

    /// Starts the task of a connection, and returns its send queue. If `stream` is `None`, the task
    /// connects to the peer. Returns `None` if a limit refuses the connection, or the settings lack its
    /// listener or TLS.
    fn start(
        &mut self,
        settings: &Settings,
        source: Source,
        stream: Option<TcpStream>,
    ) -> Option<&SendQueue> {
        let local = settings.listen.get(source.listener)?.address.ip();
        let tls = match source.transport {
            Transport::Tls => Some(TlsSetup {
                config: settings.tls.clone()?,
                host: self.hosts.get(Instant::now(), source.peer),
            }),
            Transport::Udp | Transport::Tcp => None,
        };
        let trusted = settings.trusts(source.peer.ip());
        if !trusted
            && !self.untrusted_rate.admit(Instant::now(), UNTRUSTED_PER_SECOND, Duration::from_secs(1))
        {
            return None;
        }
        let permit = if trusted { &mut self.trusted } else { &mut self.untrusted }.try_acquire()?;
        if stream.is_none() {
            permit.mark_active();
        }
        let (connection, queue) = Connection::new(source, trusted, permit, self.reporter.clone());
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn_on(connection.run(stream, local, settings.dscp, tls), &self.runtime);
        Some(self.open.entry((source.transport, source.peer)).insert_entry(queue).into_mut())
    }
}
