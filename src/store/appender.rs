//! The `spool` thread, which makes each batch of entries durable.
//!
//! It appends the batch to the spool. If the disk fails, it commits the batch straight to the database.
//! If both fail, it tries them again for a while, and then counts the batch as lost.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::database::Database;
use super::entry::Entry;
use super::spool::{Disk, Spool};

/// The most batches that may be queued for the thread.
pub const MAX_BATCHES: usize = 16;
/// How long a batch is retried, since a full disk or a lack of file descriptors may be temporary. Later
/// entries wait in memory meanwhile.
const RETRY_PERIOD: Duration = Duration::from_secs(10);
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// How long the thread waits for a batch before it tidies the spool, or tests a disk that has failed.
const IDLE_DELAY: Duration = Duration::from_secs(2);
/// The most entries in one transaction that bypasses the spool.
const MAX_DIRECT: usize = 1024;
/// The shortest time between two warnings that the disk fails. A disk that is nearly full fails often.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// The thread's report that it has finished with a batch for which a REGISTER is waiting.
pub struct Receipt {
    /// The registrar's revision that the batch covers.
    pub revision: u64,
    /// The spool's [`Spool::end_position`] after the batch.
    pub position: u64,
    pub spooled_at: Instant,
}

/// Entries that are appended to the spool together.
#[derive(Default)]
pub struct Batch {
    pub entries: Vec<Entry>,
    /// The registrar's revision to confirm once the batch is on the disk.
    pub revision: Option<u64>,
    /// How many entries were discarded because the batch was full. They are already counted as lost.
    pub dropped: usize,
}

/// What the thread and its writer tell each other, apart from batches.
#[derive(Default)]
pub struct Progress {
    /// How many entries are durable or have been counted as lost. They finish in the order of adding.
    pub written: AtomicU64,
    /// True once the server is stopping, when a batch that fails is no longer retried.
    pub is_closing: AtomicBool,
}

/// The state of the `spool` thread.
pub struct Appender {
    pub spool: Arc<Spool>,
    pub progress: Arc<Progress>,
    database: Database,
    /// The runtime on which the database's calls run.
    runtime: Handle,
    receipts: mpsc::Sender<Receipt>,
    warned_at: Option<Instant>,
    /// True from a warning that the disk fails until the log line that it works again.
    has_warned: bool,
}

impl Appender {
    pub fn new(
        spool: Arc<Spool>,
        database: Database,
        runtime: Handle,
        receipts: mpsc::Sender<Receipt>,
    ) -> Self {
        Self {
            spool,
            progress: Arc::default(),
            database,
            runtime,
            receipts,
            warned_at: None,
            has_warned: false,
        }
    }

    /// Stores each batch until the sender is dropped, and sends a [`Receipt`] for each that has a revision.
    pub fn run(mut self, batches: &Receiver<Batch>) {
        loop {
            let mut batch = match batches.recv_timeout(IDLE_DELAY) {
                Ok(batch) => batch,
                Err(RecvTimeoutError::Timeout) => {
                    self.handle_idle();
                    continue;
                }
                Err(RecvTimeoutError::Disconnected) => return self.spool.seal(),
            };
            // Batches that queued up during the previous sync are merged, so that they need only one sync.
            for next in batches.try_iter().take(MAX_BATCHES) {
                batch.entries.extend(next.entries);
                batch.revision = next.revision.or(batch.revision);
                batch.dropped += next.dropped;
            }
            let count = batch.entries.len() + batch.dropped;
            self.store(batch.entries);
            self.progress.written.fetch_add(count as u64, Ordering::Release);
            if let Some(revision) = batch.revision {
                let position = self.spool.end_position();
                let _ =
                    self.receipts.blocking_send(Receipt { revision, position, spooled_at: Instant::now() });
            }
        }
    }

    /// Returns once each entry is in the spool or the database, or has been counted as lost.
    fn store(&mut self, mut entries: Vec<Entry>) {
        let deadline = Instant::now() + RETRY_PERIOD;
        while !entries.is_empty() {
            let is_last_try = Instant::now() >= deadline || self.progress.is_closing.load(Ordering::Relaxed);
            let error = match self.spool.append(&mut entries) {
                Ok(dropped) => {
                    self.spool.condition.add_lost(dropped, "the spool is full");
                    return self.report_recovery();
                }
                Err(error) => error,
            };
            self.report_failure(&error);
            self.commit_directly(&mut entries);
            self.spool.condition.set_disk(if entries.is_empty() { Disk::Bypassed } else { Disk::Failing });
            if is_last_try {
                return self.spool.condition.add_lost(entries.len(), &error.to_string());
            }
            if !entries.is_empty() {
                std::thread::sleep(RETRY_DELAY);
            }
        }
    }

    /// Commits entries to the database, and leaves in `entries` those that it could not commit.
    ///
    /// They overtake the entries in the spool. That does no harm, because the newest version of a
    /// binding wins in any order.
    fn commit_directly(&self, entries: &mut Vec<Entry>) {
        while !entries.is_empty() && !self.spool.is_database_down() {
            let start = entries.len().saturating_sub(MAX_DIRECT);
            let part = entries[start..].to_vec();
            let database = self.database.clone();
            let (sender, result) = sync_channel(1);
            self.runtime.spawn(async move { sender.send(database.apply_storable(&part).await) });
            let Ok(Ok(refused)) = result.recv() else { return };
            self.spool.condition.add_lost(refused, "the database refuses them");
            entries.truncate(start);
        }
    }

    /// Lets the file that the database has taken be removed, and tests a disk that has failed. An unready
    /// server gets no traffic, so without the test it would never learn that the fault is over.
    fn handle_idle(&mut self) {
        self.spool.seal_if_applied();
        if self.spool.condition.disk() == Disk::Writable {
            return;
        }
        if self.spool.test_disk().is_ok() {
            self.report_recovery();
        } else if matches!(self.database, Database::Postgres(_)) {
            // The applier keeps testing PostgreSQL, and the server is unready while that test fails.
            self.spool.condition.set_disk(Disk::Bypassed);
        }
    }

    fn report_failure(&mut self, error: &io::Error) {
        if !self.has_warned && self.warned_at.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) {
            tracing::warn!(%error, "the spool cannot be written, so writes go straight to the database if it takes them");
            self.warned_at = Some(Instant::now());
            self.has_warned = true;
        }
    }

    fn report_recovery(&mut self) {
        self.spool.condition.set_disk(Disk::Writable);
        if std::mem::take(&mut self.has_warned) {
            tracing::info!("the spool can be written again");
        }
    }
}
