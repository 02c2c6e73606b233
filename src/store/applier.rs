//! The task that applies the spool's entries to the database, and deletes expired rows.
//!
//! The task takes a chunk from the front of the spool, commits it, and only then advances the spool.
//! After a failure it tries the same chunk again, so an outage loses nothing that is in the spool.

use std::fs::File;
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
use super::sharing;
use super::spool::{Chunk, Spool};
use super::wait::{CALL_TIMEOUT, announced, within};
use crate::util::rate::RateLimit;

const RETRY_DELAY: Duration = Duration::from_millis(500);
/// How often a database that gets no writes is tested, so that an outage shows on a quiet server too.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// The rate, in entries a second, above which the applier pauses for [`BATCHING_DELAY`] to let entries
/// accumulate. A commit costs as much as a hundred entries, so fewer and larger commits are cheaper.
const BATCHING_RATE: u32 = 500;
const BATCHING_DELAY: Duration = Duration::from_millis(500);
/// How long a stopping server keeps applying the spool.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// The next step in preparing the database. After a failure, the preparation resumes at the same step.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Migrate,
    ClaimSpool,
    Follow,
    Load,
    /// Checks that the database takes writes, and publishes this server to its peers.
    Publish,
    Ready,
}

/// The state of the task that moves entries from the spool into the database.
pub struct Applier {
    database: Database,
    spool: Arc<Spool>,
    retention: Retention,
    /// This server, which is published to the other peers at the start and after each outage.
    local_peer: Option<Peer>,
    events: mpsc::Sender<StoreEvent>,
    stage: Stage,
    /// The spool's marker, which is held while the server runs.
    marker: Option<File>,
    /// The error that was last logged in the current outage, kept so that it is not logged again.
    last_error: Option<String>,
    /// Measures the applied entries against [`BATCHING_RATE`].
    rate: RateLimit,
    /// True if entries have exceeded [`BATCHING_RATE`] since the last pause.
    is_batching: bool,
    /// When the database is to be tested, unless it takes a write before then.
    check_at: Instant,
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
    chunk.is_damaged |= database.apply_storable(&chunk.entries).await? > 0;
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
            stage: Stage::Migrate,
            marker: None,
            last_error: None,
            rate: RateLimit::default(),
            is_batching: false,
            check_at: Instant::now() + CHECK_INTERVAL,
        }
    }

    /// Loads the stored bindings, and then applies the spool until `stop` fires.
    ///
    /// `started` receives the result of the first attempt to load. An outage is reported as success,
    /// because the server can start without its database. Any other error ends the task.
    pub async fn run(mut self, started: oneshot::Sender<Result<(), Error>>, stop: oneshot::Receiver<()>) {
        match self.prepare(true).await {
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
            if matches!(self.stage, Stage::Publish | Stage::Ready) {
                let _ = apply_all(&self.database, &self.spool).await;
            }
            self.database.close().await;
        };
        let _ = timeout(CLOSE_TIMEOUT, finish).await;
    }

    /// Takes the remaining steps of [`Stage`]. While the server `is_starting`, each slow step is logged.
    async fn prepare(&mut self, is_starting: bool) -> Result<(), Error> {
        if is_starting {
            // A standby can still supply the registrations.
            match announced("the database to answer", self.database.check_writable()).await {
                Ok(()) | Err(Error::ReadOnly) => {}
                Err(error) => return Err(error),
            }
        }
        loop {
            self.stage = match self.stage {
                Stage::Migrate => self.database.migrate().await.map(|()| Stage::ClaimSpool)?,
                Stage::ClaimSpool => {
                    announced("the spool to be matched with its database", self.claim_spool(is_starting))
                        .await?;
                    Stage::Follow
                }
                Stage::Follow => {
                    announced("PostgreSQL to accept a listener", self.start_following()).await;
                    Stage::Load
                }
                Stage::Load => {
                    announced("the registrations to load", restore_all(&self.database, &self.events)).await?;
                    Stage::Publish
                }
                Stage::Publish if is_starting => {
                    announced("the database to take a write", self.publish()).await.map(|()| Stage::Ready)?
                }
                Stage::Publish => self.publish().await.map(|()| Stage::Ready)?,
                Stage::Ready => return Ok(()),
            };
        }
    }

    /// Checks that the spool belongs to this database, and marks it so.
    ///
    /// A server that started without its database is already serving, so a mismatch does not stop it. It
    /// applies only its own entries, and leaves those that it found for the database they belong to.
    async fn claim_spool(&mut self, is_starting: bool) -> Result<(), Error> {
        let identity = self.database.identity().await?;
        let is_shared = matches!(self.database, Database::Postgres(_));
        let spool = self.spool.clone();
        let claim = tokio::task::spawn_blocking(move || spool.marker.claim(&identity, is_shared));
        match claim.await.map_err(io::Error::from)? {
            Ok(marker) => self.marker = marker,
            Err(error @ (Error::ForeignSpool { .. } | Error::SpoolInUse(_))) if !is_starting => {
                tracing::error!(%error, "only this server's own entries are applied, and it will not start again like this");
                self.spool.disown_inherited();
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Starts the task that follows the peers' registrations, and waits for its first attempt to listen.
    async fn start_following(&self) {
        if let Database::Postgres(pool) = &self.database {
            let (first_attempt, first_attempt_ended) = oneshot::channel();
            tokio::spawn(sharing::follow_peers(pool.clone(), self.events.clone(), first_attempt));
            let _ = first_attempt_ended.await;
        }
    }

    async fn publish(&self) -> Result<(), Error> {
        self.database.check_writable().await?;
        match &self.local_peer {
            Some(peer) => self.database.register_peer(peer).await,
            None => Ok(()),
        }
    }

    /// Marks the database as down, and logs the error if it differs from the previous error.
    fn report_outage(&mut self, error: &Error) {
        self.spool.publish_outage();
        if self.stage == Stage::Ready {
            self.stage = Stage::Publish;
        }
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

    /// Waits for the next append, purge or check. Above [`BATCHING_RATE`], lets entries accumulate instead.
    async fn wait_for_work(&mut self) {
        if !std::mem::take(&mut self.is_batching) {
            let due_at = self.retention.due_at().min(self.check_at);
            let _ = tokio::time::timeout_at(due_at.into(), self.spool.entry_added.notified()).await;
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
        self.prepare(false).await?;
        let applied = apply_next(&self.database, &self.spool).await?;
        let now = Instant::now();
        if applied.is_some() {
            self.check_at = now + CHECK_INTERVAL;
        } else if now >= self.check_at {
            self.check_at = now + CHECK_INTERVAL;
            self.database.check_writable().await?;
        }
        let mut entries = 0..applied.unwrap_or(0);
        self.is_batching |= !entries.all(|_| self.rate.admit(now, BATCHING_RATE, Duration::from_secs(1)));
        if self.retention.due_at() > Instant::now() {
            return Ok(applied.is_some());
        }
        within(CALL_TIMEOUT, self.retention.purge(&self.database)).await?;
        Ok(true)
    }
}
