//! Deletes the records that are past `store.retention`, and the rows of contacts that left a day ago.
//!
//! Ages are measured by the store's proven time, so a system clock that jumps ahead deletes nothing.

use std::time::{Duration, Instant};

use super::clock::handle::{Published, StoreClock};
use super::database::{Database, with_pool};
use super::error::Error;
use super::load::TOMBSTONE_LIFETIME;
use super::settings::Settings;
use crate::bridge::Record;
use crate::util::clock::rfc3339;

/// How often expired rows are deleted, unless the retention period is shorter.
const PURGE_INTERVAL: Duration = Duration::from_secs(60);
/// How soon a purge is tried again if the store's time is not yet known.
const CLOCK_WAIT: Duration = Duration::from_millis(250);
/// The most rows of each table that one purge deletes.
const MAX_ROWS: i64 = 5000;
/// The shortest time between two log lines about deleted rows.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// How many rows have been deleted.
#[derive(Default, PartialEq, Eq)]
pub struct Deleted {
    records: u64,
    registrations: u64,
}

/// Decides when expired rows are deleted, and which rows have expired.
pub struct Retention {
    /// How long records are kept. `None` keeps them for ever.
    period: Option<Duration>,
    clock: StoreClock,
    due_at: Instant,
    /// What has been deleted since the last log line.
    unlogged: Deleted,
    /// The cut-off of the latest purge, in microseconds since 1970.
    records_before: Option<i64>,
    log_at: Instant,
}

impl Retention {
    pub fn new(settings: &Settings) -> Self {
        let now = Instant::now();
        Self {
            period: settings.retention,
            clock: settings.clock.clone(),
            due_at: now,
            unlogged: Deleted::default(),
            records_before: None,
            log_at: now,
        }
    }

    /// When [`Self::purge`] must next be called.
    pub fn due_at(&self) -> Instant {
        self.due_at
    }

    /// Deletes some expired rows. If more may remain, another purge is due at once.
    pub async fn purge(&mut self, database: &Database) -> Result<(), Error> {
        let now = Instant::now();
        let Published { time, unproven: Some(unproven) } = self.clock.published() else {
            self.due_at = now + CLOCK_WAIT;
            return Ok(());
        };
        let proven = time.time_of_day.micros_at(now) - unproven;
        self.records_before = self.period.map(|period| (proven - period.as_micros() as i64).max(0));
        let bindings_before = proven + time.skew - TOMBSTONE_LIFETIME.as_micros() as i64;
        let deleted = database.purge(self.records_before, bindings_before).await?;
        self.unlogged.records += deleted.records;
        self.unlogged.registrations += deleted.registrations;
        if now >= self.log_at && self.log() {
            self.log_at = now + LOG_INTERVAL;
        }
        if deleted.records.max(deleted.registrations) < MAX_ROWS as u64 {
            self.due_at = now + self.period.map_or(PURGE_INTERVAL, |kept| kept.min(PURGE_INTERVAL));
        }
        Ok(())
    }

    /// Logs what has been deleted since the last line. Returns false if nothing has.
    fn log(&mut self) -> bool {
        let deleted = std::mem::take(&mut self.unlogged);
        let has_deleted = deleted != Deleted::default();
        if has_deleted {
            tracing::info!(
                records = deleted.records,
                started_before = self.records_before.map(rfc3339),
                ended_registrations = deleted.registrations,
                "retention has deleted old rows"
            );
        }
        has_deleted
    }
}

impl Drop for Retention {
    fn drop(&mut self) {
        self.log();
    }
}

impl Database {
    /// Deletes up to [`MAX_ROWS`] records that started before `records_before`, and as many bindings that
    /// expired before `bindings_before`. Both times are in microseconds since 1970, and `None` keeps
    /// all records.
    pub async fn purge(&self, records_before: Option<i64>, bindings_before: i64) -> Result<Deleted, Error> {
        const RECORDS: &str =
            "DELETE FROM records WHERE id IN (SELECT id FROM records WHERE id < $1 ORDER BY id LIMIT $2)";
        const BINDINGS: &str = "DELETE FROM registrations WHERE expires_at < $1 AND (identity, contact) IN \
            (SELECT identity, contact FROM registrations WHERE expires_at < $1 LIMIT $2)";
        let first_kept = Record::id_at(records_before.unwrap_or(0), 0).to_string();
        with_pool!(self, pool => {
            // The records go last, so that no later failure can keep their deletion out of the log.
            let registrations = sqlx::query(BINDINGS).bind(bindings_before).bind(MAX_ROWS).execute(pool).await?.rows_affected();
            let records = sqlx::query(RECORDS).bind(first_kept).bind(MAX_ROWS).execute(pool).await?.rows_affected();
            Ok(Deleted { records, registrations })
        })
    }
}
