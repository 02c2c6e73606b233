//! The connection to the HLR, which lasts as long as anything holds its client.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::Settings;
use super::wire::{self, Frame, Message};
use crate::util::retry::Retry;

const QUEUE: usize = 4096;
const SESSION_QUEUE: usize = 8;
/// For connecting and for a write. A connection that is silent for this long is sent a ping, and
/// closed after as long again.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Link {
    queue: Option<mpsc::Sender<Vec<u8>>>,
    sessions: HashMap<u32, mpsc::Sender<Message>>,
    last_session: u32,
}

pub struct Client {
    settings: Settings,
    /// True while `link` has a queue. The signalling thread reads this in place of taking the lock.
    is_connected: AtomicBool,
    link: Mutex<Link>,
}

/// Its messages stop when the connection is lost.
pub struct Session {
    client: Arc<Client>,
    pub id: u32,
    pub queue: mpsc::Sender<Vec<u8>>,
    pub messages: mpsc::Receiver<Message>,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.client.link().sessions.remove(&self.id);
    }
}

impl Client {
    pub fn start(settings: Settings) -> Arc<Self> {
        // The HLR may still hold sessions from before a restart.
        let client = Arc::new(Self {
            settings: settings.clone(),
            is_connected: false.into(),
            link: Link { last_session: rand::random(), ..Link::default() }.into(),
        });
        tokio::spawn(keep_connected(Arc::downgrade(&client), settings));
        client
    }

    fn link(&self) -> MutexGuard<'_, Link> {
        self.link.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_connected(&self) -> bool {
        self.is_connected.load(Ordering::Relaxed)
    }

    pub fn open(self: &Arc<Self>) -> Option<Session> {
        let (mut link, (sender, messages)) = (self.link(), mpsc::channel(SESSION_QUEUE));
        let (id, queue) = (link.last_session.wrapping_add(1), link.queue.clone()?);
        link.last_session = id;
        link.sessions.insert(id, sender);
        Some(Session { client: self.clone(), id, queue, messages })
    }
}

async fn keep_connected(client: Weak<Client>, settings: Settings) {
    let mut retry = Retry::default();
    while let Err(error) = serve(&client, &settings).await {
        let Some(client) = client.upgrade() else { return };
        client.is_connected.store(false, Ordering::Relaxed);
        client.link().sessions.clear();
        if client.link().queue.take().is_some() {
            retry = Retry::default();
        }
        if retry.is_news(&error.to_string()) {
            tracing::warn!(hlr = %settings.address, %error, "the GSUP connection is down, and will be tried again");
        }
        retry.pause().await;
    }
}

/// Returns `Ok` once nothing holds the client.
async fn serve(client: &Weak<Client>, settings: &Settings) -> io::Result<()> {
    let mut stream = timeout(PATIENCE, TcpStream::connect(settings.address)).await??;
    stream.set_nodelay(true)?;
    let ((queue, mut to_send), mut unread) = (mpsc::channel(QUEUE), Vec::new());
    let (mut quiet_at, mut has_pinged) = (Instant::now() + PATIENCE, false);
    loop {
        let reply = tokio::select! {
            read = stream.read_buf(&mut unread) => {
                if read? == 0 {
                    return Err(io::Error::other("the HLR closed it"));
                }
                (quiet_at, has_pinged) = (Instant::now() + PATIENCE, false);
                let Some(client) = client.upgrade() else { return Ok(()) };
                std::iter::from_fn(|| wire::take_frame(&mut unread)).flat_map(|frame| client.handle(frame, &queue)).collect()
            }
            Some(frame) = to_send.recv() => frame,
            () = sleep_until(quiet_at) => {
                if std::mem::replace(&mut has_pinged, true) {
                    return Err(io::Error::other("the HLR is silent"));
                }
                quiet_at += PATIENCE;
                wire::PING.to_vec()
            }
        };
        timeout(PATIENCE, stream.write_all(&reply)).await??;
    }
}

impl Client {
    /// Returns what it is owed.
    fn handle(&self, frame: Frame, queue: &mpsc::Sender<Vec<u8>>) -> Vec<u8> {
        match frame {
            Frame::Ping => return wire::PONG.to_vec(),
            Frame::AsksIdentity => {
                tracing::info!(hlr = %self.settings.address, "the GSUP connection is up");
                self.link().queue = Some(queue.clone());
                self.is_connected.store(true, Ordering::Relaxed);
                return wire::identity(&self.settings.name);
            }
            Frame::Message(message) => {
                _ = self.link().sessions.get(&message.session).map(|session| session.try_send(message))
            }
            Frame::Other => {}
        }
        Vec::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eight_messages_wait_in_a_session() {
        let (queue, settings) =
            (mpsc::channel(1).0, Settings { address: ([127, 0, 0, 1], 9).into(), name: String::new() });
        let client = Arc::new(Client {
            settings,
            is_connected: true.into(),
            link: Link { queue: Some(queue.clone()), ..Link::default() }.into(),
        });
        let session = client.open().unwrap();
        for _ in 0..100 {
            let message = Message {
                session: session.id,
                imsi: Vec::new(),
                is_end: false,
                component: None,
                cause: None,
            };
            client.handle(Frame::Message(message), &queue);
        }
        assert_eq!(session.messages.len(), 8);
    }
}
