//! Runs one SIP connection over TCP or TLS, whether it was accepted or is outgoing.
//!
//! The connection's task reports each received message, writes the messages in its [`SendQueue`], and
//! closes the connection if the peer is too slow or stays idle.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

use super::framing::{Frame, Framer};
use super::report::{ReceivedMessage, Report};
use crate::net::dscp::{self, Dscp};
use crate::net::limiter::Permit;
use crate::net::tls::Tls;
use crate::sip::{Message, Source, Ticket};

/// The most messages that may wait in one connection's send queue.
const MAX_QUEUED_MESSAGES: usize = 4096;
/// The most bytes that may wait in one connection's send queue.
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// The time allowed for opening a TCP connection. It is short, so that there is still time to fall back to
/// UDP when a firewall drops TCP.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The time allowed for a TLS handshake, for receiving the rest of a message once it has begun, and for
/// writing a message. An untrusted peer also has only this long to send its request.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a trusted peer may send nothing before its connection is closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// How long a connection stays open after the last read, so that the response can still be written.
const LINGER: Duration = Duration::from_millis(500);

/// A message in a connection's send queue.
struct QueuedMessage {
    data: Arc<[u8]>,
    ticket: Option<Ticket>,
    /// The message's share of [`MAX_QUEUED_BYTES`], which is released when the message is dropped.
    _reservation: OwnedSemaphorePermit,
}

/// A handle to the bounded queue of messages that a connection has yet to write.
#[derive(Clone)]
pub struct SendQueue {
    messages: mpsc::Sender<QueuedMessage>,
    /// Holds one permit for each byte that the queue can still take.
    bytes: Arc<Semaphore>,
}

impl SendQueue {
    /// Queues a message. Returns false if the queue is full or the connection has ended.
    pub fn push(&self, data: Arc<[u8]>, ticket: Option<Ticket>) -> bool {
        let reservation =
            self.bytes.clone().try_acquire_many_owned(data.len().try_into().unwrap_or(u32::MAX));
        reservation.is_ok_and(|_reservation| {
            self.messages.try_send(QueuedMessage { data, ticket, _reservation }).is_ok()
        })
    }

    /// Returns true if every queued message has been written, or the connection has ended.
    pub fn is_empty(&self) -> bool {
        self.is_closed() || self.bytes.available_permits() == MAX_QUEUED_BYTES
    }

    pub fn is_closed(&self) -> bool {
        self.messages.is_closed()
    }
}

/// What a connection needs for its TLS handshake.
pub struct TlsSetup {
    pub config: Tls,
    /// The name that the server's certificate must contain on an outgoing connection. If it is `None`, the
    /// certificate must contain the server's IP address.
    pub host: Option<String>,
}

/// The state of one connection's task.
pub struct Connection {
    reader: Reader,
    /// The receiving end of the connection's [`SendQueue`].
    queue: mpsc::Receiver<QueuedMessage>,
}

/// The half of a connection that receives and reports messages.
struct Reader {
    source: Source,
    trusted: bool,
    permit: Arc<Permit>,
    reporter: mpsc::Sender<Report>,
    /// The connection's own send queue, through which keep-alive pings are answered.
    pongs: SendQueue,
}

impl Connection {
    /// Creates a connection that is not yet running, and the queue through which to send on it.
    pub fn new(
        source: Source,
        trusted: bool,
        permit: Arc<Permit>,
        reporter: mpsc::Sender<Report>,
    ) -> (Self, SendQueue) {
        let (messages, queue) = mpsc::channel(MAX_QUEUED_MESSAGES);
        let send_queue = SendQueue { messages, bytes: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)) };
        let reader = Reader { source, trusted, permit, reporter, pongs: send_queue.clone() };
        (Self { reader, queue }, send_queue)
    }

    /// Serves the connection until it ends, then reports each unsent request as failed and the connection
    /// as closed. If `stream` is `None`, first connects to the peer from the address `local`.
    pub async fn run(
        mut self,
        stream: Option<TcpStream>,
        local: IpAddr,
        dscp: Option<Dscp>,
        tls: Option<TlsSetup>,
    ) {
        let peer = self.reader.source.peer;
        let is_accepted = stream.is_some();
        let permit = self.reader.permit.clone();
        let served = async {
            let stream = match stream {
                Some(stream) => stream,
                None => timeout(CONNECT_TIMEOUT, connect(local, peer, dscp)).await??,
            };
            stream.set_nodelay(true)?;
            let Some(TlsSetup { config, host }) = tls else { return self.serve(stream).await };
            let handshake = async {
                if is_accepted {
                    config.accept(stream).await
                } else {
                    config.connect(stream, host, peer.ip()).await
                }
            };
            // Only a trusted peer's failures are logged as warnings, so that other hosts cannot flood the
            // log.
            let secured = timeout(TRANSFER_TIMEOUT, handshake).await?.inspect_err(|error| {
                if self.reader.trusted {
                    tracing::warn!(%peer, %error, "the TLS handshake failed");
                }
            })?;
            self.serve(secured).await
        };
        let ended = tokio::select! {
            ended = served => ended,
            () = permit.evicted() => Err(io::Error::other("its place is needed")),
        };
        if let Err(error) = ended {
            tracing::debug!(%peer, %error, "SIP connection ended");
        }
        self.queue.close();
        while let Some(QueuedMessage { ticket, .. }) = self.queue.recv().await {
            report_failure(&self.reader.reporter, ticket).await;
        }
        let _ = self.reader.reporter.send(Report::Closed(self.reader.source)).await;
    }

    /// Reads and writes concurrently on an established stream, until either direction ends.
    pub(super) async fn serve(&mut self, stream: impl AsyncRead + AsyncWrite) -> io::Result<()> {
        let (reader, writer) = tokio::io::split(stream);
        tokio::select! {
            ended = self.reader.read(reader) => ended,
            ended = write(writer, &mut self.queue, &self.reader.reporter) => ended,
        }
    }
}

/// Reports that a message could not be sent, if the message has a ticket.
async fn report_failure(reporter: &mpsc::Sender<Report>, ticket: Option<Ticket>) {
    if let Some(ticket) = ticket {
        let _ = reporter.send(Report::SendFailed(ticket)).await;
    }
}

/// Opens a TCP connection to `peer`. It is bound to `local`, the listener's IP address, because that is the
/// address which the peer trusts.
async fn connect(local: IpAddr, peer: SocketAddr, dscp: Option<Dscp>) -> io::Result<TcpStream> {
    let socket = if local.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(SocketAddr::new(local, 0))?;
    dscp::mark(&socket, dscp)?;
    socket.connect(peer).await
}

impl Reader {
    /// Reports messages and answers pings until the peer closes the connection, a timeout expires or
    /// framing is lost.
    async fn read(&self, mut reader: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut framer = Framer::default();
        let mut deadline = Instant::now() + if self.trusted { IDLE_TIMEOUT } else { TRANSFER_TIMEOUT };
        loop {
            let mut is_new_message = framer.is_empty();
            if timeout_at(deadline, reader.read_buf(framer.buffer_mut())).await?? == 0 {
                tokio::time::sleep(LINGER).await;
                return Ok(());
            }
            while let Some(frame) = framer.next_frame() {
                is_new_message = true;
                match frame {
                    Frame::Ping => drop(self.pongs.push(b"\r\n"[..].into(), None)),
                    Frame::Message(data) if self.trusted => self.report(data).await,
                    // An untrusted peer is disconnected after one message, so that it cannot fill the
                    // report queue that all connections share.
                    Frame::Message(data) | Frame::FramingLost(data) => {
                        self.report(data).await;
                        // Discard further input. Closing with unread bytes would reset the connection, and
                        // the peer would lose the response.
                        let _ = timeout(LINGER, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await;
                        tokio::time::sleep(LINGER).await;
                        return Err(io::Error::other("framing is lost, or the peer is not trusted"));
                    }
                }
            }
            if self.trusted && is_new_message {
                deadline = Instant::now() + if framer.is_empty() { IDLE_TIMEOUT } else { TRANSFER_TIMEOUT };
            }
        }
    }

    /// Parses a received message and reports it to the user agent.
    async fn report(&self, data: Vec<u8>) {
        self.permit.mark_active();
        let received =
            ReceivedMessage { source: self.source, message: Message::parse(&data), bytes: Some(data) };
        let _ = self.reporter.send(Report::Message(received)).await;
    }
}

/// Writes queued messages in order, until a write fails or times out.
async fn write(
    mut writer: impl AsyncWrite + Unpin,
    queue: &mut mpsc::Receiver<QueuedMessage>,
    reporter: &mpsc::Sender<Report>,
) -> io::Result<()> {
    while let Some(QueuedMessage { data, ticket, _reservation }) = queue.recv().await {
        let written = async {
            writer.write_all(&data).await?;
            writer.flush().await
        };
        if let Err(error) =
            timeout(TRANSFER_TIMEOUT, written).await.unwrap_or_else(|elapsed| Err(elapsed.into()))
        {
            report_failure(reporter, ticket).await;
            return Err(error);
        }
    }
    Ok(())
}
