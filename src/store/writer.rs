//! The signalling thread's handle to the store.
//!
//! The [`Writer`] collects entries in memory and passes them in batches to the `spool` thread, which
//! appends them to the spool. Signalling never waits for the disk: if the disk is too slow, entries
//! queue up to a limit, and further entries are counted as lost.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::entry::Entry;
use super::event::StoreEvent;
use super::spool::Spool;

/// How long an entry waits for others to join its batch. A record must be durable within 200 ms, and
/// this delay leaves most of that time to the disk.
const BATCH_DELAY: Duration = Duration::from_millis(80);
/// The most batches that may be queued for the `spool` thread.
const MAX_BATCHES: usize = 16;
/// The most entries that the pending batch may hold. It keeps growing while a stalled disk keeps the
/// queue of batches full.
const MAX_PENDING: usize = crate::util::bound::scaled(100_000, 5000);
/// How many times a failed append is retried, since a full disk or a lack of file descriptors may be
/// temporary. Later entries wait in memory meanwhile.
const RETRIES: u32 = 40;
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// The shortest time between two log lines about lost entries.
const LOSS_LOG_INTERVAL: Duration = Duration::from_secs(10);

/// The `spool` thread's report that it has finished with a batch for which a REGISTER is waiting.
pub struct Receipt {
    /// The registrar's revision that the batch covers.
    pub revision: u64,
    /// The spool's [`Spool::end_position`] after the batch.
    pub position: u64,
    pub spooled_at: Instant,
}

/// Entries that are appended to the spool together.
#[derive(Default)]
struct Batch {
    entries: Vec<Entry>,
    /// The registrar's revision to confirm once the batch is on the disk.
    revision: Option<u64>,
    /// How many entries were discarded because the batch was full.
    dropped: usize,
}

/// Accepts entries from the signalling thread without blocking, and delivers the store's events.
pub struct Writer {
    /// The batch that is being filled.
    pending: Batch,
    /// When the pending batch is to be sent to the `spool` thread.
    due: Option<Instant>,
    batches: SyncSender<Batch>,
    events: mpsc::Receiver<StoreEvent>,
    thread: std::thread::JoinHandle<()>,
    added: u64,
    /// The counter behind [`Self::written`], which the `spool` thread advances.
    written: Arc<AtomicU64>,
}

impl Writer {
    /// Starts the `spool` thread.
    pub(super) fn start(
        spool: Arc<Spool>,
        receipts: mpsc::Sender<Receipt>,
        events: mpsc::Receiver<StoreEvent>,
    ) -> io::Result<Self> {
        let (batches, queued) = sync_channel(MAX_BATCHES);
        let written = Arc::new(AtomicU64::new(0));
        let thread = std::thread::Builder::new().name("spool".to_owned()).spawn({
            let written = written.clone();
            move || append_batches(&spool, &queued, &receipts, &written)
        })?;
        Ok(Self { pending: Batch::default(), due: None, batches, events, thread, added: 0, written })
    }

    /// Returns how many entries have been passed to [`Self::add`].
    pub fn added(&self) -> u64 {
        self.added
    }

    /// Returns how many entries the store has finished with. Once this count has reached an earlier
    /// value of [`Self::added`], each entry added up to then is durable or has been counted as lost.
    pub fn written(&self) -> u64 {
        self.written.load(Ordering::Acquire)
    }

    /// Adds an entry to the pending batch, or counts the entry as lost if the batch is full.
    pub fn add(&mut self, now: Instant, entry: Entry) {
        self.added += 1;
        if self.pending.entries.len() < MAX_PENDING {
            self.pending.entries.push(entry);
        } else {
            self.pending.dropped += 1;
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

    /// Sends the pending batch, and waits for the `spool` thread to write everything and exit.
    pub(super) async fn close(self) {
        let Self { pending, batches, events, thread, .. } = self;
        drop(events);
        let finish = move || {
            let _ = batches.send(pending);
            drop(batches);
            thread.join()
        };
        let _ = tokio::task::spawn_blocking(finish).await;
    }
}

/// Runs the `spool` thread: appends each batch to the spool until the [`Writer`] closes, and sends a
/// [`Receipt`] for each batch that has a revision.
fn append_batches(
    spool: &Spool,
    batches: &Receiver<Batch>,
    receipts: &mpsc::Sender<Receipt>,
    written: &AtomicU64,
) {
    let mut loss_logged_at = None::<Instant>;
    while let Ok(mut batch) = batches.recv() {
        // Batches that queued up during the previous sync are merged, so that they need only one sync.
        for next in batches.try_iter().take(MAX_BATCHES) {
            batch.entries.extend(next.entries);
            batch.revision = next.revision.or(batch.revision);
            batch.dropped += next.dropped;
        }
        let count = batch.entries.len() + batch.dropped;
        let mut appended = spool.append(&mut batch.entries);
        for _ in 0..RETRIES {
            if appended.is_err() {
                std::thread::sleep(RETRY_DELAY);
                appended = spool.append(&mut batch.entries);
            }
        }
        let (dropped, cause) = match appended {
            Ok(0) => (batch.dropped, "the disk is too slow".to_owned()),
            Ok(dropped) => (batch.dropped + dropped, "the spool is full".to_owned()),
            Err(error) => (batch.dropped + batch.entries.len(), error.to_string()),
        };
        spool.add_lost(dropped);
        written.fetch_add(count as u64, Ordering::Release);
        if dropped > 0 && loss_logged_at.is_none_or(|at| at.elapsed() > LOSS_LOG_INTERVAL) {
            tracing::error!(lost = spool.lost(), cause, "records or registrations are not being stored");
            loss_logged_at = Some(Instant::now());
        }
        if let Some(revision) = batch.revision {
            let receipt = Receipt { revision, position: spool.end_position(), spooled_at: Instant::now() };
            let _ = receipts.blocking_send(receipt);
        }
    }
    spool.seal();
}
