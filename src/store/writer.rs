//! The signalling thread's handle to the store.
//!
//! The [`Writer`] collects entries in memory and passes them in batches to the `spool` thread, which
//! makes them durable. Signalling never waits for the disk: if the disk is too slow, entries
//! queue up to a limit, and further entries are counted as lost.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::appender::{Appender, Batch, MAX_BATCHES, Progress};
use super::entry::Entry;
use super::event::StoreEvent;
use super::spool::Spool;

/// How long an entry waits for others to join its batch. A record must be durable within 200 ms, and
/// this delay leaves most of that time to the disk.
const BATCH_DELAY: Duration = Duration::from_millis(80);
/// The most entries that the pending batch may hold. It keeps growing while a stalled disk keeps the
/// queue of batches full.
const MAX_PENDING: usize = crate::util::bound::scaled(100_000, 5000);
/// How long a stopping server waits for its last entries to be written.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(4);

/// Accepts entries from the signalling thread without blocking, and delivers the store's events.
pub struct Writer {
    /// The batch that is being filled.
    pending: Batch,
    /// When the pending batch is to be sent to the `spool` thread.
    due: Option<Instant>,
    batches: SyncSender<Batch>,
    events: mpsc::Receiver<StoreEvent>,
    spool: Arc<Spool>,
    added: u64,
    progress: Arc<Progress>,
    /// Completes when the `spool` thread has ended.
    thread_ended: oneshot::Receiver<()>,
}

impl Writer {
    /// Starts the `spool` thread.
    pub(super) fn start(appender: Appender, events: mpsc::Receiver<StoreEvent>) -> io::Result<Self> {
        let (batches, queued) = sync_channel(MAX_BATCHES);
        let (ended, thread_ended) = oneshot::channel();
        let spool = appender.spool.clone();
        let progress = appender.progress.clone();
        std::thread::Builder::new().name("spool".to_owned()).spawn(move || {
            appender.run(&queued);
            let _ = ended.send(());
        })?;
        Ok(Self {
            pending: Batch::default(),
            due: None,
            batches,
            events,
            spool,
            added: 0,
            progress,
            thread_ended,
        })
    }

    /// Returns how many entries have been passed to [`Self::add`].
    pub fn added(&self) -> u64 {
        self.added
    }

    /// Returns how many entries the store has finished with. Once this count has reached an earlier
    /// value of [`Self::added`], each entry added up to then is durable or has been counted as lost.
    pub fn written(&self) -> u64 {
        self.progress.written.load(Ordering::Acquire)
    }

    /// Adds an entry to the pending batch, or counts the entry as lost if the batch is full.
    pub fn add(&mut self, now: Instant, entry: Entry) {
        self.added += 1;
        if self.pending.entries.len() < MAX_PENDING {
            self.pending.entries.push(entry);
        } else {
            self.pending.dropped += 1;
            self.spool.condition.add_lost(1, "the disk is too slow");
        }
        self.due.get_or_insert(now + BATCH_DELAY);
    }

    /// Requests a [`StoreEvent::Stored`] with `revision` once the entries added so far are stored. The
    /// pending batch becomes due at once, because a REGISTER is waiting for the event.
    pub fn request_confirmation(&mut self, now: Instant, revision: u64) {
        self.pending.revision = Some(revision);
        self.due = Some(now);
    }

    /// Sends the pending batch to the `spool` thread if the batch is due. If the thread's queue is
    /// full, the batch stays pending and is due again in a millisecond.
    pub fn flush(&mut self, now: Instant) {
        if self.due.take_if(|due| *due <= now).is_some()
            && let Err(TrySendError::Full(batch)) = self.batches.try_send(std::mem::take(&mut self.pending))
        {
            self.pending = batch;
            self.due = Some(now + Duration::from_millis(1));
        }
    }

    /// Returns when [`Self::flush`] must next be called.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.due
    }

    /// Waits for the store's next event. Cancelling the call loses no event.
    pub async fn next_event(&mut self) -> Option<StoreEvent> {
        self.events.recv().await
    }

    /// Returns the store's next event, if there is one, without waiting.
    pub fn poll_event(&mut self) -> Option<StoreEvent> {
        self.events.try_recv().ok()
    }

    /// Sends the pending batch, and waits up to [`CLOSE_TIMEOUT`] for the `spool` thread to write
    /// everything. A thread that has stalled is left behind.
    pub(super) async fn close(self) {
        let Self { mut pending, batches, events, added, progress, thread_ended, .. } = self;
        drop(events);
        progress.is_closing.store(true, Ordering::Relaxed);
        let finish = async {
            while let Err(TrySendError::Full(batch)) = batches.try_send(pending) {
                pending = batch;
                sleep(Duration::from_millis(5)).await;
            }
            drop(batches);
            let _ = thread_ended.await;
        };
        if timeout(CLOSE_TIMEOUT, finish).await.is_err() {
            let entries = added - progress.written.load(Ordering::Acquire);
            tracing::error!(entries, "a write has stalled, so the last records or registrations may be lost");
        }
    }
}
