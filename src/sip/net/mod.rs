//! The SIP transport layer: the UDP, TCP and TLS sockets and the DNS lookups that serve a user agent.
//!
//! The user agent does no I/O, so its owner drives [`Sockets`] in a loop:
//!
//! ```text
//! receive()   waits until a socket, a connection or a lookup has input
//! deliver()   passes one input to the user agent, and is repeated while input remains
//! flush()     sends the user agent's messages and starts its lookups
//! ```
//!
//! Datagrams are read in batches. They are normally parsed and answered on the caller's thread, because
//! waking another thread would cost more than it saves. With [`Threading::Dedicated`] and under heavy load,
//! a second thread parses the batches and a third sends the answers. Messages keep their order either way.

mod connection;
mod framing;
mod load_meter;
mod locate;
mod pool;
mod receive_buffers;
mod report;
mod tuning;
mod udp_receiver;
mod udp_sender;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use socket2::Type;
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

pub use self::framing::{Frame, Framer};
use self::locate::Locator;
use self::pool::ConnectionPool;
use self::report::{ReceivedMessage, Report};
pub use self::tuning::Threading;
use self::tuning::{BEHIND_AFTER, MAX_BATCH};
use self::udp_receiver::UdpReceiver;
use self::udp_sender::{Datagram, UdpSender};
use super::{Agent, Output, Query, Settings, Source, Ticket, Transport};
use crate::net::tap::{PacketDirection, Protocol, Tap};
use crate::util::worker::Worker;

/// The size in bytes to request for each UDP socket's receive buffer and send buffer.
const SOCKET_BUFFER: usize = 4 << 20;
/// The most DNS lookups that may run at once. A request that needs a further lookup fails.
const MAX_LOOKUPS: usize = 4096;
/// The most reports from connections and other tasks that can wait for the user agent.
const REPORT_QUEUE: usize = 1024;

/// All the sockets, connections and DNS lookups of one user agent.
pub struct Sockets {
    settings: Settings,
    tap: Tap,
    udp_receiver: UdpReceiver,
    udp_sender: UdpSender,
    connections: ConnectionPool,
    /// Limits the running DNS lookups to [`MAX_LOOKUPS`].
    lookup_permits: Arc<Semaphore>,
    locator: Locator,
    /// The sending end of `reports`, which is cloned for each task.
    reporter: mpsc::Sender<Report>,
    reports: mpsc::Receiver<Report>,
    /// The time since which `reports` has been more than three quarters full.
    backlog_since: Option<Instant>,
    /// The input that is waiting for [`Self::deliver`]: a batch of reports, a batch of datagrams, and any
    /// send failures from [`Self::flush`].
    ready: VecDeque<Report>,
    /// The tasks that accept connections and run DNS lookups.
    tasks: JoinSet<()>,
    /// Keeps the `sip-read` thread running, if there is one.
    _reader: Option<Worker>,
}

impl Sockets {
    /// Opens a socket for each listener in `settings`. A listener's port 0 is replaced in `settings` with
    /// the port that the system chose.
    pub fn bind(settings: &mut Settings, tap: Tap, threading: Threading) -> io::Result<Self> {
        let (reporter, reports) = mpsc::channel(REPORT_QUEUE);
        let reader = (threading == Threading::Dedicated).then(|| Worker::start("sip-read")).transpose()?;
        let reader_runtime = reader.as_ref().map(|reader| reader.runtime.clone());
        let runtime = reader_runtime.clone().unwrap_or_else(Handle::current);
        let mut receivers = Vec::new();
        let mut senders = Vec::new();
        let mut tasks = JoinSet::new();
        for (listener, endpoint) in settings.listen.iter_mut().enumerate() {
            let kind = if endpoint.transport.is_reliable() { Type::STREAM } else { Type::DGRAM };
            let socket = crate::net::listen::socket(endpoint.address, kind, None)?;
            // Accepted connections inherit the DSCP mark of their listener.
            crate::net::dscp::mark(&socket, settings.dscp)?;
            endpoint.address = socket.local_addr()?.as_socket().unwrap_or(endpoint.address);
            if endpoint.transport.is_reliable() {
                let _in_runtime = runtime.enter();
                let acceptor = TcpListener::from_std(socket.into())?;
                tasks.spawn(accept(acceptor, endpoint.transport, listener, reporter.clone()));
                senders.push(None);
            } else {
                // Errors are ignored. Linux caps these sizes at net.core.rmem_max and wmem_max, but other
                // systems refuse a size that is too large.
                let _ = socket.set_recv_buffer_size(SOCKET_BUFFER);
                let _ = socket.set_send_buffer_size(SOCKET_BUFFER);
                // Sending uses a plain copy of the socket, because tokio refuses to send until it has
                // polled the socket once.
                senders.push(Some(socket.try_clone()?.into()));
                receivers.push((listener, UdpSocket::from_std(socket.into())?));
            }
        }
        Ok(Self {
            settings: settings.clone(),
            udp_receiver: UdpReceiver::new(receivers, tap.clone(), reader_runtime),
            udp_sender: UdpSender::new(senders, threading, reporter.clone())?,
            connections: ConnectionPool::new(runtime, reporter.clone()),
            tap,
            lookup_permits: Arc::new(Semaphore::new(MAX_LOOKUPS)),
            locator: Locator::new(&settings.dns_servers),
            reporter,
            reports,
            backlog_since: None,
            ready: VecDeque::new(),
            tasks,
            _reader: reader,
        })
    }

    /// Applies new settings, which must have the same listeners. Open connections keep the certificates
    /// that they were opened with.
    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    /// Returns true if input has been arriving faster than it is handled for at least [`BEHIND_AFTER`],
    /// either on a UDP socket or from the connections.
    pub fn is_behind(&self, now: Instant) -> bool {
        self.udp_receiver.is_behind(now)
            || self.backlog_since.is_some_and(|since| now - since >= BEHIND_AFTER)
    }

    /// Waits until there is input to [deliver](Self::deliver). This method is cancel safe.
    pub async fn receive(&mut self) {
        std::future::poll_fn(|context| self.poll_receive(context)).await;
    }

    fn poll_receive(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let has_backlog = self.reports.len() > REPORT_QUEUE * 3 / 4;
        self.backlog_since = has_backlog.then(|| self.backlog_since.unwrap_or_else(Instant::now));
        if self.ready.is_empty() {
            while self.ready.len() < MAX_BATCH
                && let Poll::Ready(Some(report)) = self.reports.poll_recv(context)
            {
                self.ready.push_back(report);
            }
            self.udp_receiver.poll(context, &self.settings, &mut self.ready);
        }
        if self.ready.is_empty() { Poll::Pending } else { Poll::Ready(()) }
    }

    /// Returns true if [`Self::deliver`] has input left to process.
    pub fn has_input(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Processes one input, passing it to `agent` where it concerns the agent. Returns false if no input
    /// was ready. The caller must take the agent's events before it calls this method again.
    pub fn deliver<T>(&mut self, now: Instant, agent: &mut Agent<T>) -> bool {
        let Some(report) = self.ready.pop_front() else { return false };
        match report {
            Report::Message(ReceivedMessage { source, message, bytes }) => {
                let local = self.settings.listen[source.listener].address;
                if let Some(bytes) = bytes {
                    self.tap.observe(Protocol::Sip, PacketDirection::Received, local, source.peer, &bytes);
                }
                agent.handle_parsed(now, source, message);
            }
            Report::SendFailed(ticket) => agent.handle_send_failure(now, ticket),
            Report::Located { ticket, host, mut endpoints } => {
                endpoints
                    .retain(|endpoint| endpoint.transport != Transport::Tls || self.settings.tls.is_some());
                if self.settings.tls.is_some() {
                    for endpoint in &endpoints {
                        self.connections.remember_host(now, endpoint.address, &host);
                    }
                }
                agent.handle_located(now, ticket, &endpoints);
            }
            Report::Accepted(stream, source) => self.connections.add_accepted(&self.settings, source, stream),
            Report::Closed(source) => self.connections.remove_closed(source),
        }
        true
    }

    /// Sends all the messages that `agent` has queued, and starts the DNS lookups that it asks for. This
    /// never waits for the network: a message that does not fit in its connection's queue counts as a
    /// failed send.
    pub fn flush<T>(&mut self, agent: &mut Agent<T>) {
        while let Some(output) = agent.poll_output() {
            let (hop, data, ticket) = match output {
                Output::Send { hop, data, ticket } => (hop, data, ticket),
                Output::Locate { ticket, query } => {
                    self.locate(ticket, query);
                    continue;
                }
            };
            let local = self.settings.listen[hop.listener].address;
            self.tap.observe(
                Protocol::Sip,
                PacketDirection::Sent,
                local,
                hop.connection.unwrap_or(hop.address),
                &data,
            );
            if hop.transport == Transport::Udp {
                self.udp_sender.push(Datagram { listener: hop.listener, to: hop.address, data, ticket });
            } else if !self.connections.send(&self.settings, hop, data, ticket) {
                agent.count_socket_drops(u64::from(ticket.is_none()));
                self.ready.extend(ticket.map(Report::SendFailed));
            }
        }
        self.udp_sender.flush(self.udp_receiver.meter.is_heavy, |ticket| {
            self.ready.push_back(Report::SendFailed(ticket))
        });
        agent.count_socket_drops(self.udp_receiver.take_dropped());
    }

    /// Waits until every flushed message has been written to its socket.
    pub async fn drain(&self) {
        while !(self.udp_sender.is_idle() && self.connections.is_idle()) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// Starts a DNS lookup, whose result arrives as [`Report::Located`]. Reports a send failure if too many
    /// lookups are running.
    fn locate(&mut self, ticket: Ticket, query: Query) {
        let Ok(permit) = self.lookup_permits.clone().try_acquire_owned() else {
            return self.ready.push_back(Report::SendFailed(ticket));
        };
        let host = query.host.clone();
        let lookup = self.locator.locate(query);
        let reporter = self.reporter.clone();
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn(async move {
            let _ = reporter.send(Report::Located { ticket, host, endpoints: lookup.await }).await;
            drop(permit);
        });
    }
}

/// Accepts connections on a TCP or TLS listener forever, and reports each. `listener` is the listener's
/// index in the settings.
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
                // The process has most likely run out of file descriptors, so retrying at once would be a
                // busy loop.
                tracing::warn!(%error, "cannot accept a SIP connection");
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

#[cfg(test)]
mod tests;
