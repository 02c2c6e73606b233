//! The `checkpoint-sync` thread, which makes written checkpoints survive a power failure.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

/// The shortest time between two syncs.
const INTERVAL: Duration = Duration::from_millis(200);

/// A segment that is open for writing.
pub struct OpenSegment {
    pub file: File,
    folder: PathBuf,
    /// True while a sync of this file waits in the queue.
    is_queued: AtomicBool,
}

impl OpenSegment {
    pub fn new(file: File, folder: PathBuf) -> Arc<Self> {
        Arc::new(Self { file, folder, is_queued: false.into() })
    }

    /// Syncs the file, and the folder entries that lead to it.
    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()?;
        self.folder.ancestors().take(2).try_for_each(|folder| File::open(folder)?.sync_all())
    }
}

enum Job {
    Sync(Arc<OpenSegment>),
    Remove(PathBuf),
}

/// The queue of the thread, which ends when this is dropped. Each segment is queued at most once for each
/// kind of job, which bounds the queue.
pub struct Syncer {
    jobs: Sender<Job>,
    /// False once this has been dropped. The thread holds the lock while it deletes a segment.
    may_remove: Arc<Mutex<bool>>,
}

impl Drop for Syncer {
    /// Cancels the queued deletions, because the next owner of the folder may be reading those segments.
    fn drop(&mut self) {
        *self.may_remove.lock().unwrap_or_else(PoisonError::into_inner) = false;
    }
}

impl Syncer {
    pub fn start() -> io::Result<Self> {
        let (jobs, queued) = channel();
        let may_remove = Arc::new(Mutex::new(true));
        let shared = may_remove.clone();
        std::thread::Builder::new()
            .name("checkpoint-sync".to_owned())
            .spawn(move || run(&queued, &shared))?;
        Ok(Self { jobs, may_remove })
    }

    pub fn sync(&self, segment: &Arc<OpenSegment>) {
        if !segment.is_queued.swap(true, Ordering::SeqCst) {
            let _ = self.jobs.send(Job::Sync(segment.clone()));
        }
    }

    /// Deletes a segment once everything that has been written so far is synced. Until then, the segment may
    /// hold the only durable copy of an entry.
    pub fn remove(&self, path: PathBuf) {
        let _ = self.jobs.send(Job::Remove(path));
    }
}

fn run(queued: &Receiver<Job>, may_remove: &Mutex<bool>) {
    let mut is_failing = false;
    while let Ok(first) = queued.recv() {
        let jobs: Vec<Job> = [first].into_iter().chain(queued.try_iter()).collect();
        for job in jobs {
            let result = match job {
                Job::Sync(segment) => {
                    segment.is_queued.store(false, Ordering::SeqCst);
                    segment.sync()
                }
                Job::Remove(path) => {
                    let may_remove = may_remove.lock().unwrap_or_else(PoisonError::into_inner);
                    if *may_remove { fs::remove_file(path) } else { Ok(()) }
                }
            };
            // A server that has stopped has removed its folder.
            let error = result.err().filter(|error| error.kind() != io::ErrorKind::NotFound);
            if let Some(error) = error.as_ref().filter(|_| !is_failing) {
                tracing::error!(%error, "a file of checkpoints cannot be synced or deleted");
            }
            is_failing = error.is_some();
        }
        std::thread::sleep(INTERVAL);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_segment_is_deleted_after_the_log_has_been_closed() {
        let folder = tempfile::tempdir().unwrap();
        let [first, second] = ["1.log", "2.log"].map(|name| folder.path().join(name));
        fs::write(&first, "").unwrap();
        fs::write(&second, "").unwrap();
        let syncer = Syncer::start().unwrap();
        syncer.remove(first.clone());
        let is_deleted = (0..1000).any(|_| {
            std::thread::sleep(Duration::from_millis(10));
            !first.exists()
        });
        assert!(is_deleted);
        // The thread now sleeps, so this deletion waits in the queue.
        syncer.remove(second.clone());
        drop(syncer);
        let existed = second.exists();
        std::thread::sleep(2 * INTERVAL);
        assert_eq!(second.exists(), existed);
    }
}
