//! Keeps dialogue records and registrations in SQLite or PostgreSQL.
//!
//! Every entry is first appended to the spool, a queue of files on the local disk, and is moved from
//! there into the database. Entries therefore take the same path whether the database is up or down.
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

mod applier;
pub mod backup;
mod clock;
mod database;
mod entry;
mod error;
mod event;
pub mod export;
mod filter;
mod load;
mod migrations;
mod notification;
mod peer;
mod retention;
mod settings;
mod sharing;
pub mod spool;
mod url;
mod writer;

use std::io;
use std::sync::Arc;

use tempfile::TempDir;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use self::applier::Applier;
pub use self::clock::handle::StoreClock;
use self::clock::timekeeper::Timekeeper;
pub use self::database::Database;
pub use self::entry::Entry;
pub use self::error::Error;
pub use self::event::StoreEvent;
pub use self::filter::{Filter, parse_time};
pub use self::peer::Peer;
pub use self::settings::{Location, Settings};
pub use self::spool::Spool;
pub use self::writer::Writer;
use crate::ussi::registration::Binding;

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
}

/// The parts of a [`Store`] that cannot be created without waiting for the disk.
struct Storage {
    database: Database,
    spool: Arc<Spool>,
    temporary: Option<TempDir>,
}

impl Storage {
    /// Opens the spool and the database, and sends the bindings of each spool file to `spooled`.
    /// This function blocks.
    fn open(settings: &Settings, spooled: &mpsc::Sender<Vec<Binding>>) -> Result<Self, Error> {
        let (settings, temporary) = settings.resolve()?;
        let spool = Arc::new(Spool::open(&settings.spool_folder(), settings.spool_limit)?);
        spool::read_all(&settings.spool_folder(), |entries| {
            let _ = spooled.blocking_send(entries.into_iter().filter_map(Entry::into_binding).collect());
        })?;
        Ok(Self { database: Database::new(&settings.location, true)?, spool, temporary })
    }
}

impl Store {
    /// Opens the store, migrates the database, and passes every stored binding to `restore`. The
    /// store's tasks run on `runtime`.
    ///
    /// If the database is down, `restore` gets only the bindings in the spool. The database's bindings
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
        while let Some(bindings) = spooled.recv().await {
            restore(bindings);
        }
        let Storage { database, spool, temporary } = opening.await.map_err(io::Error::from)??;

        let (event_sender, mut events) = mpsc::channel(64);
        if let Database::Postgres(pool) = &database {
            let (first_attempt, first_attempt_ended) = oneshot::channel();
            runtime.spawn(sharing::follow_peers(pool.clone(), event_sender.clone(), first_attempt));
            let _ = first_attempt_ended.await;
        }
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
        let writer = Writer::start(spool.clone(), receipt_sender, events)?;
        Ok(Self { database, writer, clock, spool, stop, applier, temporary })
    }

    /// Writes the pending entries to the spool, and gives the database three seconds to take them.
    /// Entries that it does not take in that time stay in the spool for the next start.
    pub async fn close(self) {
        let Self { writer, spool, stop, applier, temporary, .. } = self;
        writer.close().await;
        let _ = stop.send(());
        let _ = applier.await;
        // Closing the spool's files and removing a temporary folder can both wait for the disk.
        let remove = move || {
            drop(spool);
            drop(temporary);
        };
        let _ = tokio::task::spawn_blocking(remove).await;
    }
}

/// Opens an existing database for `ussid records`, which may run beside a server. Spool files that a
/// killed server left behind are applied first, so that the export includes their records.
///
/// Unlike [`Store::open`], this function blocks its thread, on which the command runs nothing else.
pub async fn open_for_export(settings: &Settings) -> Result<Database, Error> {
    let database = Database::new(&settings.location, false)?;
    database.migrate().await?;
    if let Ok(spool) = Spool::open(&settings.spool_folder(), settings.spool_limit) {
        applier::apply_all(&database, &Arc::new(spool)).await?;
    }
    Ok(database)
}

#[cfg(test)]
mod tests;
