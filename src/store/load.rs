//! Loads all bindings from the database, at start-up and after reconnecting to PostgreSQL. Each
//! database has its own query, because loading must be quick even with a million bindings.

use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::{QueryBuilder, Row, SqlitePool};
use tokio::sync::mpsc;

use super::database::{BINDING_COLUMNS, Database};
use super::error::Error;
use super::event::StoreEvent;
use super::postgres::Pool;
use super::wait::{CALL_TIMEOUT, within};
use crate::ussi::registration::{AccessInfo, Binding};

const ROWS_PER_BATCH: usize = 512;
/// How long the row of an expired or deregistered contact is kept. The row stops an older version of
/// the binding, which may still be in some server's spool, from registering the contact again.
pub const TOMBSTONE_LIFETIME: Duration = Duration::from_secs(86400);

/// Sends all bindings to `events` as [`StoreEvent::Restored`]. Bindings that have ended are
/// included, so that they override older versions read from the spool.
pub async fn restore_all(database: &Database, events: &mpsc::Sender<StoreEvent>) -> Result<(), Error> {
    let restore = |bindings| async { drop(events.send(StoreEvent::Restored(bindings)).await) };
    database.load_bindings(0, restore).await
}

impl Database {
    /// Calls `on_batch` with each batch of the bindings that expire after `since`, which is in
    /// microseconds since 1970.
    pub async fn load_bindings<F: Future<Output = ()>>(
        &self,
        since: i64,
        on_batch: impl FnMut(Vec<Binding>) -> F,
    ) -> Result<(), Error> {
        match self {
            Self::Sqlite(pool) => from_sqlite(pool, since, on_batch).await,
            Self::Postgres(pool) => from_postgres(pool, since, None, on_batch).await,
        }
    }
}

/// Loads bindings from SQLite, fetching each batch as a single string of values separated by NULs.
///
/// sqlx copies each SQLite value under a lock, which costs several times as much as reading the value,
/// so one long value is much faster than many short values. No stored text contains a NUL.
async fn from_sqlite<F: Future<Output = ()>>(
    pool: &SqlitePool,
    since: i64,
    mut on_batch: impl FnMut(Vec<Binding>) -> F,
) -> Result<(), Error> {
    let values = BINDING_COLUMNS.replace(", ", " || char(0) || ");
    let mut after = i64::MIN;
    loop {
        let mut select = QueryBuilder::new(format!(
            "SELECT group_concat(line, char(0)), max(id) FROM (SELECT rowid AS id, {values} AS line FROM registrations WHERE expires_at + 0 > "
        ));
        select.push_bind(since).push(" AND rowid > ").push_bind(after);
        select.push(format!(" ORDER BY rowid LIMIT {ROWS_PER_BATCH})"));
        let row = within(CALL_TIMEOUT, select.build().fetch_one(pool)).await?;
        let Some(last) = row.try_get(1)? else { return Ok(()) };
        let mut values = row.try_get::<&str, _>(0)?.split('\0').peekable();
        let mut batch = Vec::with_capacity(ROWS_PER_BATCH);
        while values.peek().is_some() {
            let damaged = || sqlx::Error::Decode("a row of `registrations` is damaged".into());
            batch.push(from_values(&mut values).ok_or_else(damaged)?);
        }
        on_batch(batch).await;
        after = last;
    }
}

/// Builds a binding from the next values, which are in the order of [`BINDING_COLUMNS`]. Returns `None`
/// if a value is missing or malformed.
fn from_values<'a>(values: &mut impl Iterator<Item = &'a str>) -> Option<Binding> {
    Some(Binding {
        identity: values.next()?.into(),
        contact: values.next()?.into(),
        names: values.next()?.into(),
        features: values.next()?.into(),
        gruu: values.next()?.into(),
        place: AccessInfo {
            access: values.next()?.into(),
            network_provided: values.next()? != "0",
            visited_network: values.next()?.into(),
        },
        scscf: values.next()?.into(),
        expires_at: values.next()?.parse().ok()?,
        updated_at: values.next()?.parse().ok()?,
        absent_until: 0,
    })
}

/// Loads bindings from PostgreSQL. If `identity` is given, loads only the bindings of that identity.
pub(super) async fn from_postgres<F: Future<Output = ()>>(
    pool: &Pool,
    since: i64,
    identity: Option<&str>,
    mut on_batch: impl FnMut(Vec<Binding>) -> F,
) -> Result<(), Error> {
    // "+ 0" keeps the planner from using the index on `expires_at`, because nearly every row is wanted.
    let mut select =
        QueryBuilder::new(format!("SELECT {BINDING_COLUMNS} FROM registrations WHERE expires_at + 0 > "));
    select.push_bind(since);
    if let Some(identity) = identity {
        select.push(" AND identity = ").push_bind(identity);
    }
    let mut lease = pool.acquire().await?;
    let mut rows = select.build().fetch(&mut lease.connection);
    let mut batch = Vec::new();
    // Each row is watched separately, so a load may take any time as long as it makes progress.
    while let Some(row) = lease.watchdog.watch(rows.try_next()).await? {
        let text = |column: usize| row.try_get::<&str, _>(column).map(Box::from);
        batch.push(Binding {
            identity: text(0)?,
            contact: text(1)?,
            names: text(2)?,
            features: text(3)?,
            gruu: text(4)?,
            place: AccessInfo {
                access: text(5)?,
                network_provided: row.try_get(6)?,
                visited_network: text(7)?,
            },
            scscf: text(8)?,
            expires_at: row.try_get(9)?,
            updated_at: row.try_get(10)?,
            absent_until: 0,
        });
        if batch.len() == ROWS_PER_BATCH {
            on_batch(std::mem::take(&mut batch)).await;
            // The rows arrive faster than they are read, and the runtime's other tasks have timeouts to meet.
            tokio::task::yield_now().await;
        }
    }
    drop(rows);
    pool.release(lease).await;
    on_batch(batch).await;
    Ok(())
}
