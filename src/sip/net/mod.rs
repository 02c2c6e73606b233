//! The sockets under a user agent. Datagrams are read and written in the caller's own task.

mod connection;
mod framing;
mod locate;

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use socket2::{Socket, Type};
use tokio::io::ReadBuf;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use self::connection::{Connection, Queued};
pub use self::framing::{Frame, Framer};
use self::locate::Locator;
use super::{Agent, Endpoint, Hop, Output, Query, Settings, Source, Ticket, Transport};
use crate::cache::Cache;
use crate::tap::{Protocol, Tap, Way};

const SOCKET_BUFFER: usize = 4 << 20;
const MAX_CONNECTIONS: usize = 1024;
/// Strangers are only ever told 403, and have their own small share so that they crowd nobody out.
const MAX_UNTRUSTED_CONNECTIONS: usize = 32;
const MAX_LOOKUPS: usize = 4096;
const REPORT_QUEUE: usize = 1024;
/// We are behind once a socket has given this many datagrams, for this long, without running dry.
const BACKLOG: (usize, Duration) = (512, Duration::from_millis(50));

/// What the tasks of connections and lookups tell the user agent.
enum Report {
    Accepted(TcpStream, Source),
    Message(Source, Vec<u8>),
    Closed(Source),
    SendFailed(Ticket),
    /// With the host that was looked up.
    Located(Ticket, String, Vec<Endpoint>),
}

pub struct Sockets {
    settings: Settings,
    tap: Tap,
    /// By listener; `None` where the listener is not UDP.
    datagram: Vec<Option<(UdpSocket, Socket)>>,
    buffer: Box<[u8]>,
    /// Sources take turns at being asked first, so that a flood on one starves none.
    turn: usize,
    /// By listener: how many datagrams it has given since it last ran dry, and since when.
    backlogs: Vec<Option<(usize, Instant)>>,
    connections: HashMap<(Transport, SocketAddr), mpsc::Sender<Queued>>,
    /// The names under which DNS gave TLS addresses, which their certificates must have.
    hosts: Cache<SocketAddr, String>,
    trusted_slots: Arc<Semaphore>,
    untrusted_slots: Arc<Semaphore>,
    lookup_slots: Arc<Semaphore>,
    locator: Locator,
    reporter: mpsc::Sender<Report>,
    reports: mpsc::Receiver<Report>,
    failed: VecDeque<Ticket>,
    tasks: JoinSet<()>,
}

impl Sockets {
    /// Where `settings` asks for port 0, it is given the port that was chosen.
    pub fn bind(settings: &mut Settings, tap: Tap) -> io::Result<Self> {
        let (reporter, reports) = mpsc::channel(REPORT_QUEUE);
        let (mut datagram, mut tasks) = (Vec::new(), JoinSet::new());
        for (listener, endpoint) in settings.listen.iter_mut().enumerate() {
            let kind = if endpoint.transport.is_reliable() { Type::STREAM } else { Type::DGRAM };
            let socket = crate::listen::socket(endpoint.address, kind, None)?;
            endpoint.address = socket.local_addr()?.as_socket().unwrap_or(endpoint.address);
            if endpoint.transport.is_reliable() {
                let acceptor = TcpListener::from_std(socket.into())?;
                tasks.spawn(accept(acceptor, endpoint.transport, listener, reporter.clone()));
                datagram.push(None);
            } else {
                // Linux caps these at net.core.rmem_max and wmem_max; other systems refuse too much.
                let _ =
                    (socket.set_recv_buffer_size(SOCKET_BUFFER), socket.set_send_buffer_size(SOCKET_BUFFER));
                // Sending goes round tokio, which would refuse until it has polled the socket once.
                let sender = socket.try_clone()?;
                datagram.push(Some((UdpSocket::from_std(socket.into())?, sender)));
            }
        }
        Ok(Self {
            settings: settings.clone(),
            tap,
            datagram,
            buffer: vec![0; usize::from(u16::MAX)].into(),
            turn: 0,
            backlogs: vec![None; settings.listen.len()],
            connections: HashMap::new(),
            hosts: Cache::new(Duration::from_secs(60)),
            trusted_slots: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            untrusted_slots: Arc::new(Semaphore::new(MAX_UNTRUSTED_CONNECTIONS)),
            lookup_slots: Arc::new(Semaphore::new(MAX_LOOKUPS)),
            locator: Locator::new(&settings.dns_servers),
            reporter,
            reports,
            failed: VecDeque::new(),
            tasks,
        })
    }

    /// With the same listeners. Open connections keep the certificates that they began with.
    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    pub fn is_behind(&self, now: Instant) -> bool {
        let is_long = |(count, since): &(usize, Instant)| *count >= BACKLOG.0 && now - *since >= BACKLOG.1;
        self.backlogs.iter().flatten().any(is_long) || self.reports.len() > REPORT_QUEUE * 3 / 4
    }

    /// Waits for one input and hands it to `agent`. Cancelling it loses nothing.
    pub async fn feed<T>(&mut self, agent: &mut Agent<T>) {
        std::future::poll_fn(|context| self.poll_feed(context, agent)).await;
    }

    fn poll_feed<T>(&mut self, context: &mut Context<'_>, agent: &mut Agent<T>) -> Poll<()> {
        if let Some(ticket) = self.failed.pop_front() {
            agent.handle_send_failure(Instant::now(), ticket);
            return Poll::Ready(());
        }
        for _ in 0..=self.datagram.len() {
            self.turn = (self.turn + 1) % (self.datagram.len() + 1);
            match self.datagram.get(self.turn) {
                Some(Some((socket, _))) => {
                    let mut buffer = ReadBuf::new(&mut self.buffer);
                    // Tokio also says "pending" to make a busy task yield.
                    let is_asked = tokio::task::coop::has_budget_remaining();
                    let Poll::Ready(received) = socket.poll_recv_from(context, &mut buffer) else {
                        self.backlogs[self.turn].take_if(|_| is_asked);
                        continue;
                    };
                    self.backlogs[self.turn].get_or_insert_with(|| (0, Instant::now())).0 += 1;
                    if let Ok(peer) = received {
                        let source = Source { transport: Transport::Udp, listener: self.turn, peer };
                        let length = buffer.filled().len();
                        self.deliver(agent, source, &self.buffer[..length]);
                    }
                }
                Some(None) => continue,
                None => {
                    let Poll::Ready(Some(report)) = self.reports.poll_recv(context) else { continue };
                    self.apply(report, agent);
                }
            }
            return Poll::Ready(());
        }
        Poll::Pending
    }

    fn deliver<T>(&self, agent: &mut Agent<T>, source: Source, data: &[u8]) {
        self.tap.observe(
            Protocol::Sip,
            Way::Received,
            self.settings.listen[source.listener].address,
            source.peer,
            data,
        );
        agent.handle_message(Instant::now(), source, data);
    }

    fn apply<T>(&mut self, report: Report, agent: &mut Agent<T>) {
        match report {
            Report::Message(source, data) => self.deliver(agent, source, &data),
            Report::SendFailed(ticket) => agent.handle_send_failure(Instant::now(), ticket),
            Report::Located(ticket, host, mut found) => {
                found.retain(|endpoint| endpoint.transport != Transport::Tls || self.settings.tls.is_some());
                if self.settings.tls.is_some() {
                    found.iter().for_each(|endpoint| {
                        self.hosts.insert(Instant::now(), endpoint.address, host.clone())
                    });
                }
                agent.handle_located(Instant::now(), ticket, &found);
            }
            Report::Accepted(stream, source) => drop(self.add_connection(source, Some(stream))),
            Report::Closed(Source { transport, peer, .. }) => {
                if self.connections.get(&(transport, peer)).is_some_and(mpsc::Sender::is_closed) {
                    self.connections.remove(&(transport, peer));
                }
            }
        }
    }

    /// Carries out all that `agent` wants done. Never waits: what finds no room has failed.
    pub fn flush<T>(&mut self, agent: &mut Agent<T>) {
        while let Some(output) = agent.poll_output() {
            match output {
                Output::Send { hop, data, ticket } => {
                    let own = self.settings.listen[hop.listener].address;
                    self.tap.observe(
                        Protocol::Sip,
                        Way::Sent,
                        own,
                        hop.connection.unwrap_or(hop.address),
                        &data,
                    );
                    if !self.send(hop, Queued { data, ticket }) {
                        self.failed.extend(ticket);
                    }
                }
                Output::Locate { ticket, query } => self.locate(ticket, query),
            }
        }
    }

    /// Waits until every connection has taken what was queued for it.
    pub async fn drain(&self) {
        for queue in self.connections.values() {
            let _ = queue.reserve_many(queue.max_capacity()).await;
        }
    }

    fn send(&mut self, hop: Hop, queued: Queued) -> bool {
        if let (Transport::Udp, Some(Some((_, socket)))) = (hop.transport, self.datagram.get(hop.listener)) {
            // A full buffer is loss like any other, and the transaction resends.
            let sent = socket.send_to(&queued.data, &hop.address.into());
            return sent.map_or_else(|error| error.kind() == io::ErrorKind::WouldBlock, |_| true);
        }
        let open = |peer: SocketAddr| {
            self.connections.get(&(hop.transport, peer)).filter(|queue| !queue.is_closed())
        };
        if let Some(queue) = hop.connection.and_then(open).or_else(|| open(hop.address)) {
            return queue.try_send(queued).is_ok();
        }
        let source = Source { transport: hop.transport, listener: hop.listener, peer: hop.address };
        self.settings.trusts(hop.address.ip())
            && self.add_connection(source, None).is_some_and(|queue| queue.try_send(queued).is_ok())
    }

    /// Connects if there is no `stream` yet.
    fn add_connection(&mut self, source: Source, stream: Option<TcpStream>) -> Option<mpsc::Sender<Queued>> {
        let trusted = self.settings.trusts(source.peer.ip());
        let slots = if trusted { &self.trusted_slots } else { &self.untrusted_slots };
        let slot = slots.clone().try_acquire_owned().ok()?;
        let (connection, queue) = Connection::new(source, trusted, self.reporter.clone());
        let local = self.settings.listen.get(source.listener)?.address.ip();
        let tls = match source.transport {
            Transport::Tls => Some((self.settings.tls.clone()?, self.hosts.get(Instant::now(), source.peer))),
            _ => None,
        };
        self.spawn(async move {
            connection.run(stream, local, tls).await;
            drop(slot);
        });
        self.connections.insert((source.transport, source.peer), queue.clone());
        Some(queue)
    }

    fn locate(&mut self, ticket: Ticket, query: Query) {
        let Ok(slot) = self.lookup_slots.clone().try_acquire_owned() else {
            return self.failed.push_back(ticket);
        };
        let (host, lookup, reporter) =
            (query.host.clone(), self.locator.locate(query), self.reporter.clone());
        self.spawn(async move {
            let _ = reporter.send(Report::Located(ticket, host, lookup.await)).await;
            drop(slot);
        });
    }

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn(task);
    }
}

async fn accept(
    acceptor: TcpListener,
    transport: Transport,
    listener: usize,
    reporter: mpsc::Sender<Report>,
) {
    loop {
        match acceptor.accept().await {
            Ok((stream, peer)) => {
                drop(reporter.send(Report::Accepted(stream, Source { transport, listener, peer })).await)
            }
            Err(error) => {
                // Most likely out of file descriptors, and trying again at once would spin.
                tracing::warn!(%error, "cannot accept a SIP connection");
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }
}
