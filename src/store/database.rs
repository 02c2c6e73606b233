//! Connects to the database, and writes, queries and deletes its rows. The statements here are the
//! same for SQLite and PostgreSQL.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;

use sqlx::sqlite::{
    SqliteConnectOptions, SqliteJournalMode, SqlitePool, SqlitePoolOptions, SqliteSynchronous,
};
use sqlx::{ConnectOptions, Connection, QueryBuilder, Row};

use super::entry::Entry;
use super::error::Error;
use super::filter::Filter;
use super::notification::NotifyPeers;
use super::postgres::{self, Pool};
use super::settings::Location;
use super::wait::{ANSWER_TIMEOUT, CALL_TIMEOUT, within};
use crate::bridge::{Direction, Record};
use crate::ussi::registration::Binding;

const RECORD_COLUMNS: &str = "id, direction, subscriber, service_code, backend, started_at, duration_ms, steps, outcome, detail, call_id, icid, in_doubt, client, access";
pub(super) const BINDING_COLUMNS: &str = "identity, contact, names, features, gruu, access, network_provided, visited_network, scscf, expires_at, updated_at";
/// The clause that makes an inserted binding replace the stored row only if the binding is newer.
const REPLACE_OLDER: &str = " ON CONFLICT (identity, contact) DO UPDATE SET names = excluded.names, \
    features = excluded.features, gruu = excluded.gruu, access = excluded.access, \
    network_provided = excluded.network_provided, visited_network = excluded.visited_network, scscf = excluded.scscf, \
    expires_at = excluded.expires_at, updated_at = excluded.updated_at WHERE excluded.updated_at > registrations.updated_at";
const MAX_ROWS_PER_INSERT: usize = 128;

/// A pool of connections to the database. Clones share the pool.
#[derive(Clone)]
pub enum Database {
    Sqlite(SqlitePool),
    Postgres(Pool),
}

/// Evaluates `$body` with `$pool` bound to the database's pool. The two pools have different types, so
/// the body is compiled once for each.
macro_rules! with_pool {
    ($database:expr, $pool:ident => $body:expr) => {
        match $database {
            Database::Sqlite($pool) => $body,
            Database::Postgres($pool) => $body,
        }
    };
}
pub(super) use with_pool;

/// Evaluates `$body` with `$connection` bound to one of the pool's connections. `$body` must fail with
/// `?`, so that a PostgreSQL connection is kept only after a success.
macro_rules! with_connection {
    ($database:expr, $connection:ident => $body:expr) => {
        match $database {
            Database::Sqlite(pool) => {
                let $connection = &mut *pool.acquire().await?;
                $body
            }
            Database::Postgres(pool) => {
                let mut lease = pool.acquire().await?;
                let $connection = &mut lease.connection;
                $body;
                pool.release(lease).await;
            }
        }
    };
}

/// Splits `rows` into groups for one INSERT each. The groups' sizes are powers of two, because each
/// different size is another statement for the database to prepare and cache.
fn insert_groups<T>(mut rows: &[T]) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || rows.split_off(..1 << rows.len().min(MAX_ROWS_PER_INSERT).checked_ilog2()?))
}

/// Replaces each NUL with U+FFFD. A SIP header can contain a NUL, but PostgreSQL's text cannot.
fn storable(text: &str) -> String {
    if text.contains('\0') { text.replace('\0', "\u{fffd}") } else { text.to_owned() }
}

impl Database {
    /// Creates a pool that connects when it is first used. A missing SQLite file is created if `create`
    /// is true, and is an error otherwise. For SQLite this function waits for the disk.
    pub fn new(location: &Location, create: bool) -> Result<Self, Error> {
        let file = match location {
            Location::Postgres(options) => return Ok(Self::Postgres(Pool::new((**options).clone()))),
            Location::Sqlite(file) if create || file.exists() => file,
            Location::Sqlite(_) | Location::Temporary => {
                return Err(sqlx::Error::Configuration(
                    format!("{location:?} does not exist: `ussid serve` creates it").into(),
                )
                .into());
            }
        };
        // The file holds subscribers' numbers, so it is created here with a restricted mode. SQLite gives
        // its other files the same mode. A failure is ignored, because SQLite reports it on connecting.
        let _ = OpenOptions::new().write(true).create_new(true).mode(0o640).open(file);
        let options = SqliteConnectOptions::new()
            .filename(file)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            // Committed entries are deleted from the spool, so each commit must be synced to the disk.
            .synchronous(SqliteSynchronous::Full)
            .pragma("cache_size", "-16384")
            .disable_statement_logging();
        Ok(Self::Sqlite(
            SqlitePoolOptions::new().max_connections(4).test_before_acquire(false).connect_lazy_with(options),
        ))
    }

    /// Fails if PostgreSQL is unreachable or read-only. Does nothing on SQLite.
    pub(super) async fn check_writable(&self) -> Result<(), Error> {
        let Self::Postgres(pool) = self else { return Ok(()) };
        let mut lease = pool.acquire().await?;
        if within(ANSWER_TIMEOUT, postgres::is_read_only(&mut lease.connection)).await? {
            lease.close().await;
            return Err(Error::ReadOnly);
        }
        pool.release(lease).await;
        Ok(())
    }

    /// Writes the entries that can be stored, with a timeout. Returns how many the database refuses as
    /// bad data.
    pub(super) async fn apply_storable(&self, entries: &[Entry]) -> Result<usize, Error> {
        match within(CALL_TIMEOUT, self.apply(entries)).await {
            Err(error) if error.is_bad_data() => {}
            applied => return applied.map(|()| 0),
        }
        // An entry that can never be stored must not block the others, so each is applied separately.
        let mut refused = 0;
        for entry in entries.chunks(1) {
            match within(CALL_TIMEOUT, self.apply(entry)).await {
                Err(error) if error.is_bad_data() => refused += 1,
                applied => applied?,
            }
        }
        Ok(refused)
    }

    /// Writes `entries` in one transaction, and notifies the other servers of the bindings among them.
    pub async fn apply(&self, entries: &[Entry]) -> Result<(), Error> {
        let mut records = Vec::new();
        // Only the latest version of each binding is written, because one statement may not change a row
        // twice. The map is sorted, so all peers lock rows in the same order and cannot deadlock.
        let mut latest = BTreeMap::<_, &Binding>::new();
        for entry in entries {
            match entry {
                Entry::Record(record) => records.push(record),
                Entry::Binding(binding) => {
                    let known = latest
                        .entry((storable(&binding.identity), storable(&binding.contact)))
                        .or_insert(binding);
                    *known = std::cmp::max_by_key(*known, binding, |version| version.updated_at);
                }
            }
        }
        let bindings: Vec<&Binding> = latest.into_values().collect();
        with_connection!(self, connection => {
            let mut transaction = connection.begin().await?;
            let mut inserted = 0;
            for rows in insert_groups(&records) {
                let mut insert = QueryBuilder::new(format!("INSERT INTO records ({RECORD_COLUMNS}) "));
                insert.push_values(rows, |mut row, record| {
                    row.push_bind(record.id.to_string()).push_bind(record.direction.name()).push_bind(storable(&record.subscriber));
                    row.push_bind(record.service_code.as_deref()).push_bind(record.backend.as_deref().map(storable));
                    row.push_bind(record.started_at).push_bind(record.duration_ms).push_bind(i64::from(record.steps));
                    row.push_bind(&*record.outcome).push_bind(record.detail.as_deref().map(storable));
                    row.push_bind(storable(&record.call_id)).push_bind(storable(&record.icid));
                    row.push_bind(record.in_doubt).push_bind(record.client.as_deref().map(storable));
                    row.push_bind(record.access.name());
                });
                inserted += insert.push(" ON CONFLICT DO NOTHING").build().execute(&mut *transaction).await?.rows_affected();
            }
            // An earlier attempt may have committed the records on the primary alone. PostgreSQL waits for
            // a synchronous standby only if a transaction writes something, and locking a row does.
            if let Some(record) = records.first().filter(|_| inserted == 0 && matches!(self, Self::Postgres(_))) {
                let lock = sqlx::query("SELECT 1 FROM records WHERE id = $1 FOR UPDATE");
                lock.bind(record.id.to_string()).execute(&mut *transaction).await?;
            }
            for rows in insert_groups(&bindings) {
                let mut insert = QueryBuilder::new(format!("INSERT INTO registrations ({BINDING_COLUMNS}) "));
                insert.push_values(rows, |mut row, binding| {
                    let Binding { identity, contact, names, features, gruu, place, scscf, expires_at, updated_at, absent_until: _ } = binding;
                    for text in [identity, contact, names, features, gruu, &place.access] {
                        row.push_bind(storable(text));
                    }
                    row.push_bind(place.network_provided).push_bind(storable(&place.visited_network)).push_bind(storable(scscf));
                    row.push_bind(*expires_at).push_bind(*updated_at);
                });
                insert.push(REPLACE_OLDER).build().execute(&mut *transaction).await?;
            }
            transaction.notify_peers(&bindings).await?;
            transaction.commit().await?
        });
        Ok(())
    }

    /// Returns up to `limit` records that match `filter`, newest first.
    pub async fn records(&self, filter: &Filter, limit: u32) -> Result<Vec<Record>, Error> {
        let since = filter.since.map(|since| Record::id_at(since, 0));
        let until = filter.until.map(|until| Record::id_at(until, 0));
        let conditions = [
            (" AND subscriber = ", filter.subscriber.as_deref().map(storable)),
            (" AND service_code = ", filter.service_code.as_deref().map(storable)),
            (" AND outcome = ", filter.outcome.as_deref().map(storable)),
            (" AND client = ", filter.client.as_deref().map(storable)),
            (" AND access = ", filter.access.map(|access| access.name().to_owned())),
            // There is only one bound on each side, because SQLite may begin its scan at the looser of two.
            if filter.before >= since {
                (" AND id > ", filter.before.map(|id| id.to_string()))
            } else {
                (" AND id >= ", since.map(|id| id.to_string()))
            },
            (" AND id < ", until.into_iter().chain(filter.after).min().map(|id| id.to_string())),
        ];
        let order = if filter.before.is_some() { " ORDER BY id LIMIT " } else { " ORDER BY id DESC LIMIT " };
        let _turn = match self {
            Self::Sqlite(_) => None,
            Self::Postgres(pool) => pool.client_turn().await,
        };
        with_pool!(self, pool => {
            let mut select = QueryBuilder::new(format!("SELECT {RECORD_COLUMNS} FROM records WHERE 1 = 1"));
            for (condition, value) in conditions {
                if let Some(value) = value {
                    select.push(condition).push_bind(value);
                }
            }
            // The condition is written out, because neither database uses a partial index for a parameter.
            if let Some(in_doubt) = filter.in_doubt {
                select.push(if in_doubt { " AND in_doubt" } else { " AND NOT in_doubt" });
            }
            let rows = select.push(order).push_bind(i64::from(limit)).build().fetch_all(pool).await?;
            let mut records = Vec::with_capacity(rows.len());
            for row in rows {
                let text = |column: usize| row.try_get::<&str, _>(column);
                records.push(Record {
                    id: text(0)?.parse().map_err(|error| sqlx::Error::Decode(Box::new(error)))?,
                    direction: if text(1)? == Direction::User.name() { Direction::User } else { Direction::Network },
                    subscriber: text(2)?.into(),
                    service_code: row.try_get(3)?,
                    backend: row.try_get::<Option<&str>, _>(4)?.map(Into::into),
                    started_at: row.try_get(5)?,
                    duration_ms: row.try_get(6)?,
                    steps: row.try_get::<i64, _>(7)? as u32,
                    outcome: Cow::Owned(row.try_get(8)?),
                    detail: row.try_get(9)?,
                    call_id: row.try_get(10)?,
                    icid: row.try_get(11)?,
                    in_doubt: row.try_get(12)?,
                    client: row.try_get::<Option<&str>, _>(13)?.map(Into::into),
                    access: text(14)?.parse().unwrap_or_default(),
                });
            }
            if filter.before.is_some() {
                records.reverse();
            }
            Ok(records)
        })
    }

    pub async fn close(&self) {
        with_pool!(self, pool => pool.close().await);
    }

    #[cfg(test)]
    pub async fn execute(&self, sql: String) {
        with_pool!(self, pool => drop(sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).execute(pool).await.unwrap()));
    }
}
