//! The connections under the M3UA links. Each has a task that keeps it up.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::m3ua::Output;
use super::{LinkAddress, LinkSettings, Provider};
use crate::tap::{Protocol, Tap};

const HEADER: usize = 8;
/// Past this, the length field is taken for lost framing.
const MAX_MESSAGE: usize = 64 * 1024;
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
    queue: mpsc::Sender<Vec<u8>>,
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

    pub fn connect(links: &[LinkSettings], tap: Tap) -> Self {
        Self::spawn(links.len(), tap, |reporter| keep_connected(links[reporter.0].address.clone(), reporter))
    }

    /// Serves up to `count` associations at once. Port 0 in `address` becomes the port chosen.
    pub async fn listen(address: &mut LinkAddress, count: usize) -> io::Result<Self> {
        let LinkAddress::Tcp(wanted) = address.clone();
        let listener = TcpListener::bind(wanted).await;
        let listener = listener
            .map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")))?;
        *address = LinkAddress::Tcp(listener.local_addr()?);
        let listener = Arc::new(listener);
        Ok(Self::spawn(count, Tap::default(), |reporter| keep_accepting(listener.clone(), reporter)))
    }

    /// Waits for one input and hands it to `provider`. Cancelling it loses nothing.
    pub async fn feed<T>(&mut self, provider: Option<&mut Provider<T>>) {
        let Some(provider) = provider else { return std::future::pending().await };
        let Some((link, report)) = self.reports.recv().await else { return std::future::pending().await };
        match report {
            Report::Connected(open) => {
                self.open[link] = Some(open);
                provider.network.handle_connected(Instant::now(), link);
            }
            Report::Message(data) => {
                if let Some(open) = &self.open[link] {
                    self.tap.observe(Protocol::M3ua, open.remote, open.local, &data);
                }
                provider.handle_message(Instant::now(), link, &data);
            }
            Report::Disconnected => {
                self.open[link] = None;
                provider.network.handle_disconnected(link);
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
                Output::Send { link, data } => {
                    let Some(open) = &self.open[link] else { continue };
                    self.tap.observe(Protocol::M3ua, open.local, open.remote, &data);
                    provider.network.dropped += u64::from(open.queue.try_send(data).is_err());
                }
                Output::Disconnect { link } => self.open[link] = None,
            }
        }
    }
}

async fn keep_connected(address: LinkAddress, reporter: Reporter) {
    let LinkAddress::Tcp(remote) = address;
    let (mut pause, mut last_complaint) = (FIRST_RETRY, String::new());
    loop {
        let started = Instant::now();
        let served =
            async { serve(timeout(CONNECT_TIMEOUT, TcpStream::connect(remote)).await??, &reporter).await };
        let complaint = served.await.map_or_else(|error| error.to_string(), |()| "closed".to_owned());
        if started.elapsed() > CONNECT_TIMEOUT + LAST_RETRY {
            pause = FIRST_RETRY;
        }
        if complaint != last_complaint {
            tracing::warn!(link = %address, cause = complaint, "M3UA link is down, and will be tried again");
            last_complaint = complaint;
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(LAST_RETRY);
    }
}

async fn keep_accepting(listener: Arc<TcpListener>, reporter: Reporter) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(serve(stream, &reporter).await),
            Err(_) => tokio::time::sleep(FIRST_RETRY).await,
        }
    }
}

async fn serve(mut stream: TcpStream, reporter: &Reporter) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (queue, to_send) = mpsc::channel(SEND_QUEUE);
    reporter
        .send(Report::Connected(Open { queue, local: stream.local_addr()?, remote: stream.peer_addr()? }))
        .await;
    let (reader, writer) = stream.split();
    let ended = tokio::select! {
        ended = read(BufReader::new(reader), reporter) => ended,
        ended = write(writer, to_send) => ended,
    };
    reporter.send(Report::Disconnected).await;
    ended
}

async fn read(mut reader: impl AsyncRead + Unpin, reporter: &Reporter) -> io::Result<()> {
    loop {
        let mut header = [0; HEADER];
        if reader.read(&mut header[..1]).await? == 0 {
            return Ok(());
        }
        reader.read_exact(&mut header[1..]).await?;
        let [_, _, _, _, length @ ..] = header;
        let length = u32::from_be_bytes(length) as usize;
        if !(HEADER..=MAX_MESSAGE).contains(&length) {
            return Err(io::Error::other("M3UA framing is lost"));
        }
        let mut message = vec![0; length];
        message[..HEADER].copy_from_slice(&header);
        reader.read_exact(&mut message[HEADER..]).await?;
        reporter.send(Report::Message(message)).await;
    }
}

async fn write(mut writer: impl AsyncWrite + Unpin, mut to_send: mpsc::Receiver<Vec<u8>>) -> io::Result<()> {
    let mut batch = Vec::new();
    while to_send.recv_many(&mut batch, 64).await > 0 {
        timeout(CONNECT_TIMEOUT, writer.write_all(&batch.concat())).await??;
        batch.clear();
    }
    Ok(())
}
