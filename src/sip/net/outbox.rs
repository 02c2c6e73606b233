//! Sends datagrams, as many as it can in one system call.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};

use tokio::sync::mpsc;

use super::{BATCH, Helpers, LARGE_BATCH, Report};
use crate::sip::Ticket;

/// Past this many batches the caller waits for the thread, which itself never waits.
const MAX_HANDED_OVER: usize = 16;

pub struct Datagram {
    pub listener: usize,
    pub to: SocketAddr,
    pub data: Arc<[u8]>,
    pub ticket: Option<Ticket>,
}

struct Shared {
    /// By listener; `None` where the listener is not UDP.
    sockets: Vec<Option<UdpSocket>>,
    /// Batches that the thread has yet to finish. No later one may overtake them.
    handed_over: AtomicUsize,
}

pub struct Outbox {
    shared: Arc<Shared>,
    batch: Vec<Datagram>,
    helper: Option<SyncSender<Vec<Datagram>>>,
}

impl Outbox {
    pub fn new(
        sockets: Vec<Option<UdpSocket>>,
        helpers: Helpers,
        reporter: mpsc::Sender<Report>,
    ) -> io::Result<Self> {
        let shared = Arc::new(Shared { sockets, handed_over: 0.into() });
        let mut outbox = Self { shared: shared.clone(), batch: Vec::new(), helper: None };
        if helpers == Helpers::Threads {
            let (helper, batches) = sync_channel::<Vec<Datagram>>(MAX_HANDED_OVER);
            std::thread::Builder::new().name("sip-send".to_owned()).spawn(move || {
                for batch in batches {
                    // A failure that finds no room is loss like any other.
                    shared.send(&batch, |ticket| drop(reporter.try_send(Report::SendFailed(ticket))));
                    shared.handed_over.fetch_sub(1, Ordering::Release);
                }
            })?;
            outbox.helper = Some(helper);
        }
        Ok(outbox)
    }

    pub fn push(&mut self, datagram: Datagram) {
        self.batch.push(datagram);
    }

    pub fn is_idle(&self) -> bool {
        self.shared.handed_over.load(Ordering::Acquire) == 0
    }

    pub fn flush(&mut self, is_heavy: bool, failed: impl FnMut(Ticket)) {
        match &self.helper {
            _ if self.batch.is_empty() => {}
            Some(helper) if (is_heavy && self.batch.len() >= LARGE_BATCH) || !self.is_idle() => {
                self.shared.handed_over.fetch_add(1, Ordering::Relaxed);
                let _ = helper.send(std::mem::replace(&mut self.batch, Vec::with_capacity(BATCH)));
            }
            _ => {
                self.shared.send(&self.batch, failed);
                self.batch.clear();
            }
        }
    }
}

impl Shared {
    fn send(&self, batch: &[Datagram], mut failed: impl FnMut(Ticket)) {
        for mut rest in batch.chunk_by(|one, next| one.listener == next.listener) {
            while let [first, ..] = rest {
                let sent = match self.sockets.get(first.listener) {
                    Some(Some(socket)) => send_some(socket, &rest[..rest.len().min(BATCH)]),
                    _ => Err(io::ErrorKind::Unsupported.into()),
                };
                // A full buffer is loss like any other, and the transaction resends.
                if sent.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock) {
                    first.ticket.into_iter().for_each(&mut failed);
                }
                rest = &rest[sent.unwrap_or(1).max(1)..];
            }
        }
    }
}

/// How many were sent. An error is the first datagram's.
#[cfg(target_os = "linux")]
fn send_some(socket: &UdpSocket, datagrams: &[Datagram]) -> io::Result<usize> {
    use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, SocketAddrAny, sendmmsg};

    let mut parts: Vec<_> = datagrams
        .iter()
        .map(|one| {
            (SocketAddrAny::from(one.to), [io::IoSlice::new(&one.data)], SendAncillaryBuffer::default())
        })
        .collect();
    let mut headers: Vec<_> =
        parts.iter_mut().map(|(to, data, control)| MMsgHdr::new_with_addr(to, data, control)).collect();
    Ok(sendmmsg(socket, &mut headers, SendFlags::empty())?)
}

#[cfg(not(target_os = "linux"))]
fn send_some(socket: &UdpSocket, datagrams: &[Datagram]) -> io::Result<usize> {
    datagrams.first().map_or(Ok(0), |first| socket.send_to(&first.data, first.to).map(|_| 1))
}
