//! One SIP connection, accepted or of our own making.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};

use super::Report;
use super::framing::{Frame, Framer};
use crate::sip::{Source, Ticket};
use crate::tls::Tls;

const SEND_QUEUE: usize = 4096;
/// Short, because a firewall that drops TCP must still leave time to fall back to UDP.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// For a message to arrive whole once it has begun, and for a write to be taken.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// After the peer's last byte, for our answer to be written before we close.
const LINGER: Duration = Duration::from_millis(500);

pub struct Queued {
    pub data: Arc<[u8]>,
    pub ticket: Option<Ticket>,
}

pub struct Connection {
    source: Source,
    trusted: bool,
    reporter: mpsc::Sender<Report>,
    queue: mpsc::Receiver<Queued>,
    pong: mpsc::WeakSender<Queued>,
}

impl Connection {
    pub fn new(
        source: Source,
        trusted: bool,
        reporter: mpsc::Sender<Report>,
    ) -> (Self, mpsc::Sender<Queued>) {
        let (sender, queue) = mpsc::channel(if trusted { SEND_QUEUE } else { 8 });
        (Self { source, trusted, reporter, queue, pong: sender.downgrade() }, sender)
    }

    /// Connects if there is no `stream`. `tls` has the host that the peer's certificate must name.
    pub async fn run(mut self, stream: Option<TcpStream>, local: IpAddr, tls: Option<(Tls, Option<String>)>) {
        let (peer, is_accepted) = (self.source.peer, stream.is_some());
        let served = async {
            let stream = match stream {
                Some(stream) => stream,
                None => timeout(CONNECT_TIMEOUT, connect(local, peer)).await??,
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
                if self.trusted {
                    tracing::warn!(%peer, %error, "the TLS handshake failed");
                }
            })?;
            self.serve(secured).await
        };
        if let Err(error) = served.await {
            tracing::debug!(%peer, %error, "SIP connection ended");
        }
        self.queue.close();
        while let Some(Queued { ticket, .. }) = self.queue.recv().await {
            report_failure(&self.reporter, ticket).await;
        }
        let _ = self.reporter.send(Report::Closed(self.source)).await;
    }

    async fn serve(&mut self, stream: impl AsyncRead + AsyncWrite) -> io::Result<()> {
        let (reader, writer) = tokio::io::split(stream);
        tokio::select! {
            ended = read(reader, self.source, self.trusted, &self.reporter, &self.pong) => ended,
            ended = write(writer, &mut self.queue, &self.reporter) => ended,
        }
    }
}

async fn report_failure(reporter: &mpsc::Sender<Report>, ticket: Option<Ticket>) {
    if let Some(ticket) = ticket {
        let _ = reporter.send(Report::SendFailed(ticket)).await;
    }
}

/// From the listener's address, which is the one that the peer trusts.
async fn connect(local: IpAddr, peer: SocketAddr) -> io::Result<TcpStream> {
    let socket = if local.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(SocketAddr::new(local, 0))?;
    socket.connect(peer).await
}

async fn read(
    mut reader: impl AsyncRead + Unpin,
    source: Source,
    trusted: bool,
    reporter: &mpsc::Sender<Report>,
    pong: &mpsc::WeakSender<Queued>,
) -> io::Result<()> {
    let mut framer = Framer::default();
    let mut deadline = Instant::now() + if trusted { IDLE_TIMEOUT } else { TRANSFER_TIMEOUT };
    loop {
        let mut is_new_message = framer.is_empty();
        if timeout_at(deadline, reader.read_buf(framer.space())).await?? == 0 {
            tokio::time::sleep(LINGER).await;
            return Ok(());
        }
        while let Some(frame) = framer.next_frame() {
            is_new_message = true;
            match frame {
                Frame::Message(data) => drop(reporter.send(Report::Message(source, data)).await),
                Frame::Ping => {
                    let answer = Queued { data: b"\r\n"[..].into(), ticket: None };
                    pong.upgrade().map(|queue| queue.try_send(answer));
                }
                Frame::Last(data) => {
                    let _ = reporter.send(Report::Message(source, data)).await;
                    // Closing with unread bytes would reset the connection, and lose our answer.
                    let _ = timeout(LINGER, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await;
                    tokio::time::sleep(LINGER).await;
                    return Err(io::Error::other("framing is lost"));
                }
            }
        }
        if trusted && is_new_message {
            deadline = Instant::now() + if framer.is_empty() { IDLE_TIMEOUT } else { TRANSFER_TIMEOUT };
        }
    }
}

async fn write(
    mut writer: impl AsyncWrite + Unpin,
    queue: &mut mpsc::Receiver<Queued>,
    reporter: &mpsc::Sender<Report>,
) -> io::Result<()> {
    while let Some(Queued { data, ticket }) = queue.recv().await {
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
