//! The sessions of a `gsup` back end, which share one connection to the HLR.
//!
//! Each dialogue opens a [`Session`], and is handed the messages that carry its session ID. The connection
//! closes after the last reference to the [`Client`] is dropped.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::mpsc;

use super::settings::Settings;
use crate::gsup::connection::{self, SendQueue, keep_connected};
use crate::gsup::wire::SsMessage;

/// How many of the HLR's messages can wait for one dialogue. Further messages are dropped.
const SESSION_QUEUE: usize = 8;

/// The state that the connection's task shares with the dialogues.
#[derive(Default)]
struct ClientState {
    /// The queue of frames to write. It is `None` until the HLR has asked for our identity on this
    /// connection.
    send_queue: Option<SendQueue>,
    /// The queue of received messages for each open session, by session ID.
    sessions: HashMap<u32, mpsc::Sender<SsMessage>>,
    /// The session ID that was assigned most recently.
    last_session_id: u32,
}

/// The GSUP client of one HLR.
pub struct Client {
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
    pub send_queue: SendQueue,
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
            is_connected: false.into(),
            state: ClientState { last_session_id: rand::random(), ..ClientState::default() }.into(),
        });
        tokio::spawn(keep_connected(Arc::downgrade(&client), settings.address, settings.name));
        client
    }

    fn state(&self) -> MutexGuard<'_, ClientState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_connected(&self) -> bool {
        self.is_connected.load(Ordering::Relaxed)
    }

    /// The queue of frames to write to the HLR, or `None` if the connection is down.
    pub fn send_queue(&self) -> Option<SendQueue> {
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
}

impl connection::Client for Client {
    fn handle_connected(&self, send_queue: SendQueue) {
        self.state().send_queue = Some(send_queue);
        self.is_connected.store(true, Ordering::Relaxed);
    }

    fn handle_message(&self, message: SsMessage) {
        if let Some(session) = self.state().sessions.get(&message.session_id) {
            let _ = session.try_send(message);
        }
    }

    /// Ends every open session.
    fn handle_disconnected(&self) {
        self.is_connected.store(false, Ordering::Relaxed);
        let mut state = self.state();
        state.sessions.clear();
        state.send_queue = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gsup::connection::Client as _;
    use crate::gsup::wire::SessionState;
    use crate::ussd::Imsi;

    #[test]
    fn eight_messages_wait_in_a_session() {
        let send_queue = mpsc::channel(1).0;
        let client = Arc::new(Client {
            is_connected: true.into(),
            state: ClientState { send_queue: Some(send_queue), ..ClientState::default() }.into(),
        });
        let session = client.open_session().unwrap();
        for _ in 0..100 {
            let message = SsMessage {
                session_id: session.id,
                imsi: Imsi::from_digits("001010123456789").unwrap(),
                state: SessionState::Continue,
                component: None,
                cause: None,
            };
            client.handle_message(message);
        }
        assert_eq!(session.messages.len(), 8);
    }
}
