//! Sends datagrams in batches, with as few system calls as possible.
//!
//! Under heavy load the batches are handed to the `sip-send` thread. Datagrams keep their order either way.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};

use tokio::sync::mpsc;

use super::report::Report;
use super::tuning::{LARGE_BATCH, MAX_BATCH, Threading};
use crate::sip::Ticket;

/// The most batches that can wait for the sending thread. Beyond that the caller blocks, but only briefly,
/// because the thread's sockets never block.
const MAX_QUEUED_BATCHES: usize = 16;

/// A message that is waiting to be sent over UDP.
pub struct Datagram {
    /// The index of the listener whose socket sends the datagram.
    pub listener: usize,
    pub to: SocketAddr,
    pub data: Arc<[u8]>,
    /// Identifies the request in the report of a failed send. If it is `None`, a failure is not reported.
    pub ticket: Option<Ticket>,
}

/// The state that the caller's thread and the sending thread share.
struct Shared {
    /// The socket of each listener, by index, or `None` for a listener that is not UDP.
    sockets: Vec<Option<UdpSocket>>,
    /// The number of batches that the sending thread has not finished. While there are any, later batches
    /// must go through the thread too, so that they cannot overtake.
    pending_batches: AtomicUsize,
}

/// The sending side of all the UDP listeners.
pub struct UdpSender {
    shared: Arc<Shared>,
    /// The datagrams that were pushed since the last flush.
    batch: Vec<Datagram>,
    /// The queue of batches for the sending thread, if there is such a thread.
    to_thread: Option<SyncSender<Vec<Datagram>>>,
}

impl UdpSender {
    /// Creates a sender, and starts the sending thread if `threading` asks for it. The thread reports
    /// failed sends through `reporter`.
    pub fn new(
        sockets: Vec<Option<UdpSocket>>,
        threading: Threading,
        reporter: mpsc::Sender<Report>,
    ) -> io::Result<Self> {
        let shared = Arc::new(Shared { sockets, pending_batches: 0.into() });
        let mut sender = Self { shared: shared.clone(), batch: Vec::new(), to_thread: None };
        if threading == Threading::Dedicated {
            let (to_thread, batches) = sync_channel::<Vec<Datagram>>(MAX_QUEUED_BATCHES);
            std::thread::Builder::new().name("sip-send".to_owned()).spawn(move || {
                for batch in batches {
                    // If the report queue is full, the failure goes unreported and is handled like packet
                    // loss.
                    shared.send(&batch, |ticket| drop(reporter.try_send(Report::SendFailed(ticket))));
                    shared.pending_batches.fetch_sub(1, Ordering::Release);
                }
            })?;
            sender.to_thread = Some(to_thread);
        }
        Ok(sender)
    }

    /// Adds a datagram to the batch for the next [`Self::flush`].
    pub fn push(&mut self, datagram: Datagram) {
        self.batch.push(datagram);
    }

    /// Returns true if the sending thread has no batch left to send.
    pub fn is_idle(&self) -> bool {
        self.shared.pending_batches.load(Ordering::Acquire) == 0
    }

    /// Sends the batch, or hands it to the sending thread. `on_failure` is called only for failed sends on
    /// the caller's thread, as the sending thread reports its own.
    pub fn flush(&mut self, is_heavy: bool, on_failure: impl FnMut(Ticket)) {
        if self.batch.is_empty() {
            return;
        }
        match &self.to_thread {
            Some(to_thread) if (is_heavy && self.batch.len() >= LARGE_BATCH) || !self.is_idle() => {
                self.shared.pending_batches.fetch_add(1, Ordering::Relaxed);
                let _ = to_thread.send(std::mem::replace(&mut self.batch, Vec::with_capacity(MAX_BATCH)));
            }
            _ => {
                self.shared.send(&self.batch, on_failure);
                self.batch.clear();
            }
        }
    }
}

impl Shared {
    /// Sends every datagram in `batch`, and calls `on_failure` with the ticket of each datagram that fails.
    fn send(&self, batch: &[Datagram], mut on_failure: impl FnMut(Ticket)) {
        for mut rest in batch.chunk_by(|datagram, next| datagram.listener == next.listener) {
            while let [first, ..] = rest {
                let sent = match self.sockets.get(first.listener) {
                    Some(Some(socket)) => send_some(socket, &rest[..rest.len().min(MAX_BATCH)]),
                    _ => Err(io::ErrorKind::Unsupported.into()),
                };
                // A full socket buffer is treated as packet loss and not as a failure, because the
                // transaction retransmits.
                if sent.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock)
                    && let Some(ticket) = first.ticket
                {
                    on_failure(ticket);
                }
                rest = &rest[sent.unwrap_or(1).max(1)..];
            }
        }
    }
}

/// Sends datagrams with one `sendmmsg` call, and returns how many were sent. An error means that the first
/// datagram failed and none was sent.
#[cfg(target_os = "linux")]
fn send_some(socket: &UdpSocket, datagrams: &[Datagram]) -> io::Result<usize> {
    use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, SocketAddrAny, sendmmsg};

    let mut parts: Vec<_> = datagrams
        .iter()
        .map(|datagram| {
            (
                SocketAddrAny::from(datagram.to),
                [io::IoSlice::new(&datagram.data)],
                SendAncillaryBuffer::default(),
            )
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
