//! Records and registrations. Everything is written to the spool first and to the database from
//! there, so the same path is taken whether the database is up or away.

mod applier;
mod database;
pub mod export;
mod filter;
mod load;
mod peers;
mod settings;
pub mod spool;
mod writer;

use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use tokio::sync::{mpsc, oneshot};

use self::applier::Applier;
pub use self::database::Database;
pub use self::filter::{Filter, parse_time};
pub use self::peers::Node;
pub use self::settings::{Location, Settings};
pub use self::spool::Spool;
pub use self::writer::{News, Writer};
use crate::bridge::Record;
use crate::ussi::registration::Binding;

/// One line of the spool. Applying one twice changes nothing, which is what makes replay exact.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Entry {
    Record(Record),
    Binding(Binding),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the database was made by a newer ussid (its migration {0} is unknown here): upgrade ussid")]
    NewerSchema(i64),
    #[error("database: {0}")]
    Database(#[from] sqlx::Error),
    #[error("database: {0}")]
    Migration(sqlx::migrate::MigrateError),
    #[error("spool: {0}")]
    Spool(#[from] io::Error),
}

/// The store while the server runs.
pub struct Store {
    pub database: Database,
    pub writer: Writer,
    pub spool: Arc<Spool>,
    stop: oneshot::Sender<()>,
    applier: tokio::task::JoinHandle<()>,
    _temporary: Option<TempDir>,
}

impl Store {
    /// Migrates, and passes every stored binding to `restore`. If the database is away, they come as
    /// [`News::Restored`] once it is back. Database work is done on `runtime`.
    pub async fn open(
        settings: &Settings,
        runtime: &tokio::runtime::Handle,
        mut restore: impl FnMut(Vec<Binding>),
    ) -> Result<Self, Error> {
        let (settings, temporary) = settings.resolve()?;
        let spool = Arc::new(Spool::open(&settings.spool_folder(), settings.spool_limit)?);
        spool::read_all(&settings.spool_folder(), |entries| {
            let binding = |entry| if let Entry::Binding(binding) = entry { Some(binding) } else { None };
            restore(entries.into_iter().filter_map(binding).collect());
        })?;
        let database = {
            let _in_runtime = runtime.enter();
            Database::new(&settings.location, true)?
        };
        let (reporter, mut news) = mpsc::channel(64);
        let ((stop, stopped), (started, start)) = (oneshot::channel(), oneshot::channel());
        if let Database::Postgres(pool) = &database {
            let (listening, has_tried) = oneshot::channel();
            runtime.spawn(peers::follow(pool.clone(), reporter.clone(), listening));
            let _ = has_tried.await;
        }
        let ((spooled, to_confirm), is_shared) =
            (mpsc::channel(4096), matches!(database, Database::Postgres(_)));
        runtime.spawn(peers::hold_until_shared(
            to_confirm,
            spool.applied.subscribe(),
            reporter.clone(),
            is_shared,
        ));
        let applier = Applier::new(database.clone(), spool.clone(), &settings, reporter);
        let applier = runtime.spawn(applier.run(started, stopped));
        tokio::pin!(start);
        loop {
            tokio::select! {
                biased;
                Some(News::Restored(bindings)) = news.recv() => restore(bindings),
                result = &mut start => break result.unwrap_or(Ok(()))?,
            }
        }
        Ok(Self {
            database,
            writer: Writer::start(spool.clone(), spooled, news)?,
            spool,
            stop,
            applier,
            _temporary: temporary,
        })
    }

    /// Whatever the database does not take in time stays in the spool for the next start.
    pub async fn close(self) {
        self.writer.close().await;
        let _ = self.stop.send(());
        let _ = self.applier.await;
    }
}

/// For reading while a server may be running. What a killed server left in the spool is applied first.
pub async fn open_for_export(settings: &Settings) -> Result<Database, Error> {
    let database = Database::new(&settings.location, false)?;
    database.migrate().await?;
    if let Ok(spool) = Spool::open(&settings.spool_folder(), settings.spool_limit) {
        while applier::apply_next(&database, &spool).await?.is_some() {}
    }
    Ok(database)
}

#[cfg(test)]
mod tests;
