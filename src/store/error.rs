//! The store's errors, and which of them are worth a retry.

use std::io;
use std::path::{Path, PathBuf};

use sqlx::migrate::MigrateError;
use sqlx::sqlite::SqliteError;

/// A failure of the database or the spool.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the database was made by a newer ussid (its migration {0} is unknown here): upgrade ussid")]
    NewerSchema(i64),
    #[error("database: {0}")]
    Database(#[from] sqlx::Error),
    #[error("database: {0}")]
    Migration(MigrateError),
    #[error("PostgreSQL is read-only: it is a standby, or `default_transaction_read_only` is on")]
    ReadOnly,
    #[error(
        "the schema cannot be migrated yet, because another session holds a lock: wait for its migration \
         or backup to end, or find the session in `pg_locks`"
    )]
    MigrationBlocked,
    #[error(
        "another ussid server is using this SQLite file: stop that server, give each server its own \
         `store.url`, or let them share PostgreSQL"
    )]
    InUse,
    #[error("cannot lock {path}: {1}", path = .0.display())]
    Lock(PathBuf, io::Error),
    #[error(
        "a running server uses the spool {path} for another database: give each database its own `store.spool`",
        path = .0.display()
    )]
    SpoolInUse(PathBuf),
    #[error(
        "the spool holds entries for another database ({owner}), not for this one ({identity}): give each \
         database its own `store.spool`. If this database replaces the other and is to get the entries, \
         delete the file {path}",
        path = marker.display()
    )]
    ForeignSpool { marker: PathBuf, owner: String, identity: String },
    #[error("spool: {0}")]
    Spool(#[from] io::Error),
}

/// Puts the name of a file or folder in front of an error's message.
pub(super) fn with_path(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

impl From<MigrateError> for Error {
    fn from(error: MigrateError) -> Self {
        match error {
            MigrateError::VersionMissing(version) => Self::NewerSchema(version),
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => Self::Database(error),
            error => Self::Migration(error),
        }
    }
}

impl Error {
    /// Returns true if the error may go away by itself: there is no connection, the database is locked,
    /// or PostgreSQL is starting, stopping, read-only or short of resources.
    pub fn is_outage(&self) -> bool {
        match self {
            Self::Database(sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut)
            | Self::ReadOnly
            | Self::MigrationBlocked => true,
            // The low byte of SQLite's extended code is 5 for SQLITE_BUSY and 6 for SQLITE_LOCKED.
            Self::Database(sqlx::Error::Database(error))
                if error.try_downcast_ref::<SqliteError>().is_some() =>
            {
                error
                    .code()
                    .and_then(|code| code.parse::<u32>().ok())
                    .is_some_and(|code| matches!(code & 0xff, 5 | 6))
            }
            // The classes are connection exception, transaction rollback, insufficient resources and
            // operator intervention. The codes are for a read-only and for an idle transaction.
            _ => self.has_sql_state(&["08", "40", "53", "57", "25006", "25P03"]) || self.is_lock_timeout(),
        }
    }

    /// Returns true if PostgreSQL gave up waiting for a lock that another session holds.
    pub(super) fn is_lock_timeout(&self) -> bool {
        self.has_sql_state(&["55P03"])
    }

    /// Returns true if PostgreSQL refused the data itself, so that a retry would fail too.
    pub fn is_bad_data(&self) -> bool {
        // The classes are data exception, integrity constraint violation and program limit exceeded.
        self.has_sql_state(&["22", "23", "54"])
    }

    /// Returns true if this is a PostgreSQL error whose SQLSTATE starts with one of `classes`.
    fn has_sql_state(&self, classes: &[&str]) -> bool {
        let Self::Database(sqlx::Error::Database(error)) = self else { return false };
        let postgres = error.try_downcast_ref::<sqlx::postgres::PgDatabaseError>();
        postgres.is_some_and(|error| classes.iter().any(|class| error.code().starts_with(class)))
    }
}
