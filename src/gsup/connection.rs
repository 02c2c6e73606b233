//! The TCP connection to the HLR. One task owns the socket, and reconnects after a failure.

use std::io;
use std::net::SocketAddr;
use std::sync::Weak;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::wire::{self, Frame, SsMessage};
use crate::util::retry::Retry;

/// How many frames can wait to be written to the HLR.
const SEND_QUEUE: usize = 4096;
/// How long connecting or a write may take. It is also the keep-alive interval: ussid pings an HLR that has
/// been silent for this long, and closes the connection if the HLR stays silent for as long again.
const IO_TIMEOUT: Duration = Duration::from_secs(10);

/// The queue of frames to write to the HLR.
pub type SendQueue = mpsc::Sender<Vec<u8>>;

/// The user of a connection. The connection's task calls these methods, so they must not wait.
pub trait Client {
    /// The HLR has asked for our identity, so frames can now be sent.
    fn handle_connected(&self, send_queue: SendQueue);
    fn handle_message(&self, message: SsMessage);
    /// A connection that was up has failed.
    fn handle_disconnected(&self);
}

/// Connects to the HLR under the IPA name `name`, and connects again after each failure, until the client is
/// dropped.
pub async fn keep_connected(client: Weak<impl Client>, address: SocketAddr, name: String) {
    let mut retry = Retry::default();
    let mut was_up = false;
    while let Err(error) = run_connection(&client, address, &name, &mut was_up).await {
        let Some(client) = client.upgrade() else { return };
        if std::mem::take(&mut was_up) {
            client.handle_disconnected();
            retry = Retry::default();
        }
        if retry.is_new_error(&error.to_string()) {
            tracing::warn!(hlr = %address, %error, "the GSUP connection is down, and will be tried again");
        }
        retry.pause().await;
    }
}

/// Makes one connection, and reads and writes it until it fails. `was_up` is set once the HLR has asked for
/// our identity. Returns `Ok` if the client has been dropped.
async fn run_connection(
    client: &Weak<impl Client>,
    address: SocketAddr,
    name: &str,
    was_up: &mut bool,
) -> io::Result<()> {
    let mut stream = timeout(IO_TIMEOUT, TcpStream::connect(address)).await??;
    stream.set_nodelay(true)?;
    let (send_queue, mut to_send) = mpsc::channel(SEND_QUEUE);
    let mut unread = Vec::new();
    let mut idle_deadline = Instant::now() + IO_TIMEOUT;
    let mut has_pinged = false;
    loop {
        let octets = tokio::select! {
            read = stream.read_buf(&mut unread) => {
                if read? == 0 {
                    return Err(io::Error::other("the HLR closed it"));
                }
                idle_deadline = Instant::now() + IO_TIMEOUT;
                has_pinged = false;
                let Some(client) = client.upgrade() else { return Ok(()) };
                let mut replies = Vec::new();
                while let Some(frame) = wire::take_frame(&mut unread) {
                    match frame {
                        Frame::Ping => replies.extend(wire::PONG),
                        Frame::IdentityRequest => {
                            tracing::info!(hlr = %address, name, "the GSUP connection is up");
                            *was_up = true;
                            client.handle_connected(send_queue.clone());
                            replies.extend(wire::encode_identity(name));
                        }
                        Frame::Gsup(message) => client.handle_message(message),
                        Frame::Ctrl(_) | Frame::Other => {}
                    }
                }
                replies
            }
            Some(frame) = to_send.recv() => frame,
            () = sleep_until(idle_deadline) => {
                if std::mem::replace(&mut has_pinged, true) {
                    return Err(io::Error::other("the HLR is silent"));
                }
                idle_deadline += IO_TIMEOUT;
                wire::PING.to_vec()
            }
        };
        timeout(IO_TIMEOUT, stream.write_all(&octets)).await??;
    }
}
