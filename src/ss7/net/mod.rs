//! The I/O for the M3UA links: their SCTP or TCP associations.
//!
//! Each link has a task that establishes or accepts its association, and replaces the association when it
//! fails. [`Links`] connects these tasks to the [`Provider`], which does no I/O, through bounded queues.
//!
//! ```text
//! socket ─► link task ─► event queue (shared by all links) ─► Links::receive ─► Provider
//! socket ◄─ link task ◄─ send queue (one per association)  ◄─ Links::flush   ◄─ Provider
//! ```

mod acceptor;
mod association;
mod event;
mod sctp;
mod tasks;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use m3ua::M3uaMessage;
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;

use self::acceptor::Acceptor;
use self::association::Listener;
use self::event::{AssociationHandle, EventSender, LinkEvent, Outgoing};
use self::tasks::{SEND_QUEUE_LEN, accept_loop, run_link, serve_loop};
use super::m3ua::Output;
use super::{LinkAddress, LinkSettings, Provider};
use crate::net::limiter::ConnectionLimiter;
use crate::net::tap::{PacketDirection, Protocol, Tap};

/// The capacity of the event queue. When it is full, the link tasks stop reading from their sockets.
const EVENT_QUEUE_LEN: usize = 1024;

/// The driver for all M3UA links. Dropping it stops their tasks and closes their associations.
///
/// The methods that take an optional provider accept `None` for a server that has no SS7 configured.
pub struct Links {
    /// Each link's established association, indexed by link. The entry is `None` while the link is down.
    associations: Vec<Option<AssociationHandle>>,
    /// The events from all link tasks, each with the index of its link.
    events: mpsc::Receiver<(usize, LinkEvent)>,
    /// The hook that sees every message sent or received.
    tap: Tap,
    tasks: JoinSet<()>,
}

impl Links {
    /// Starts `count` link tasks, each created by `task` from the sender for that link's events.
    fn spawn<F: Future<Output = ()> + Send + 'static>(
        count: usize,
        tap: Tap,
        mut task: impl FnMut(EventSender) -> F,
    ) -> Self {
        let (sender, events) = mpsc::channel(EVENT_QUEUE_LEN);
        let tasks =
            (0..count).map(|link| task(EventSender { link, sender: sender.clone(), permit: None })).collect();
        Self { associations: (0..count).map(|_| None).collect(), events, tap, tasks }
    }

    /// Starts the configured links. Each link connects to its far end, or listens for it if `accepts_from` is
    /// set.
    ///
    /// Fails if a link needs SCTP and the host does not support it, or if a listening address cannot be
    /// bound.
    pub fn connect(links: &[LinkSettings], tap: Tap) -> io::Result<Self> {
        for link in links {
            if let LinkAddress::Sctp(addresses) = &link.address {
                sctp::probe(addresses).map_err(|error| {
                    io::Error::new(error.kind(), format!("cannot use {}: {error}", link.address))
                })?;
            }
        }
        let mut acceptors = Vec::new();
        let mut incoming: Vec<_> =
            links.iter().map(|link| Acceptor::register(&mut acceptors, link)).collect::<io::Result<_>>()?;
        let mut started = Self::spawn(links.len(), tap, |events| {
            run_link(links[events.link].clone(), incoming[events.link].take(), events)
        });
        started.tasks.extend(acceptors.into_iter().map(Acceptor::run));
        Ok(started)
    }

    /// Listens on `address`, and serves up to `count` associations at once from any source, as the simulated
    /// legacy node does. If the port in `address` is 0, it is replaced by the port that the system chose.
    pub fn listen(address: &mut LinkAddress, count: usize) -> io::Result<Self> {
        let listener = Listener::bind(address)?;
        let (accepted_sender, accepted) = mpsc::channel(1);
        let accepted = Arc::new(Mutex::new(accepted));
        let mut links = Self::spawn(count, Tap::default(), |events| serve_loop(accepted.clone(), events));
        links.tasks.spawn(accept_loop(listener, ConnectionLimiter::new(count), accepted_sender));
        Ok(links)
    }

    /// Waits for one event from any link, and passes it to `provider`. Never completes if there is no
    /// provider. This method is cancel safe: no event is lost if the future is dropped.
    pub async fn receive<T>(&mut self, provider: Option<&mut Provider<T>>) {
        let Some(provider) = provider else { return std::future::pending().await };
        let Some((link, event)) = self.events.recv().await else { return std::future::pending().await };
        self.handle_event(Instant::now(), provider, link, event);
    }

    /// Passes one queued event to `provider` without waiting. Returns false if no event was passed.
    pub fn try_receive<T>(&mut self, now: Instant, provider: Option<&mut Provider<T>>) -> bool {
        let Some(provider) = provider else { return false };
        let Ok((link, event)) = self.events.try_recv() else { return false };
        self.handle_event(now, provider, link, event);
        true
    }

    fn handle_event<T>(&mut self, now: Instant, provider: &mut Provider<T>, link: usize, event: LinkEvent) {
        match event {
            LinkEvent::Connected(association) => {
                self.associations[link] = Some(association);
                provider.network.handle_connected(now, link);
            }
            LinkEvent::Message(data) => {
                if let Some(association) = &self.associations[link] {
                    self.tap.observe(
                        Protocol::M3ua,
                        PacketDirection::Received,
                        association.local,
                        association.remote,
                        &data,
                    );
                }
                provider.handle_message(now, link, &data);
            }
            LinkEvent::Disconnected => {
                self.associations[link] = None;
                provider.network.handle_disconnected(now, link);
            }
        }
    }

    /// Waits until every link's task has emptied its send queue.
    pub async fn drain(&self) {
        for association in self.associations.iter().flatten() {
            let _ = association.queue.reserve_many(SEND_QUEUE_LEN).await;
        }
    }

    /// Carries out all of the provider's M3UA outputs, without waiting.
    ///
    /// If a link is down or its send queue is full, the message is dropped and counted. The provider is told
    /// of each dropped DATA message, so that it can end the dialogue.
    pub fn flush<T>(&mut self, provider: Option<&mut Provider<T>>) {
        let Some(provider) = provider else { return };
        while let Some(output) = provider.network.poll_output() {
            match output {
                Output::Send { link, sls, data } => {
                    let slot = self.associations[link]
                        .as_ref()
                        .and_then(|association| Some((association, association.queue.try_reserve().ok()?)));
                    if let Some((association, slot)) = slot {
                        self.tap.observe(
                            Protocol::M3ua,
                            PacketDirection::Sent,
                            association.local,
                            association.remote,
                            &data,
                        );
                        slot.send(Outgoing { sls, data });
                        continue;
                    }
                    provider.network.dropped += 1;
                    if let Ok(traffic) =
                        M3uaMessage::decode(&data).and_then(|message| message.protocol_data())
                    {
                        provider.handle_unsent(Instant::now(), &traffic.user_data);
                    }
                }
                Output::Disconnect { link } => self.associations[link] = None,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;
    use crate::ss7::m3ua::Role;
    use crate::util::bound::within_mib;

    #[test]
    fn what_a_link_has_no_room_for_is_dropped_and_counted() {
        within_mib(8, || {
            let config = crate::sim::rig::config(crate::sim::rig::CONFIG);
            let now = Instant::now();
            let mut provider =
                Provider::<()>::new(&config.backends.signalling.unwrap().ss7, Role::Asp, &mut rand::rng());
            let (queue, _unread) = mpsc::channel(SEND_QUEUE_LEN);
            let address = SocketAddr::from(([127, 0, 0, 1], 9));
            let mut links = Links::connect(&[], Tap::default()).unwrap();
            links.associations.push(None);
            links.handle_event(
                now,
                &mut provider,
                0,
                LinkEvent::Connected(AssociationHandle { queue, local: address, remote: address }),
            );
            // The link sends 50,000 messages in all: its ASPUP, and a BEAT ACK for each BEAT.
            for _ in 1..50_000 {
                provider.handle_message(now, 0, &M3uaMessage::heartbeat(Some(vec![0; 200])).encode());
                links.flush(Some(&mut provider));
            }
            assert_eq!(provider.network.dropped, 50_000 - 16_384);
        });
    }
}
