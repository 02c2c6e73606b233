//! The files of `migrations/`, compiled into the program.
//!
//! They are listed by hand because `sqlx::migrate!` needs sqlx's `macros` feature, which compiles sqlx
//! and its dependencies a second time. Add each new file to its list; a test checks the lists against
//! the folders. Never edit a released file, because databases keep its checksum.

use sqlx::SqlStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};

pub fn sqlite() -> Migrator {
    Migrator::with_migrations(vec![
        migration(
            1,
            "records and registrations",
            include_str!("../../migrations/sqlite/0001_records_and_registrations.sql"),
        ),
        migration(
            2,
            "in doubt and client",
            include_str!("../../migrations/sqlite/0002_in_doubt_and_client.sql"),
        ),
        migration(3, "access", include_str!("../../migrations/sqlite/0003_access.sql")),
    ])
}

pub fn postgres() -> Migrator {
    Migrator::with_migrations(vec![
        migration(
            1,
            "records and registrations",
            include_str!("../../migrations/postgres/0001_records_and_registrations.sql"),
        ),
        migration(
            2,
            "in doubt and client",
            include_str!("../../migrations/postgres/0002_in_doubt_and_client.sql"),
        ),
        migration(3, "access", include_str!("../../migrations/postgres/0003_access.sql")),
    ])
}

/// Builds a migration that runs in a transaction. `version` and `description` are the two parts of
/// the file's name, with spaces in place of underscores.
fn migration(version: i64, description: &'static str, sql: &'static str) -> Migration {
    Migration::new(version, description.into(), MigrationType::Simple, SqlStr::from_static(sql), false)
}
