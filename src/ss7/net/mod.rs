//! The connections under the M3UA links. Each has a task that keeps it up.

mod association;
mod sctp;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::association::{Association, Listener, Queued};
use super::m3ua::Output;
use super::{LinkAddress, LinkSettings, Provider};
use crate::tap::{Protocol, Tap, Way};

const SEND_QUEUE: usize = 16 * 1024;
const REPORT_QUEUE: usize = 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(4);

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
    _tasks: JoinSet<()>,
}

/// What a link's task reports through.
struct Reporter(usize, mpsc::Sender<(usize, Report)>);

impl Reporter {
    async fn send(&self, report: Report) {
        let _ = self.1.send((self.0, report)).await;
    }
}

impl Links {
    fn spawn<F: Future<Output = ()> + Send + 'static>(
        count: usize,
        tap: Tap,
        task: impl Fn(Reporter) -> F,
    ) -> Self {
        let (sender, reports) = mpsc::channel(REPORT_QUEUE);
        let _tasks = (0..count).map(|link| task(Reporter(link, sender.clone()))).collect();
        Self { open: (0..count).map(|_| None).collect(), reports, tap, _tasks }
    }

    /// Fails only where a link needs SCTP and the host has none.
    pub fn connect(links: &[LinkSettings], tap: Tap) -> io::Result<Self> {
        for link in links {
            if let LinkAddress::Sctp(addresses) = &link.address {
                sctp::probe(addresses).map_err(|error| {
                    io::Error::new(error.kind(), format!("cannot use {}: {error}", link.address))
                })?;
            }
        }
        Ok(Self::spawn(links.len(), tap, |reporter| keep_connected(links[reporter.0].clone(), reporter)))
    }

    /// Serves up to `count` associations at once. Port 0 in `address` becomes the port chosen.
    pub fn listen(address: &mut LinkAddress, count: usize) -> io::Result<Self> {
        let listener = Arc::new(Listener::bind(address)?);
        Ok(Self::spawn(count, Tap::default(), |reporter| keep_accepting(listener.clone(), reporter)))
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

    /// Never waits: what finds its queue full is dropped and counted, and its dialogue times out.
    pub fn flush<T>(&mut self, provider: Option<&mut Provider<T>>) {
        let Some(provider) = provider else { return };
        while let Some(output) = provider.network.poll_output() {
            match output {
                Output::Send { link, sls, data } => {
                    let Some(open) = &self.open[link] else { continue };
                    self.tap.observe(Protocol::M3ua, Way::Sent, open.local, open.remote, &data);
                    provider.network.dropped += u64::from(open.queue.try_send((sls, data)).is_err());
                }
                Output::Disconnect { link } => self.open[link] = None,
            }
        }
    }
}

async fn keep_connected(link: LinkSettings, reporter: Reporter) {
    let (mut pause, mut last_complaint) = (FIRST_RETRY, String::new());
    loop {
        let started = Instant::now();
        let connecting = timeout(CONNECT_TIMEOUT, Association::connect(&link.local_addresses, &link.address));
        let served = async { serve(connecting.await??, &reporter).await };
        let complaint = served.await.map_or_else(|error| error.to_string(), |()| "closed".to_owned());
        if started.elapsed() > CONNECT_TIMEOUT + LAST_RETRY {
            (pause, last_complaint) = (FIRST_RETRY, String::new());
        }
        if complaint != last_complaint {
            tracing::warn!(link = %link.address, cause = complaint, "M3UA link is down, and will be tried again");
            last_complaint = complaint;
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(LAST_RETRY);
    }
}

async fn keep_accepting(listener: Arc<Listener>, reporter: Reporter) {
    loop {
        match listener.accept().await {
            Ok(association) => drop(serve(association, &reporter).await),
            Err(_) => tokio::time::sleep(FIRST_RETRY).await,
        }
    }
}

async fn serve(association: Association, reporter: &Reporter) -> io::Result<()> {
    let ((local, remote), (queue, to_send)) = (association.addresses()?, mpsc::channel(SEND_QUEUE));
    reporter.send(Report::Connected(Open { queue, local, remote })).await;
    let ended = association.carry(to_send, reporter).await;
    reporter.send(Report::Disconnected).await;
    ended
}
