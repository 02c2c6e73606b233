//! The sockets under a user agent.
//!
//! Datagrams are read in batches, and parsed and answered on the caller's thread, as waking another
//! would cost more. With [`Helpers`] and under heavy load, a batch is parsed on a second
//! thread and its answers are sent on a third, in the same order.

mod connection;
mod connections;
mod framing;
mod inbox;
mod locate;
mod meter;
mod outbox;
mod slots;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use socket2::Type;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use self::connections::Connections;
pub use self::framing::{Frame, Framer};
use self::inbox::{Arrival, Inbox};
use self::locate::Locator;
use self::outbox::{Datagram, Outbox};
use super::{Agent, Endpoint, Output, Query, Settings, Source, Ticket, Transport};
use crate::net::tap::{Protocol, Tap, Way};
use crate::util::worker::Worker;

const SOCKET_BUFFER: usize = 4 << 20;
const MAX_LOOKUPS: usize = 4096;
const REPORT_QUEUE: usize = 1024;
/// A backlog that is worked off sooner was only a burst.
const BEHIND_AFTER: Duration = Duration::from_millis(50);
/// Messages read from one source before the others have their turn.
const BATCH: usize = 64;
/// From this many messages on, a batch is worth a change of thread.
const LARGE_BATCH: usize = 8;

/// Whether the sockets have threads of their own. Connections then run on one of them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Helpers {
    None,
    Threads,
}

/// What the tasks of connections and lookups tell the user agent.
enum Report {
    Accepted(TcpStream, Source),
    Message(Arrival),
    Closed(Source),
    SendFailed(Ticket),
    /// With the host that was looked up.
    Located(Ticket, String, Vec<Endpoint>),
}

pub struct Sockets {
    settings: Settings,
    tap: Tap,
    inbox: Inbox,
    outbox: Outbox,
    connections: Connections,
    lookup_slots: Arc<Semaphore>,
    locator: Locator,
    reporter: mpsc::Sender<Report>,
    reports: mpsc::Receiver<Report>,
    crowded_since: Option<Instant>,
    /// One batch from each source at most, and what could not be sent.
    ready: VecDeque<Report>,
    tasks: JoinSet<()>,
    _reader: Option<Worker>,
}

impl Sockets {
    /// Where `settings` asks for port 0, it is given the port that was chosen.
    pub fn bind(settings: &mut Settings, tap: Tap, helpers: Helpers) -> io::Result<Self> {
        let (reporter, reports) = mpsc::channel(REPORT_QUEUE);
        let reader = (helpers == Helpers::Threads).then(|| Worker::start("sip-read")).transpose()?;
        let helper = reader.as_ref().map(|reader| reader.runtime.clone());
        let runtime = helper.clone().unwrap_or_else(Handle::current);
        let (mut receivers, mut senders, mut tasks) = (Vec::new(), Vec::new(), JoinSet::new());
        for (listener, endpoint) in settings.listen.iter_mut().enumerate() {
            let kind = if endpoint.transport.is_reliable() { Type::STREAM } else { Type::DGRAM };
            let socket = crate::net::listen::socket(endpoint.address, kind, None)?;
            // The connections that a listener accepts inherit its mark.
            crate::net::dscp::mark(&socket, settings.dscp)?;
            endpoint.address = socket.local_addr()?.as_socket().unwrap_or(endpoint.address);
            if endpoint.transport.is_reliable() {
                let _in_runtime = runtime.enter();
                let acceptor = TcpListener::from_std(socket.into())?;
                tasks.spawn(accept(acceptor, endpoint.transport, listener, reporter.clone()));
                senders.push(None);
            } else {
                // Linux caps these at net.core.rmem_max and wmem_max; other systems refuse too much.
                let _ =
                    (socket.set_recv_buffer_size(SOCKET_BUFFER), socket.set_send_buffer_size(SOCKET_BUFFER));
                // Sending goes round tokio, which would refuse until it has polled the socket once.
                senders.push(Some(socket.try_clone()?.into()));
                receivers.push((listener, UdpSocket::from_std(socket.into())?));
            }
        }
        Ok(Self {
            settings: settings.clone(),
            inbox: Inbox::new(receivers, tap.clone(), helper),
            outbox: Outbox::new(senders, helpers, reporter.clone())?,
            connections: Connections::new(runtime, reporter.clone()),
            tap,
            lookup_slots: Arc::new(Semaphore::new(MAX_LOOKUPS)),
            locator: Locator::new(&settings.dns_servers),
            reporter,
            reports,
            crowded_since: None,
            ready: VecDeque::new(),
            tasks,
            _reader: reader,
        })
    }

    /// With the same listeners. Open connections keep the certificates that they began with.
    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    pub fn is_behind(&self, now: Instant) -> bool {
        self.inbox.is_behind(now) || self.crowded_since.is_some_and(|since| now - since >= BEHIND_AFTER)
    }

    /// Waits until there is input to [deliver](Self::deliver). Cancelling it loses nothing.
    pub async fn receive(&mut self) {
        std::future::poll_fn(|context| self.poll_receive(context)).await;
    }

    fn poll_receive(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let is_crowded = self.reports.len() > REPORT_QUEUE * 3 / 4;
        self.crowded_since = is_crowded.then(|| self.crowded_since.unwrap_or_else(Instant::now));
        if self.ready.is_empty() {
            while self.ready.len() < BATCH
                && let Poll::Ready(Some(report)) = self.reports.poll_recv(context)
            {
                self.ready.push_back(report);
            }
            self.inbox.poll(context, &self.settings, &mut self.ready);
        }
        if self.ready.is_empty() { Poll::Pending } else { Poll::Ready(()) }
    }

    pub fn has_input(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Hands `agent` one input, whose events must be taken before the next. False if none is ready.
    pub fn deliver<T>(&mut self, now: Instant, agent: &mut Agent<T>) -> bool {
        let Some(report) = self.ready.pop_front() else { return false };
        match report {
            Report::Message(Arrival { source, message, bytes }) => {
                let own = self.settings.listen[source.listener].address;
                bytes
                    .inspect(|bytes| self.tap.observe(Protocol::Sip, Way::Received, own, source.peer, bytes));
                agent.handle_parsed(now, source, message);
            }
            Report::SendFailed(ticket) => agent.handle_send_failure(now, ticket),
            Report::Located(ticket, host, mut found) => {
                found.retain(|endpoint| endpoint.transport != Transport::Tls || self.settings.tls.is_some());
                if self.settings.tls.is_some() {
                    found.iter().for_each(|endpoint| self.connections.name(now, endpoint.address, &host));
                }
                agent.handle_located(now, ticket, &found);
            }
            Report::Accepted(stream, source) => self.connections.add(&self.settings, source, stream),
            Report::Closed(source) => self.connections.forget(source),
        }
        true
    }

    /// Carries out all that `agent` wants done. What finds no room has failed.
    pub fn flush<T>(&mut self, agent: &mut Agent<T>) {
        while let Some(output) = agent.poll_output() {
            let (hop, data, ticket) = match output {
                Output::Send { hop, data, ticket } => (hop, data, ticket),
                Output::Locate { ticket, query } => {
                    self.locate(ticket, query);
                    continue;
                }
            };
            let own = self.settings.listen[hop.listener].address;
            self.tap.observe(Protocol::Sip, Way::Sent, own, hop.connection.unwrap_or(hop.address), &data);
            if hop.transport == Transport::Udp {
                self.outbox.push(Datagram { listener: hop.listener, to: hop.address, data, ticket });
            } else if !self.connections.send(&self.settings, hop, data, ticket) {
                agent.count_lost(u64::from(ticket.is_none()));
                self.ready.extend(ticket.map(Report::SendFailed));
            }
        }
        self.outbox
            .flush(self.inbox.meter.is_heavy, |ticket| self.ready.push_back(Report::SendFailed(ticket)));
        agent.count_lost(self.inbox.take_unread());
    }

    /// Waits until all that was flushed has been written.
    pub async fn drain(&self) {
        while !(self.outbox.is_idle() && self.connections.are_idle()) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    fn locate(&mut self, ticket: Ticket, query: Query) {
        let Ok(slot) = self.lookup_slots.clone().try_acquire_owned() else {
            return self.ready.push_back(Report::SendFailed(ticket));
        };
        let (host, lookup, reporter) =
            (query.host.clone(), self.locator.locate(query), self.reporter.clone());
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn(async move {
            let _ = reporter.send(Report::Located(ticket, host, lookup.await)).await;
            drop(slot);
        });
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

#[cfg(test)]
mod tests;
