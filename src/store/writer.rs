//! Gathers entries on the signalling thread, and hands them in batches to a thread that spools them.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::Entry;
use super::spool::Spool;
use crate::ussi::registration::Binding;

/// Leaves most of the 200 ms within which a record is durable to the disk.
const BATCH_DELAY: Duration = Duration::from_millis(80);
const MAX_BATCHES: usize = 16;
/// Entries that wait in memory for a stalled disk.
const MAX_PENDING: usize = crate::util::bound::scaled(100_000, 5000);
/// A full disk or a lack of file descriptors may pass. Meanwhile later entries wait in memory.
const RETRIES: u32 = 40;
const RETRY_DELAY: Duration = Duration::from_millis(250);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

pub enum News {
    /// Every change up to this revision is on the disk, or cannot be put there.
    Stored(u64),
    Restored(Vec<Binding>),
}

#[derive(Default)]
struct Batch {
    entries: Vec<Entry>,
    revision: Option<u64>,
    dropped: usize,
}

pub struct Writer {
    pending: Batch,
    due: Option<Instant>,
    batches: SyncSender<Batch>,
    news: mpsc::Receiver<News>,
    thread: std::thread::JoinHandle<()>,
}

impl Writer {
    pub(super) fn start(
        spool: Arc<Spool>,
        reporter: mpsc::Sender<(u64, u64, Instant)>,
        news: mpsc::Receiver<News>,
    ) -> io::Result<Self> {
        let (batches, to_spool) = sync_channel(MAX_BATCHES);
        let thread = std::thread::Builder::new()
            .name("spool".to_owned())
            .spawn(move || run(&spool, &to_spool, &reporter))?;
        Ok(Self { pending: Batch::default(), due: None, batches, news, thread })
    }

    pub fn add(&mut self, now: Instant, entry: Entry) {
        if self.pending.entries.len() < MAX_PENDING {
            self.pending.entries.push(entry);
        } else {
            self.pending.dropped += 1;
        }
        self.due.get_or_insert(now + BATCH_DELAY);
    }

    /// Someone waits for what has been added, so it goes at once, and [`News::Stored`] follows.
    pub fn confirm(&mut self, now: Instant, revision: u64) {
        (self.pending.revision, self.due) = (Some(revision), Some(now));
    }

    pub fn flush(&mut self, now: Instant) {
        if self.due.take_if(|due| *due <= now).is_some()
            && let Err(TrySendError::Full(batch)) = self.batches.try_send(std::mem::take(&mut self.pending))
        {
            (self.pending, self.due) = (batch, Some(now + Duration::from_millis(1)));
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.due
    }

    /// Cancelling it loses nothing.
    pub async fn news(&mut self) -> Option<News> {
        self.news.recv().await
    }

    pub fn ready_news(&mut self) -> Option<News> {
        self.news.try_recv().ok()
    }

    pub(super) async fn close(self) {
        let Self { pending, batches, news, thread, .. } = self;
        drop(news);
        let last = move || {
            let _ = batches.send(pending);
            drop(batches);
            thread.join()
        };
        let _ = tokio::task::spawn_blocking(last).await;
    }
}

/// Reports each revision with the spool's mark and the time.
fn run(spool: &Spool, batches: &Receiver<Batch>, reporter: &mpsc::Sender<(u64, u64, Instant)>) {
    let mut complained = None::<Instant>;
    while let Ok(mut batch) = batches.recv() {
        // What gathered during the last sync shares the next one.
        for next in batches.try_iter().take(MAX_BATCHES) {
            batch.entries.extend(next.entries);
            (batch.revision, batch.dropped) =
                (next.revision.or(batch.revision), batch.dropped + next.dropped);
        }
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
        if dropped > 0 && complained.is_none_or(|at| at.elapsed() > COMPLAINT_INTERVAL) {
            tracing::error!(lost = spool.lost(), cause, "records or registrations are not being stored");
            complained = Some(Instant::now());
        }
        batch.revision.map(|revision| reporter.blocking_send((revision, spool.mark(), Instant::now())));
    }
    spool.seal();
}
