//! Moves the spool into the database, and removes what is past its time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::spool::Spool;
use super::{Database, Error, News, Node, Settings};
use crate::util::clock::Clock;
use crate::util::rate::RateLimit;

const RETRY: Duration = Duration::from_millis(500);
/// A connection that was cut without a word would otherwise hold a write for many minutes.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// A commit costs as much as a hundred entries, so past this many a second they gather for a while.
const GATHER_FROM: u32 = 500;
const GATHER_FOR: Duration = Duration::from_millis(500);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);
const PURGE_INTERVAL: Duration = Duration::from_secs(60);
/// How long the row of a contact that has left guards against an older copy in some spool.
const TOMBSTONE: Duration = Duration::from_secs(86400);

pub struct Applier {
    database: Database,
    spool: Arc<Spool>,
    retention: Option<Duration>,
    node: Option<Node>,
    reporter: mpsc::Sender<News>,
    is_loaded: bool,
    /// Why the database is away, as last logged.
    complaint: Option<String>,
    purge_at: Instant,
    pace: RateLimit,
    is_pressed: bool,
}

async fn in_time<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    timeout(WRITE_TIMEOUT, work).await.unwrap_or(Err(sqlx::Error::PoolTimedOut.into()))
}

/// How many entries that was. `None` when there was nothing to apply.
pub async fn apply_next(database: &Database, spool: &Spool) -> Result<Option<usize>, Error> {
    let Some(mut chunk) = spool.peek()? else { return Ok(None) };
    match in_time(database.apply(&chunk.entries)).await {
        // One entry that can never be stored must not hold up the rest.
        Err(error) if error.is_bad_data() => {
            for entry in chunk.entries.chunks(1) {
                match in_time(database.apply(entry)).await {
                    Err(error) if error.is_bad_data() => chunk.is_damaged = true,
                    applied => applied?,
                }
            }
        }
        applied => applied?,
    }
    spool.advance(&chunk);
    Ok(Some(chunk.entries.len()))
}

/// Contacts that left lately are loaded too, or an older copy in the spool would bring them back.
pub async fn restore_all(database: &Database, reporter: &mpsc::Sender<News>) -> Result<(), Error> {
    let restore = |bindings| async { drop(reporter.send(News::Restored(bindings)).await) };
    database.load_bindings(Clock::now().micros() - TOMBSTONE.as_micros() as i64, restore).await
}

impl Applier {
    pub fn new(
        database: Database,
        spool: Arc<Spool>,
        settings: &Settings,
        reporter: mpsc::Sender<News>,
    ) -> Self {
        Self {
            database,
            spool,
            retention: settings.retention,
            node: settings.node.clone(),
            reporter,
            is_loaded: false,
            complaint: None,
            purge_at: Instant::now(),
            pace: RateLimit::default(),
            is_pressed: false,
        }
    }

    /// `started` hears of any fault that waiting cannot cure.
    pub async fn run(mut self, started: oneshot::Sender<Result<(), Error>>, stop: oneshot::Receiver<()>) {
        match self.load().await {
            Err(error) if !error.is_outage() => return drop(started.send(Err(error))),
            Err(error) => self.note_outage(&error),
            Ok(()) => {}
        }
        drop(started.send(Ok(())));
        tokio::select! {
            () = self.keep_applying() => {}
            _ = stop => {}
        }
        let last = async {
            while self.is_loaded
                && apply_next(&self.database, &self.spool).await.is_ok_and(|count| count.is_some())
            {
            }
            self.database.close().await;
        };
        let _ = timeout(CLOSE_TIMEOUT, last).await;
    }

    async fn load(&mut self) -> Result<(), Error> {
        self.database.migrate().await?;
        if let Some(node) = &self.node {
            self.database.enrol(node).await?;
        }
        restore_all(&self.database, &self.reporter).await?;
        self.is_loaded = true;
        Ok(())
    }

    fn note_outage(&mut self, error: &Error) {
        self.spool.note_progress(true);
        if self.complaint.replace(error.to_string()) != self.complaint {
            tracing::warn!(%error, "the database is away, and writes wait in the spool");
        }
    }

    async fn keep_applying(&mut self) {
        loop {
            match self.step().await {
                Ok(is_busy) => {
                    self.spool.note_progress(false);
                    if self.complaint.take().is_some() {
                        tracing::info!(spooled_bytes = self.spool.depth(), "the database is back");
                    }
                    if !is_busy {
                        self.rest().await;
                    }
                }
                Err(error) => {
                    self.note_outage(&error);
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }

    async fn rest(&mut self) {
        if !std::mem::take(&mut self.is_pressed) {
            let _ = tokio::time::timeout_at(self.purge_at.into(), self.spool.grew.notified()).await;
        } else if matches!(self.database, Database::Postgres(_)) {
            // A REGISTER waits until the other servers can know of it.
            let _ = timeout(GATHER_FOR, self.spool.has_bindings.notified()).await;
        } else {
            tokio::time::sleep(GATHER_FOR).await;
        }
    }

    /// Whether there may be more to do.
    async fn step(&mut self) -> Result<bool, Error> {
        if !self.is_loaded {
            self.load().await?;
        }
        let (applied, now) = (apply_next(&self.database, &self.spool).await?, Instant::now());
        let mut entries = 0..applied.unwrap_or(0);
        self.is_pressed |= !entries.all(|_| self.pace.admit(now, GATHER_FROM, Duration::from_secs(1)));
        let is_busy = applied.is_some();
        if self.purge_at > Instant::now() {
            return Ok(is_busy);
        }
        let ago = |age: Duration| Clock::now().micros() - age.as_micros() as i64;
        if !in_time(self.database.purge(self.retention.map(ago), ago(TOMBSTONE))).await? {
            self.purge_at =
                Instant::now() + self.retention.map_or(PURGE_INTERVAL, |kept| kept.min(PURGE_INTERVAL));
        }
        Ok(true)
    }
}
