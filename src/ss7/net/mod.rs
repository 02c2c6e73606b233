//! The connections under the M3UA links. Each has a task that keeps it up.

mod acceptor;
mod association;
mod sctp;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use m3ua::M3uaMessage;
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::acceptor::{Acceptor, Admissions};
use self::association::{Association, Listener, Queued};
use super::m3ua::Output;
use super::{LinkAddress, LinkSettings, Provider};
use crate::net::limiter::{ConnectionLimiter, Permit};
use crate::net::tap::{Protocol, Tap, Way};
use crate::util::retry::Retry;

const SEND_QUEUE: usize = 16 * 1024;
const REPORT_QUEUE: usize = 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection that has lasted this long was up, and the next is tried at once.
const HAS_WORKED: Duration = Duration::from_secs(9);

/// Class and type (RFC 4666 3.1.3).
const ASP_ACTIVE: [u8; 2] = [4, 1];

enum Report {
    Connected(Open),
    Message(Vec<u8>),
    Disconnected,
}

/// Dropping it closes the connection.
struct Open {
    queue: mpsc::Sender<Queued>,
    local: SocketAddr,
    remote: SocketAddr,
}

pub struct Links {
    open: Vec<Option<Open>>,
    reports: mpsc::Receiver<(usize, Report)>,
    tap: Tap,
    tasks: JoinSet<()>,
}

/// What a link's task reports through.
struct Reporter {
    link: usize,
    reports: mpsc::Sender<(usize, Report)>,
    /// Of an association that was accepted.
    permit: Option<Arc<Permit>>,
}

impl Reporter {
    async fn send(&self, report: Report) {
        if let (Report::Message(message), Some(permit)) = (&report, &self.permit)
            && message.get(2..4) == Some(&ASP_ACTIVE)
        {
            permit.keep();
        }
        let _ = self.reports.send((self.link, report)).await;
    }
}

impl Links {
    fn spawn<F: Future<Output = ()> + Send + 'static>(
        count: usize,
        tap: Tap,
        mut task: impl FnMut(Reporter) -> F,
    ) -> Self {
        let (sender, reports) = mpsc::channel(REPORT_QUEUE);
        let tasks =
            (0..count).map(|link| task(Reporter { link, reports: sender.clone(), permit: None })).collect();
        Self { open: (0..count).map(|_| None).collect(), reports, tap, tasks }
    }

    /// Fails where a link needs SCTP and the host has none, or where its address cannot be listened on.
    pub fn connect(links: &[LinkSettings], tap: Tap) -> io::Result<Self> {
        for link in links {
            if let LinkAddress::Sctp(addresses) = &link.address {
                sctp::probe(addresses).map_err(|error| {
                    io::Error::new(error.kind(), format!("cannot use {}: {error}", link.address))
                })?;
            }
        }
        let mut acceptors = Vec::new();
        let mut admissions: Vec<_> =
            links.iter().map(|link| Acceptor::enrol(&mut acceptors, link)).collect::<io::Result<_>>()?;
        let mut started = Self::spawn(links.len(), tap, |reporter| {
            keep_up(links[reporter.link].clone(), admissions[reporter.link].take(), reporter)
        });
        started.tasks.extend(acceptors.into_iter().map(Acceptor::run));
        Ok(started)
    }

    /// Serves up to `count` associations at once. Port 0 in `address` becomes the port chosen.
    pub fn listen(address: &mut LinkAddress, count: usize) -> io::Result<Self> {
        let (listener, (admit, admitted)) = (Listener::bind(address)?, mpsc::channel(1));
        let admitted = Arc::new(Mutex::new(admitted));
        let mut links =
            Self::spawn(count, Tap::default(), |reporter| keep_serving(admitted.clone(), reporter));
        links.tasks.spawn(keep_accepting(listener, ConnectionLimiter::new(count), admit));
        Ok(links)
    }

    /// Waits for one input and hands it to `provider`. Cancelling it loses nothing.
    pub async fn feed<T>(&mut self, provider: Option<&mut Provider<T>>) {
        let Some(provider) = provider else { return std::future::pending().await };
        let Some((link, report)) = self.reports.recv().await else { return std::future::pending().await };
        self.apply(Instant::now(), provider, link, report);
    }

    /// As [`Self::feed`], but false where that would wait.
    pub fn deliver<T>(&mut self, now: Instant, provider: Option<&mut Provider<T>>) -> bool {
        let Some(provider) = provider else { return false };
        self.reports.try_recv().map(|(link, report)| self.apply(now, provider, link, report)).is_ok()
    }

    fn apply<T>(&mut self, now: Instant, provider: &mut Provider<T>, link: usize, report: Report) {
        match report {
            Report::Connected(open) => {
                self.open[link] = Some(open);
                provider.network.handle_connected(now, link);
            }
            Report::Message(data) => {
                if let Some(open) = &self.open[link] {
                    self.tap.observe(Protocol::M3ua, Way::Received, open.local, open.remote, &data);
                }
                provider.handle_message(now, link, &data);
            }
            Report::Disconnected => {
                self.open[link] = None;
                provider.network.handle_disconnected(now, link);
            }
        }
    }

    /// Waits until every link has taken what was queued for it.
    pub async fn drain(&self) {
        for open in self.open.iter().flatten() {
            let _ = open.queue.reserve_many(SEND_QUEUE).await;
        }
    }

    /// Never waits: what finds its queue full is dropped and counted, and its dialogue is told.
    pub fn flush<T>(&mut self, provider: Option<&mut Provider<T>>) {
        let Some(provider) = provider else { return };
        while let Some(output) = provider.network.poll_output() {
            match output {
                Output::Send { link, sls, data } => {
                    let room = self.open[link]
                        .as_ref()
                        .and_then(|open| Some((open, open.queue.try_reserve().ok()?)));
                    if let Some((open, room)) = room {
                        self.tap.observe(Protocol::M3ua, Way::Sent, open.local, open.remote, &data);
                        room.send((sls, data));
                        continue;
                    }
                    provider.network.dropped += 1;
                    if let Ok(traffic) =
                        M3uaMessage::decode(&data).and_then(|message| message.protocol_data())
                    {
                        provider.handle_unsent(Instant::now(), &traffic.user_data);
                    }
                }
                Output::Disconnect { link } => self.open[link] = None,
            }
        }
    }
}

/// Serves the associations that the link's peer makes, or else makes them itself.
async fn keep_up(link: LinkSettings, admissions: Option<Admissions>, reporter: Reporter) {
    let Some(mut admissions) = admissions else { return keep_connected(link, reporter).await };
    let mut retry = Retry::default();
    while let Some((association, _occupied)) = admissions.recv().await {
        let served = async {
            association.mark(link.dscp)?;
            serve(association, &reporter).await
        };
        let cause = served.await.map_or_else(|error| error.to_string(), |()| "closed".to_owned());
        if retry.is_news(&cause) {
            tracing::warn!(link = %link.address, cause, "M3UA link is down, and waits for its peer to connect");
        }
    }
}

async fn keep_connected(link: LinkSettings, reporter: Reporter) {
    let mut retry = Retry::default();
    loop {
        let started = Instant::now();
        let connecting =
            timeout(CONNECT_TIMEOUT, Association::connect(&link.local_addresses, &link.address, link.dscp));
        let served = async { serve(connecting.await??, &reporter).await };
        let cause = served.await.map_or_else(|error| error.to_string(), |()| "closed".to_owned());
        if started.elapsed() > HAS_WORKED {
            retry = Retry::default();
        }
        if retry.is_news(&cause) {
            tracing::warn!(link = %link.address, cause, "M3UA link is down, and will be tried again");
        }
        retry.pause().await;
    }
}

type Admitted = (Association, Arc<Permit>);

async fn keep_accepting(listener: Listener, mut limiter: ConnectionLimiter, admit: mpsc::Sender<Admitted>) {
    loop {
        match listener.accept().await {
            Ok(association) => drop(admit.send((association, limiter.queue().await)).await),
            Err(_) => Retry::default().pause().await,
        }
    }
}

async fn keep_serving(admitted: Arc<Mutex<mpsc::Receiver<Admitted>>>, mut reporter: Reporter) {
    loop {
        let Some((association, permit)) = admitted.lock().await.recv().await else { return };
        reporter.permit = Some(permit.clone());
        tokio::select! {
            _ = serve(association, &reporter) => {}
            () = permit.displaced() => reporter.send(Report::Disconnected).await,
        }
        reporter.permit = None;
    }
}

async fn serve(association: Association, reporter: &Reporter) -> io::Result<()> {
    let ((local, remote), (queue, to_send)) = (association.addresses()?, mpsc::channel(SEND_QUEUE));
    reporter.send(Report::Connected(Open { queue, local, remote })).await;
    let ended = association.carry(to_send, reporter).await;
    reporter.send(Report::Disconnected).await;
    ended
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ss7::m3ua::Role;
    use crate::util::bound::within_mib;

    #[test]
    fn what_a_link_has_no_room_for_is_dropped_and_counted() {
        within_mib(8, || {
            let (config, now) = (crate::sim::rig::config(crate::sim::rig::CONFIG), Instant::now());
            let mut provider =
                Provider::<()>::new(&config.backends.signalling.unwrap().ss7, Role::Asp, &mut rand::rng());
            let ((queue, _unread), address) =
                (mpsc::channel(SEND_QUEUE), SocketAddr::from(([127, 0, 0, 1], 9)));
            let mut links = Links::connect(&[], Tap::default()).unwrap();
            links.open.push(None);
            links.apply(
                now,
                &mut provider,
                0,
                Report::Connected(Open { queue, local: address, remote: address }),
            );
            // ASPUP, and an answer to each of these.
            for _ in 1..50_000 {
                provider.handle_message(now, 0, &M3uaMessage::heartbeat(Some(vec![0; 200])).encode());
                links.flush(Some(&mut provider));
            }
            assert_eq!(provider.network.dropped, 50_000 - 16_384);
        });
    }
}
