//! Keeps dialogue records and registrations in SQLite or PostgreSQL.
//!
//! Every entry is first appended to the spool, a queue of files on the local disk, and is moved from
//! there into the database. Entries therefore take the same path whether the database is up or down.
//! Only when the spool's disk fails do they go straight to the database.
//!
//! ```text
//! signalling thread     `spool` thread       I/O runtime
//! Writer::add ────────► Spool::append ─────► Applier ─────► Database
//!      ▲                     │                                 │
//!      ├─ StoreEvent::Stored ┘                                 │
//!      └─ StoreEvent::Restored ────────────────────────────────┘
//! ```
//!
//! The I/O runtime has one thread, which also serves the API and the HTTP, SMPP and GSUP back ends.
//! A stalled disk must not stop them, so the store opens, reads and removes its files on Tokio's
//! blocking threads.

mod appender;
mod applier;
pub mod backup;
mod clock;
mod database;
mod entry;
mod error;
mod event;
pub mod export;
mod filter;
mod health;
mod load;
mod migrations;
mod notification;
mod peer;
mod postgres;
mod retention;
mod schema;
mod settings;
mod sharing;
pub mod spool;
mod sqlite_lock;
mod url;
mod wait;
mod writer;

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use self::appender::Appender;
use self::applier::Applier;
pub use self::clock::handle::StoreClock;
use self::clock::timekeeper::Timekeeper;
pub use self::database::Database;
pub use self::entry::Entry;
pub use self::error::Error;
pub use self::event::StoreEvent;
pub use self::filter::{Filter, parse_time};
pub use self::health::Health;
pub use self::peer::Peer;
pub use self::settings::{Location, Settings};
pub use self::spool::Spool;
pub use self::wait::announced;
pub use self::writer::Writer;
use crate::ussi::registration::Binding;

/// How long a stopping server waits for its files to be closed and removed.
const CLEAN_UP_TIMEOUT: Duration = Duration::from_secs(1);

/// The store of a running server: the spool, the database, and the tasks that connect them.
pub struct Store {
    pub database: Database,
    pub writer: Writer,
    pub clock: StoreClock,
    pub spool: Arc<Spool>,
    /// Tells the applier to finish.
    stop: oneshot::Sender<()>,
    applier: tokio::task::JoinHandle<()>,
    /// The folder of a [`Location::Temporary`] store. Dropping it removes the folder.
    temporary: Option<TempDir>,
    /// The lock that keeps other servers off a SQLite file.
    lock: Option<File>,
}

/// The parts of a [`Store`] that cannot be created without waiting for the disk.
struct Storage {
    database: Database,
    spool: Arc<Spool>,
    temporary: Option<TempDir>,
    lock: Option<File>,
}

impl Storage {
    /// Opens the spool and the database, and sends the bindings of each spool file to `spooled`.
    /// This function blocks.
    fn open(settings: &Settings, spooled: &mpsc::Sender<Vec<Binding>>) -> Result<Self, Error> {
        let (settings, temporary) = settings.resolve()?;
        // This step comes first, because it also creates the folder of a SQLite file that is beside the spool.
        Spool::create_folder(&settings.spool_folder())?;
        let database = Database::new(&settings.location, true)?;
        let lock = match &settings.location {
            Location::Sqlite(file) => Some(sqlite_lock::lock(file)?),
            Location::Postgres(_) | Location::Temporary => None,
        };
        let spool = Arc::new(Spool::open(&settings.spool_folder(), settings.spool_limit)?);
        spool::read_all(&settings.spool_folder(), |entries| {
            let _ = spooled.blocking_send(entries.into_iter().filter_map(Entry::into_binding).collect());
        })?;
        Ok(Self { database, spool, temporary, lock })
    }
}

impl Store {
    /// Opens the store, migrates the database, and passes every stored binding to `restore`. The
    /// store's tasks run on `runtime`.
    ///
    /// If the database is unreachable, `restore` gets only the bindings in the spool. The database's bindings
    /// then arrive as [`StoreEvent::Restored`] once it is back.
    pub async fn open(
        settings: &Settings,
        runtime: &Handle,
        mut restore: impl FnMut(Vec<Binding>),
    ) -> Result<Self, Error> {
        let (spooled_sender, mut spooled) = mpsc::channel(1);
        let opening = runtime.spawn_blocking({
            let settings = settings.clone();
            move || Storage::open(&settings, &spooled_sender)
        });
        let read_spool = async {
            while let Some(bindings) = spooled.recv().await {
                restore(bindings);
            }
            opening.await.map_err(io::Error::from)?
        };
        let Storage { database, spool, temporary, lock } =
            announced("the spool to be read", read_spool).await?;

        let (event_sender, mut events) = mpsc::channel(64);
        let (receipt_sender, receipts) = mpsc::channel(4096);
        runtime.spawn(sharing::confirm_when_shared(
            receipts,
            spool.applied.subscribe(),
            event_sender.clone(),
            matches!(database, Database::Postgres(_)),
        ));

        let clock_events = event_sender.clone();
        let (stop, stopped) = oneshot::channel();
        let (started_sender, mut started) = oneshot::channel();
        let applier = Applier::new(database.clone(), spool.clone(), settings, event_sender);
        let applier = runtime.spawn(applier.run(started_sender, stopped));
        loop {
            tokio::select! {
                biased;
                Some(StoreEvent::Restored(bindings)) = events.recv() => restore(bindings),
                result = &mut started => break result.unwrap_or(Ok(()))?,
            }
        }
        let clock = settings.clock.clone();
        let timekeeper = Timekeeper::new(database.clone(), clock.clone());
        timekeeper.start(runtime, clock_events, !spool.is_database_down()).await;
        let appender = Appender::new(spool.clone(), database.clone(), runtime.clone(), receipt_sender);
        let writer = Writer::start(appender, events)?;
        Ok(Self { database, writer, clock, spool, stop, applier, temporary, lock })
    }

    /// Writes the pending entries to the spool, and gives the database three seconds to take them.
    /// Entries that it does not take in that time stay in the spool for the next start. Each wait
    /// has a limit, so closing takes at most eight seconds even if the disk has stalled.
    pub async fn close(self) {
        let Self { writer, spool, stop, applier, temporary, lock, .. } = self;
        writer.close().await;
        let _ = stop.send(());
        let _ = applier.await;
        // Closing the spool's files and removing a temporary folder can both wait for the disk. They get a
        // thread of their own, because a runtime does not end before its blocking threads have.
        let (done, removed) = oneshot::channel();
        let remove = move || {
            drop(spool);
            drop(temporary);
            drop(lock);
            let _ = done.send(());
        };
        let _ = std::thread::Builder::new().name("store-close".to_owned()).spawn(remove);
        let _ = tokio::time::timeout(CLEAN_UP_TIMEOUT, removed).await;
    }
}

/// Opens an existing database for `ussid records`, which may run beside a server. Spool files that a
/// killed server left behind are applied first, so that the export includes their records. They are
/// left alone, with a warning, if they are for another database or this database is read-only.
///
/// Unlike [`Store::open`], this function blocks its thread, on which the command runs nothing else.
pub async fn open_for_export(settings: &Settings) -> Result<Database, Error> {
    let database = Database::new(&settings.location, false)?;
    match announced("the database to answer", database.check_writable()).await {
        Ok(()) | Err(Error::ReadOnly) => database.migrate().await?,
        Err(error) => return Err(error),
    }
    if let Ok(spool) = Spool::open(&settings.spool_folder(), settings.spool_limit) {
        let apply = async {
            if spool.depth() > 0 {
                spool.marker.check(&database.identity().await?)?;
                database.check_writable().await?;
            }
            applier::apply_all(&database, &Arc::new(spool)).await
        };
        match announced("the database to take the spool", apply).await {
            Err(error @ (Error::ForeignSpool { .. } | Error::ReadOnly)) => {
                tracing::warn!(%error, "the entries in the spool are left out");
            }
            applied => applied?,
        }
    }
    Ok(database)
}

#[cfg(test)]
mod tests;
