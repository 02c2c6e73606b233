//! The store's errors, and which of them are worth a retry.

use std::io;

use sqlx::sqlite::SqliteError;

/// A failure of the database or the spool.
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

impl Error {
    /// Returns true if the error may go away by itself: there is no connection, the database is locked,
    /// or PostgreSQL is starting, stopping or short of resources.
    pub fn is_outage(&self) -> bool {
        match self {
            Self::Database(sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut) => true,
            // The low byte of SQLite's extended code is 5 for SQLITE_BUSY and 6 for SQLITE_LOCKED.
            Self::Database(sqlx::Error::Database(error))
                if error.try_downcast_ref::<SqliteError>().is_some() =>
            {
                error
                    .code()
                    .and_then(|code| code.parse::<u32>().ok())
                    .is_some_and(|code| matches!(code & 0xff, 5 | 6))
            }
            // The classes are connection exception, insufficient resources and operator intervention.
            _ => self.has_sql_state(&["08", "53", "57"]),
        }
    }

    /// Returns true if PostgreSQL refused the data itself, so that a retry would fail too.
    pub fn is_bad_data(&self) -> bool {
        // The classes are data exception, integrity constraint violation and program limit exceeded.
        self.has_sql_state(&["22", "23", "54"])
    }

    /// Returns true if this is a PostgreSQL error whose SQLSTATE is in one of `classes`.
    fn has_sql_state(&self, classes: &[&str]) -> bool {
        let Self::Database(sqlx::Error::Database(error)) = self else { return false };
        let postgres = error.try_downcast_ref::<sqlx::postgres::PgDatabaseError>();
        postgres.is_some_and(|error| classes.iter().any(|class| error.code().starts_with(class)))
    }
}
