//! The `checkpoint-sync` thread, which makes written checkpoints survive a power failure.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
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
pub struct Syncer(Sender<Job>);

impl Syncer {
    pub fn start() -> io::Result<Self> {
        let (jobs, queued) = channel();
        std::thread::Builder::new().name("checkpoint-sync".to_owned()).spawn(move || run(&queued))?;
        Ok(Self(jobs))
    }

    pub fn sync(&self, segment: &Arc<OpenSegment>) {
        if !segment.is_queued.swap(true, Ordering::SeqCst) {
            let _ = self.0.send(Job::Sync(segment.clone()));
        }
    }

    /// Deletes a segment once everything that has been written so far is synced. Until then, the segment may
    /// hold the only durable copy of an entry.
    pub fn remove(&self, path: PathBuf) {
        let _ = self.0.send(Job::Remove(path));
    }
}

fn run(queued: &Receiver<Job>) {
    let mut is_failing = false;
    while let Ok(first) = queued.recv() {
        let jobs: Vec<Job> = [first].into_iter().chain(queued.try_iter()).collect();
        for job in jobs {
            let result = match job {
                Job::Sync(segment) => {
                    segment.is_queued.store(false, Ordering::SeqCst);
                    segment.sync()
                }
                Job::Remove(path) => fs::remove_file(path),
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
