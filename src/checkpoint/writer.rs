//! The handle through which checkpoints are submitted, and the `checkpoint` thread that writes them.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, watch};

use super::format::{self, Changes, Saved};
use super::log::Log;

/// The most bytes that may wait for a disk that has stalled or failed. Further changes are dropped.
pub const MAX_QUEUED: usize = crate::util::bound::scaled(64 << 20, 1 << 20);
/// The pause after each write, in which further changes gather. Waking the thread costs more than the write
/// does: with a pause of 2 ms, it took a tenth of the server's CPU at 1,000 dialogues a second.
const PAUSE: Duration = Duration::from_millis(10);
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// How long a stopping server waits for the last write and its sync.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// What earlier servers left unfinished.
#[derive(Default)]
pub struct Recovered {
    pub saved: Saved,
    /// True if changes may be missing, because the disk was failing or the machine itself went down.
    pub may_be_stale: bool,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    /// The highest revision that has been submitted.
    revision: u64,
    is_closing: bool,
}

#[derive(Default)]
struct Shared {
    /// This lock is never held during a file operation.
    queue: Mutex<Queue>,
    has_work: Condvar,
    written: watch::Sender<u64>,
    closed: Notify,
    is_failing: AtomicBool,
    lost: AtomicU64,
}

/// Accepts changes from any thread without waiting for the disk. Clones share the queue.
///
/// The default value has no thread behind it, and is for tests.
#[derive(Clone, Default)]
pub struct Checkpoints(Arc<Shared>);

impl Checkpoints {
    /// Takes over what dead servers have left in the spool's folder, and starts the `checkpoint` thread.
    /// This function blocks.
    pub fn open(spool_folder: &Path) -> io::Result<(Self, Recovered)> {
        let (log, saved, is_current) = Log::open(spool_folder)?;
        let checkpoints = Self::default();
        let shared = checkpoints.0.clone();
        std::thread::Builder::new().name("checkpoint".to_owned()).spawn(move || shared.write_all(log))?;
        Ok((checkpoints, Recovered { saved, may_be_stale: !is_current }))
    }

    /// Queues `changes` to be written, and empties it.
    pub fn submit(&self, changes: &mut Changes) {
        self.submit_revision(changes, 0);
    }

    /// Does the same as [`Self::submit`]. Once the changes are written, [`Self::written`] reaches `revision`.
    pub fn submit_revision(&self, changes: &mut Changes, revision: u64) {
        let mut queue = self.0.queue();
        let was_empty = queue.lines.is_empty();
        if was_empty || queue.lines.len() + changes.0.len() <= MAX_QUEUED {
            queue.lines.extend_from_slice(&changes.0);
            queue.revision = queue.revision.max(revision);
        } else {
            self.0.lost.fetch_add(format::lines(&changes.0).count() as u64, Ordering::Relaxed);
        }
        drop(queue);
        changes.0.clear();
        if was_empty {
            self.0.has_work.notify_one();
        }
    }

    /// Watches the highest revision that has been written, and so would survive the process.
    pub fn written(&self) -> watch::Receiver<u64> {
        self.0.written.subscribe()
    }

    /// Whether the latest write failed.
    pub fn is_failing(&self) -> bool {
        self.0.is_failing.load(Ordering::Relaxed)
    }

    /// How many changes were dropped because the queue was full.
    pub fn lost(&self) -> u64 {
        self.0.lost.load(Ordering::Relaxed)
    }

    /// Writes and syncs what has been submitted. Later changes may not be written.
    pub async fn close(&self) {
        self.0.queue().is_closing = true;
        self.0.has_work.notify_one();
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, self.0.closed.notified()).await;
    }
}

impl Shared {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs the `checkpoint` thread until the handle is closed.
    fn write_all(&self, mut log: Log) {
        let mut lost_before = 0;
        loop {
            let idle = |queue: &mut Queue| queue.lines.is_empty() && !queue.is_closing;
            let mut queue =
                self.has_work.wait_while(self.queue(), idle).unwrap_or_else(PoisonError::into_inner);
            let lines = std::mem::take(&mut queue.lines);
            let revision = queue.revision;
            let is_last = queue.is_closing;
            drop(queue);
            while !lines.is_empty()
                && let Err(error) = log.append(&lines)
            {
                if !self.is_failing.swap(true, Ordering::Relaxed) {
                    tracing::error!(%error, "checkpoints cannot be written, so a crash would lose the open dialogues");
                    log.set_current(false);
                }
                if self.queue().is_closing {
                    return self.closed.notify_one();
                }
                std::thread::sleep(RETRY_DELAY);
            }
            self.written.send_if_modified(|written| std::mem::replace(written, revision) != revision);
            if is_last {
                break;
            }
            if self.is_failing.swap(false, Ordering::Relaxed) {
                tracing::info!("checkpoints are being written again");
                continue;
            }
            let lost = self.lost.load(Ordering::Relaxed);
            if std::mem::replace(&mut lost_before, lost) != lost {
                tracing::error!(lost, "checkpoints were dropped, because the disk did not take them in time");
            }
            log.set_current(lost == 0);
            // A failure leaves the files larger than they need be, and the next write reports it.
            let _ = log.compact();
            std::thread::sleep(PAUSE);
        }
        if let Err(error) = log.close() {
            tracing::warn!(%error, "the checkpoints could not be closed");
        }
        self.closed.notify_one();
    }
}
