//! What is wrong with the store at this moment, for `/readyz`, `/v1/status` and the metrics.

use super::database::Database;
use super::spool::{Disk, Spool};

/// The store's troubles. Reading them needs neither the disk nor the database.
pub struct Health {
    /// Why entries are being lost, which makes the server unready.
    pub reason: Option<&'static str>,
    /// The troubles that lose nothing yet. They leave the server ready, because all servers may have
    /// them at once.
    pub warnings: Vec<&'static str>,
    pub is_database_up: bool,
    pub is_spool_writable: bool,
    /// Whether registrations pass between this server and its peers. It is `None` with SQLite.
    pub is_sharing: Option<bool>,
}

impl Health {
    pub fn of(spool: &Spool, database: &Database) -> Self {
        let is_database_up = !spool.is_database_down();
        let is_sharing = match database {
            Database::Sqlite(_) => None,
            Database::Postgres(pool) => Some(is_database_up && pool.peers().is_following()),
        };
        let disk = spool.condition.disk();
        let has_nowhere_to_write = match disk {
            Disk::Writable => false,
            Disk::Bypassed => !is_database_up,
            Disk::Failing => true,
        };
        let reasons = [
            (spool.is_full(), "the spool is full, and records are being lost"),
            (
                has_nowhere_to_write,
                "neither the spool nor the database can be written, and records are being lost",
            ),
            (spool.condition.has_lost_recently(), "records or registrations have just been lost"),
        ];
        let warnings = [
            (!is_database_up, "the database is away, and writes wait in the spool"),
            (is_sharing == Some(false), "registrations are not being shared with other servers"),
            (disk == Disk::Bypassed, "the spool cannot be written, and writes go straight to the database"),
            (spool.condition.is_foreign(), "the spool's folder belongs to another database"),
        ];
        Self {
            reason: reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason)),
            warnings: warnings.into_iter().filter_map(|(holds, warning)| holds.then_some(warning)).collect(),
            is_database_up,
            is_spool_writable: disk == Disk::Writable,
            is_sharing,
        }
    }
}
