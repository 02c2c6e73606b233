//! The TCP connection to the HLR, which all dialogues of a `gsup` back end share.
//!
//! One task owns the socket, and reconnects after a failure. Each dialogue opens a [`Session`], and the task
//! hands it the messages that carry its session ID. The task ends after the last reference to the [`Client`]
//! is dropped.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::settings::Settings;
use super::wire::{self, Frame, SsMessage};
use crate::util::retry::Retry;

/// How many frames can wait to be written to the HLR. A dialogue that finds the queue full waits for room.
const SEND_QUEUE: usize = 4096;
/// How many of the HLR's messages can wait for one dialogue. Further messages are dropped.
const SESSION_QUEUE: usize = 8;
/// How long connecting or a write may take. It is also the keep-alive interval: ussid pings an HLR that has
/// been silent for this long, and closes the connection if the HLR stays silent for as long again.
const IO_TIMEOUT: Duration = Duration::from_secs(10);

/// The state that the connection's task shares with the dialogues.
#[derive(Default)]
struct ClientState {
    /// The queue of frames to write. It is `None` until the HLR has asked for our identity on this
    /// connection.
    send_queue: Option<mpsc::Sender<Vec<u8>>>,
    /// The queue of received messages for each open session, by session ID.
    sessions: HashMap<u32, mpsc::Sender<SsMessage>>,
    /// The session ID that was assigned most recently.
    last_session_id: u32,
}

/// The GSUP client of one HLR.
pub struct Client {
    settings: Settings,
    /// True while `state` has a send queue. The signalling thread reads this flag so that it need not take
    /// the lock.
    is_connected: AtomicBool,
    state: Mutex<ClientState>,
}

/// One GSUP session, which carries one dialogue. Dropping it makes the client ignore its session ID.
pub struct Session {
    client: Arc<Client>,
    pub id: u32,
    /// The queue of frames to write to the HLR.
    pub send_queue: mpsc::Sender<Vec<u8>>,
    /// The HLR's messages in this session. The queue closes when the connection is lost.
    pub messages: mpsc::Receiver<SsMessage>,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.client.state().sessions.remove(&self.id);
    }
}

impl Client {
    /// Creates a client, and spawns the task that connects it to the HLR.
    pub fn start(settings: Settings) -> Arc<Self> {
        // Session IDs start at a random value, because the HLR may still hold sessions from before ussid
        // restarted.
        let client = Arc::new(Self {
            settings: settings.clone(),
            is_connected: false.into(),
            state: ClientState { last_session_id: rand::random(), ..ClientState::default() }.into(),
        });
        tokio::spawn(keep_connected(Arc::downgrade(&client), settings));
        client
    }

    fn state(&self) -> MutexGuard<'_, ClientState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_connected(&self) -> bool {
        self.is_connected.load(Ordering::Relaxed)
    }

    /// The queue of frames to write to the HLR, or `None` if the connection is down.
    pub fn send_queue(&self) -> Option<mpsc::Sender<Vec<u8>>> {
        self.state().send_queue.clone()
    }

    /// Opens a session with the next session ID. Returns `None` if the connection is down.
    pub fn open_session(self: &Arc<Self>) -> Option<Session> {
        let mut state = self.state();
        let (sender, messages) = mpsc::channel(SESSION_QUEUE);
        let id = state.last_session_id.wrapping_add(1);
        let send_queue = state.send_queue.clone()?;
        state.last_session_id = id;
        state.sessions.insert(id, sender);
        Some(Session { client: self.clone(), id, send_queue, messages })
    }

    /// Handles one frame from the HLR, and returns the octets to write in reply, which may be empty.
    ///
    /// An identity request brings the connection up: from then on, sessions write through `send_queue`.
    fn handle_frame(&self, frame: Frame, send_queue: &mpsc::Sender<Vec<u8>>) -> Vec<u8> {
        match frame {
            Frame::Ping => return wire::PONG.to_vec(),
            Frame::IdentityRequest => {
                tracing::info!(hlr = %self.settings.address, "the GSUP connection is up");
                self.state().send_queue = Some(send_queue.clone());
                self.is_connected.store(true, Ordering::Relaxed);
                return wire::encode_identity(&self.settings.name);
            }
            Frame::Gsup(message) => {
                if let Some(session) = self.state().sessions.get(&message.session_id) {
                    let _ = session.try_send(message);
                }
            }
            Frame::Other => {}
        }
        Vec::new()
    }
}

/// Connects to the HLR, and connects again after each failure, until the client is dropped. A failure ends
/// every open session.
async fn keep_connected(client: Weak<Client>, settings: Settings) {
    let mut retry = Retry::default();
    while let Err(error) = run_connection(&client, &settings).await {
        let Some(client) = client.upgrade() else { return };
        client.is_connected.store(false, Ordering::Relaxed);
        client.state().sessions.clear();
        // If the connection had come up, the pause between attempts starts again from its minimum.
        if client.state().send_queue.take().is_some() {
            retry = Retry::default();
        }
        if retry.is_new_error(&error.to_string()) {
            tracing::warn!(hlr = %settings.address, %error, "the GSUP connection is down, and will be tried again");
        }
        retry.pause().await;
    }
}

/// Makes one connection, and reads and writes it until it fails. Returns `Ok` if the client has been dropped.
async fn run_connection(client: &Weak<Client>, settings: &Settings) -> io::Result<()> {
    let mut stream = timeout(IO_TIMEOUT, TcpStream::connect(settings.address)).await??;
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
                    replies.extend(client.handle_frame(frame, &send_queue));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eight_messages_wait_in_a_session() {
        let send_queue = mpsc::channel(1).0;
        let settings = Settings { address: ([127, 0, 0, 1], 9).into(), name: String::new() };
        let client = Arc::new(Client {
            settings,
            is_connected: true.into(),
            state: ClientState { send_queue: Some(send_queue.clone()), ..ClientState::default() }.into(),
        });
        let session = client.open_session().unwrap();
        for _ in 0..100 {
            let message = SsMessage {
                session_id: session.id,
                imsi: Vec::new(),
                is_end: false,
                component: None,
                cause: None,
            };
            client.handle_frame(Frame::Gsup(message), &send_queue);
        }
        assert_eq!(session.messages.len(), 8);
    }
}
