//! The driver of `[cs.euse]`, which joins [`Cs`] to the connections with osmo-hlr.
//!
//! ```text
//! osmo-hlr ─ GSUP ─► connection ─┬─ a dial string ─► lookup task ─┬─► signalling thread
//!          ◄─ CTRL ──────────────┼──────────────────────┘         │
//!                                └─ any other message ────────────┘
//! ```

use std::sync::Arc;
use std::time::Instant;

use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};

use super::machine::Cs;
use super::settings::EuseSettings;
use crate::gsup::connection::{self, SendQueue, keep_connected};
use crate::gsup::ctrl::Ctrl;
use crate::gsup::wire::{SessionState, SsMessage};
use crate::ussd::Number;

/// How many messages can wait for the signalling thread, and how many dial strings for their numbers. Further
/// messages are dropped.
const QUEUE: usize = 4096;

/// A message from the HLR, with the subscriber's number if that has been looked up.
type Received = (SsMessage, Option<Number>);

/// The state of the GSUP connection.
#[derive(Default)]
struct Link {
    /// The queue of frames to write, or `None` while the connection is down.
    send_queue: Option<SendQueue>,
    /// How many times the connection has failed. A quick reconnection therefore cannot hide a failure.
    failures: u64,
}

/// The connection task's ends of the queues.
struct Senders {
    received: mpsc::Sender<Received>,
    dial_strings: mpsc::Sender<SsMessage>,
    link: watch::Sender<Link>,
}

impl connection::Client for Senders {
    fn handle_connected(&self, send_queue: SendQueue) {
        self.link.send_modify(|link| link.send_queue = Some(send_queue));
    }

    fn handle_message(&self, message: SsMessage) {
        let is_queued = if message.state == SessionState::Begin {
            self.dial_strings.try_send(message).is_ok()
        } else {
            self.received.try_send((message, None)).is_ok()
        };
        if !is_queued {
            tracing::debug!("GSUP message dropped");
        }
    }

    fn handle_disconnected(&self) {
        self.link.send_modify(|link| *link = Link { send_queue: None, failures: link.failures + 1 });
    }
}

/// The signalling thread's end of the connections. They close when it is dropped.
pub struct Euse {
    received: mpsc::Receiver<Received>,
    link: watch::Receiver<Link>,
    send_queue: Option<SendQueue>,
    failures: u64,
    _senders: Arc<Senders>,
}

impl Euse {
    /// Starts to connect to the HLR, with tasks on `runtime`.
    pub fn start(settings: &EuseSettings, runtime: &Handle) -> Self {
        let (to_signalling, received) = mpsc::channel(QUEUE);
        let (dial_strings, mut to_look_up) = mpsc::channel::<SsMessage>(QUEUE);
        let (link_sender, link) = watch::channel(Link::default());
        let senders = Arc::new(Senders { received: to_signalling.clone(), dial_strings, link: link_sender });
        runtime.spawn(keep_connected(
            Arc::downgrade(&senders),
            settings.address,
            format!("EUSE-{}", settings.name),
        ));
        let mut ctrl = Ctrl::new(settings.ctrl);
        runtime.spawn(async move {
            while let Some(message) = to_look_up.recv().await {
                let number = ctrl.number_of(message.imsi).await;
                let _ = to_signalling.send((message, number)).await;
            }
        });
        Self { received, link, send_queue: None, failures: 0, _senders: senders }
    }

    /// Waits for a message or a change of the connection, and passes it to `cs`. Cancelling the wait loses nothing.
    pub async fn receive(&mut self, cs: &mut Cs) {
        tokio::select! {
            // The connection comes up before its first message, whose reply needs the send queue.
            biased;
            Ok(()) = self.link.changed() => self.follow_link(cs),
            Some((message, number)) = self.received.recv() => cs.handle_gsup(Instant::now(), message, number),
        }
    }

    /// Passes one waiting message to `cs`. Returns false if none was waiting.
    pub fn try_receive(&mut self, now: Instant, cs: &mut Cs) -> bool {
        if self.link.has_changed().unwrap_or(false) {
            self.follow_link(cs);
            return true;
        }
        let Ok((message, number)) = self.received.try_recv() else { return false };
        cs.handle_gsup(now, message, number);
        true
    }

    fn follow_link(&mut self, cs: &mut Cs) {
        let link = self.link.borrow_and_update();
        self.send_queue.clone_from(&link.send_queue);
        cs.is_euse_connected = link.send_queue.is_some();
        if std::mem::replace(&mut self.failures, link.failures) != link.failures {
            cs.handle_gsup_disconnected();
        }
    }

    /// Queues the frames that `cs` has to send. Returns false if any could not be queued, in which case `cs` has
    /// new events.
    pub fn flush(&mut self, cs: &mut Cs) -> bool {
        let mut is_all_queued = true;
        while let Some((session, frame)) = cs.poll_gsup() {
            if self.send_queue.as_ref().is_none_or(|queue| queue.try_send(frame).is_err()) {
                cs.handle_gsup_unsent(session);
                is_all_queued = false;
            }
        }
        is_all_queued
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gsup::connection::Client;
    use crate::ussd::Imsi;

    #[test]
    fn messages_from_osmo_hlr_wait_in_queues_of_4096() {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        // The runtime is never run, so nothing connects.
        let address = ([127, 0, 0, 1], 9).into();
        let euse =
            Euse::start(&EuseSettings { address, name: String::new(), ctrl: address }, runtime.handle());
        let imsi = Imsi::from_digits("001010123456789").unwrap();
        for state in [SessionState::Begin, SessionState::Continue].repeat(5000) {
            euse._senders.handle_message(SsMessage {
                session_id: 1,
                imsi,
                state,
                component: None,
                cause: None,
            });
        }
        assert_eq!((euse.received.len(), euse._senders.dial_strings.capacity()), (4096, 0));
    }
}
