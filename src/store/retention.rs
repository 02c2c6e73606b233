//! Deletes the records that are past `store.retention`, and the rows of contacts that left a day ago.

use std::time::{Duration, Instant};

use super::database::{Database, with_pool};
use super::error::Error;
use super::load::TOMBSTONE_LIFETIME;
use crate::bridge::Record;
use crate::util::clock::Clock;

/// How often expired rows are deleted, unless the retention period is shorter.
const PURGE_INTERVAL: Duration = Duration::from_secs(60);

/// Decides when expired rows are deleted, and which rows have expired.
pub struct Retention {
    /// How long records are kept. `None` keeps them for ever.
    period: Option<Duration>,
    due_at: Instant,
}

impl Retention {
    pub fn new(period: Option<Duration>) -> Self {
        Self { period, due_at: Instant::now() }
    }

    /// When [`Self::purge`] must next be called.
    pub fn due_at(&self) -> Instant {
        self.due_at
    }

    /// Deletes some expired rows. If more may remain, another purge is due at once.
    pub async fn purge(&mut self, database: &Database) -> Result<(), Error> {
        let ago = |age: Duration| Clock::now().micros() - age.as_micros() as i64;
        if !database.purge(self.period.map(ago), ago(TOMBSTONE_LIFETIME)).await? {
            self.due_at =
                Instant::now() + self.period.map_or(PURGE_INTERVAL, |kept| kept.min(PURGE_INTERVAL));
        }
        Ok(())
    }
}

impl Database {
    /// Deletes up to 5000 records that started before `records_before`, and up to 5000 bindings that
    /// expired before `bindings_before`. Both times are in microseconds since 1970, and `None` keeps
    /// all records. Returns true if any row was deleted, in which case more may remain.
    pub async fn purge(&self, records_before: Option<i64>, bindings_before: i64) -> Result<bool, Error> {
        const RECORDS: &str =
            "DELETE FROM records WHERE id IN (SELECT id FROM records WHERE id < $1 ORDER BY id LIMIT 5000)";
        const BINDINGS: &str = "DELETE FROM registrations WHERE expires_at < $1 AND (identity, contact) IN \
            (SELECT identity, contact FROM registrations WHERE expires_at < $1 LIMIT 5000)";
        let first_kept = Record::id_at(records_before.unwrap_or(0), 0).to_string();
        with_pool!(self, pool => {
            let records = sqlx::query(RECORDS).bind(first_kept).execute(pool).await?.rows_affected();
            Ok(records + sqlx::query(BINDINGS).bind(bindings_before).execute(pool).await?.rows_affected() > 0)
        })
    }
}
