//! One SIP connection, accepted or of our own making.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

use super::Report;
use super::framing::{Frame, Framer};
use super::inbox::Arrival;
use crate::net::dscp::{self, Dscp};
use crate::net::limiter::Permit;
use crate::net::tls::Tls;
use crate::sip::{Message, Source, Ticket};

/// Messages, and bytes.
const SEND_QUEUE: (usize, usize) = (4096, 4 << 20);
/// Short, because a firewall that drops TCP must still leave time to fall back to UDP.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// For a message to arrive whole once it has begun, and for a write to be taken.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// After the peer's last byte, for our answer to be written before we close.
const LINGER: Duration = Duration::from_millis(500);

struct Queued {
    data: Arc<[u8]>,
    ticket: Option<Ticket>,
    _room: OwnedSemaphorePermit,
}

/// What a connection has yet to write.
#[derive(Clone)]
pub struct Queue {
    messages: mpsc::Sender<Queued>,
    bytes: Arc<Semaphore>,
}

impl Queue {
    /// False if there is no room.
    pub fn push(&self, data: Arc<[u8]>, ticket: Option<Ticket>) -> bool {
        let room = self.bytes.clone().try_acquire_many_owned(data.len().try_into().unwrap_or(u32::MAX));
        room.is_ok_and(|_room| self.messages.try_send(Queued { data, ticket, _room }).is_ok())
    }

    pub fn is_empty(&self) -> bool {
        self.is_closed() || self.bytes.available_permits() == SEND_QUEUE.1
    }

    pub fn is_closed(&self) -> bool {
        self.messages.is_closed()
    }
}

pub struct Connection {
    reading: Reading,
    queue: mpsc::Receiver<Queued>,
}

struct Reading {
    source: Source,
    trusted: bool,
    permit: Arc<Permit>,
    reporter: mpsc::Sender<Report>,
    pongs: Queue,
}

impl Connection {
    pub fn new(
        source: Source,
        trusted: bool,
        permit: Arc<Permit>,
        reporter: mpsc::Sender<Report>,
    ) -> (Self, Queue) {
        let (messages, queue) = mpsc::channel(SEND_QUEUE.0);
        let pongs = Queue { messages, bytes: Arc::new(Semaphore::new(SEND_QUEUE.1)) };
        (Self { reading: Reading { source, trusted, permit, reporter, pongs: pongs.clone() }, queue }, pongs)
    }

    /// Connects if there is no `stream`. `tls` has the host that the peer's certificate must name.
    pub async fn run(
        mut self,
        stream: Option<TcpStream>,
        local: IpAddr,
        dscp: Option<Dscp>,
        tls: Option<(Tls, Option<String>)>,
    ) {
        let (peer, is_accepted, permit) =
            (self.reading.source.peer, stream.is_some(), self.reading.permit.clone());
        let served = async {
            let stream = match stream {
                Some(stream) => stream,
                None => timeout(CONNECT_TIMEOUT, connect(local, peer, dscp)).await??,
            };
            stream.set_nodelay(true)?;
            let Some((tls, host)) = tls else { return self.serve(stream).await };
            let handshake = async {
                if is_accepted {
                    tls.accept(stream).await
                } else {
                    tls.connect(stream, host, peer.ip()).await
                }
            };
            // Only a trusted peer's failures are worth a line each.
            let secured = timeout(TRANSFER_TIMEOUT, handshake).await?.inspect_err(|error| {
                if self.reading.trusted {
                    tracing::warn!(%peer, %error, "the TLS handshake failed");
                }
            })?;
            self.serve(secured).await
        };
        let ended = tokio::select! {
            ended = served => ended,
            () = permit.displaced() => Err(io::Error::other("its place is needed")),
        };
        if let Err(error) = ended {
            tracing::debug!(%peer, %error, "SIP connection ended");
        }
        self.queue.close();
        while let Some(Queued { ticket, .. }) = self.queue.recv().await {
            report_failure(&self.reading.reporter, ticket).await;
        }
        let _ = self.reading.reporter.send(Report::Closed(self.reading.source)).await;
    }

    pub(super) async fn serve(&mut self, stream: impl AsyncRead + AsyncWrite) -> io::Result<()> {
        let (reader, writer) = tokio::io::split(stream);
        tokio::select! {
            ended = self.reading.read(reader) => ended,
            ended = write(writer, &mut self.queue, &self.reading.reporter) => ended,
        }
    }
}

async fn report_failure(reporter: &mpsc::Sender<Report>, ticket: Option<Ticket>) {
    if let Some(ticket) = ticket {
        let _ = reporter.send(Report::SendFailed(ticket)).await;
    }
}

/// From the listener's address, which is the one that the peer trusts.
async fn connect(local: IpAddr, peer: SocketAddr, dscp: Option<Dscp>) -> io::Result<TcpStream> {
    let socket = if local.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(SocketAddr::new(local, 0))?;
    dscp::mark(&socket, dscp)?;
    socket.connect(peer).await
}

impl Reading {
    async fn read(&self, mut reader: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut framer = Framer::default();
        let mut deadline = Instant::now() + if self.trusted { IDLE_TIMEOUT } else { TRANSFER_TIMEOUT };
        loop {
            let mut is_new_message = framer.is_empty();
            if timeout_at(deadline, reader.read_buf(framer.space())).await?? == 0 {
                tokio::time::sleep(LINGER).await;
                return Ok(());
            }
            while let Some(frame) = framer.next_frame() {
                is_new_message = true;
                match frame {
                    Frame::Ping => drop(self.pongs.push(b"\r\n"[..].into(), None)),
                    Frame::Message(data) if self.trusted => self.report(data).await,
                    // A stranger gets one refusal, and so cannot fill the queue that all connections share.
                    Frame::Message(data) | Frame::Last(data) => {
                        self.report(data).await;
                        // Closing with unread bytes would reset the connection, and lose our answer.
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

    async fn report(&self, data: Vec<u8>) {
        self.permit.refresh();
        let arrival = Arrival { source: self.source, message: Message::parse(&data), bytes: Some(data) };
        let _ = self.reporter.send(Report::Message(arrival)).await;
    }
}

async fn write(
    mut writer: impl AsyncWrite + Unpin,
    queue: &mut mpsc::Receiver<Queued>,
    reporter: &mpsc::Sender<Report>,
) -> io::Result<()> {
    while let Some(Queued { data, ticket, _room }) = queue.recv().await {
        let written = async {
            writer.write_all(&data).await?;
            writer.flush().await
        };
        if let Err(error) = timeout(TRANSFER_TIMEOUT, written).await.unwrap_or_else(|late| Err(late.into())) {
            report_failure(reporter, ticket).await;
            return Err(error);
        }
    }
    Ok(())
}
