//! The task that applies the spool's entries to the database, and deletes expired rows.
//!
//! The task takes a chunk from the front of the spool, commits it, and only then advances the spool.
//! After a failure it tries the same chunk again, so an outage loses nothing that is in the spool.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::database::Database;
use super::error::Error;
use super::event::StoreEvent;
use super::load::restore_all;
use super::peer::Peer;
use super::retention::Retention;
use super::settings::Settings;
use super::spool::{Chunk, Spool};
use crate::util::rate::RateLimit;

const RETRY_DELAY: Duration = Duration::from_millis(500);
/// How long a write to the database may take. Without a limit, a connection that was silently
/// dropped would block the write for many minutes.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// The rate, in entries a second, above which the applier pauses for [`BATCHING_DELAY`] to let entries
/// accumulate. A commit costs as much as a hundred entries, so fewer and larger commits are cheaper.
const BATCHING_RATE: u32 = 500;
const BATCHING_DELAY: Duration = Duration::from_millis(500);
/// How long a stopping server keeps applying the spool.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// The state of the task that moves entries from the spool into the database.
pub struct Applier {
    database: Database,
    spool: Arc<Spool>,
    retention: Retention,
    /// This server, which is published to the other peers when the database is first reached.
    local_peer: Option<Peer>,
    events: mpsc::Sender<StoreEvent>,
    /// True once the database has been migrated and its bindings have been loaded.
    is_loaded: bool,
    /// The error that was last logged in the current outage, kept so that it is not logged again.
    last_error: Option<String>,
    /// Measures the applied entries against [`BATCHING_RATE`].
    rate: RateLimit,
    /// True if entries have exceeded [`BATCHING_RATE`] since the last pause.
    is_batching: bool,
}

/// Runs a write to the database, and reports it as an outage if it exceeds [`WRITE_TIMEOUT`].
async fn with_timeout<T>(write: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    timeout(WRITE_TIMEOUT, write).await.unwrap_or(Err(sqlx::Error::PoolTimedOut.into()))
}

/// Calls [`Spool::peek`] on a blocking thread, so that a stalled disk delays only the calling task.
/// Cancelling the call loses nothing, because peeking does not advance the spool.
async fn next_chunk(spool: &Arc<Spool>) -> io::Result<Option<Chunk>> {
    let spool = spool.clone();
    tokio::task::spawn_blocking(move || spool.peek()).await?
}

/// Applies the spool's next chunk, and returns the number of entries in it. Returns `None` if the
/// spool is empty.
async fn apply_next(database: &Database, spool: &Arc<Spool>) -> Result<Option<usize>, Error> {
    let Some(mut chunk) = next_chunk(spool).await? else { return Ok(None) };
    match with_timeout(database.apply(&chunk.entries)).await {
        // An entry that can never be stored must not block the others, so each is applied separately.
        Err(error) if error.is_bad_data() => {
            for entry in chunk.entries.chunks(1) {
                match with_timeout(database.apply(entry)).await {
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

/// Applies chunks until the spool is empty or a chunk fails.
pub async fn apply_all(database: &Database, spool: &Arc<Spool>) -> Result<(), Error> {
    while apply_next(database, spool).await?.is_some() {}
    Ok(())
}

impl Applier {
    pub fn new(
        database: Database,
        spool: Arc<Spool>,
        settings: &Settings,
        events: mpsc::Sender<StoreEvent>,
    ) -> Self {
        Self {
            database,
            spool,
            retention: Retention::new(settings),
            local_peer: settings.local_peer.clone(),
            events,
            is_loaded: false,
            last_error: None,
            rate: RateLimit::default(),
            is_batching: false,
        }
    }

    /// Loads the stored bindings, and then applies the spool until `stop` fires.
    ///
    /// `started` receives the result of the first attempt to load. An outage is reported as success,
    /// because the server can start without its database. Any other error ends the task.
    pub async fn run(mut self, started: oneshot::Sender<Result<(), Error>>, stop: oneshot::Receiver<()>) {
        match self.load().await {
            Err(error) if !error.is_outage() => return drop(started.send(Err(error))),
            Err(error) => self.report_outage(&error),
            Ok(()) => {}
        }
        drop(started.send(Ok(())));
        tokio::select! {
            () = self.keep_applying() => {}
            _ = stop => {}
        }
        let finish = async {
            if self.is_loaded {
                let _ = apply_all(&self.database, &self.spool).await;
            }
            self.database.close().await;
        };
        let _ = timeout(CLOSE_TIMEOUT, finish).await;
    }

    /// Migrates the database, publishes this server to its peers, and loads the bindings.
    async fn load(&mut self) -> Result<(), Error> {
        self.database.migrate().await?;
        if let Some(peer) = &self.local_peer {
            self.database.register_peer(peer).await?;
        }
        restore_all(&self.database, &self.events).await?;
        self.is_loaded = true;
        Ok(())
    }

    /// Marks the database as down, and logs the error if it differs from the previous error.
    fn report_outage(&mut self, error: &Error) {
        self.spool.publish_outage();
        if self.last_error.replace(error.to_string()) != self.last_error {
            tracing::warn!(%error, "the database is away, and writes wait in the spool");
        }
    }

    /// Applies entries as they arrive, and retries after every error. Never returns.
    async fn keep_applying(&mut self) {
        loop {
            match self.step().await {
                Ok(may_have_more) => {
                    self.spool.publish_progress();
                    if self.last_error.take().is_some() {
                        tracing::info!(spooled_bytes = self.spool.depth(), "the database is back");
                    }
                    if !may_have_more {
                        self.wait_for_work().await;
                    }
                }
                Err(error) => {
                    self.report_outage(&error);
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
    }

    /// Waits for the next append or purge. Above [`BATCHING_RATE`], lets entries accumulate instead.
    async fn wait_for_work(&mut self) {
        if !std::mem::take(&mut self.is_batching) {
            let _ =
                tokio::time::timeout_at(self.retention.due_at().into(), self.spool.entry_added.notified())
                    .await;
        } else if matches!(self.database, Database::Postgres(_)) {
            // A binding ends the pause, because its REGISTER is not answered until the commit.
            let _ = timeout(BATCHING_DELAY, self.spool.binding_added.notified()).await;
        } else {
            tokio::time::sleep(BATCHING_DELAY).await;
        }
    }

    /// Applies one chunk, and deletes some expired rows if a purge is due. Returns true if there may
    /// be more to do at once.
    async fn step(&mut self) -> Result<bool, Error> {
        if !self.is_loaded {
            self.load().await?;
        }
        let applied = apply_next(&self.database, &self.spool).await?;
        let now = Instant::now();
        let mut entries = 0..applied.unwrap_or(0);
        self.is_batching |= !entries.all(|_| self.rate.admit(now, BATCHING_RATE, Duration::from_secs(1)));
        if self.retention.due_at() > Instant::now() {
            return Ok(applied.is_some());
        }
        with_timeout(self.retention.purge(&self.database)).await?;
        Ok(true)
    }
}
