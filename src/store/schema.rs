//! Brings the database's schema up to date, and reads the database's identity.

use sqlx::Executor;
use sqlx::migrate::{MigrateError, Migrator};

use super::database::{Database, with_pool};
use super::error::Error;
use super::migrations;
use super::postgres::{self, Pool};
use super::wait::{ANSWER_TIMEOUT, CALL_TIMEOUT, announced, within};

/// Lifts any limit that the operator has put on a statement's time. Also ends the session if it falls
/// silent between transactions, when it still holds the lock on migrations.
const MIGRATION_SETTINGS: &str = "SELECT set_config(name, value, false) \
    FROM (VALUES ('statement_timeout', '0'), ('transaction_timeout', '0'), ('idle_session_timeout', '10s')) AS wanted (name, value) \
    WHERE current_setting(name, true) IS NOT NULL";

impl Database {
    /// Runs the migrations that the database lacks. Fails if a newer ussid has migrated it.
    ///
    /// A database that lacks none is only read. It may therefore be a standby, and no lock is needed.
    pub async fn migrate(&self) -> Result<(), Error> {
        let migrator = match self {
            Self::Sqlite(_) => migrations::sqlite(),
            Self::Postgres(_) => migrations::postgres(),
        };
        if self.has_all(&migrator).await? {
            return Ok(());
        }
        let migrate = async {
            match self {
                Self::Sqlite(pool) => Ok(migrator.run(pool).await?),
                Self::Postgres(pool) => migrate_postgres(pool, &migrator).await,
            }
        };
        match announced("the migration of the database's schema", migrate).await {
            // SQLite has no lock on migrations, so `ussid records` may have run the same one meanwhile.
            Err(error) if !error.is_outage() && self.has_all(&migrator).await? => Ok(()),
            migrated => migrated,
        }
    }

    /// Returns true if the database has had exactly the migrations of `migrator`.
    async fn has_all(&self, migrator: &Migrator) -> Result<bool, Error> {
        const APPLIED: &str = "SELECT version, checksum FROM _sqlx_migrations WHERE success ORDER BY version";
        let has_table = match self {
            Self::Sqlite(_) => "SELECT EXISTS (SELECT 1 FROM sqlite_master WHERE name = '_sqlx_migrations')",
            Self::Postgres(_) => "SELECT to_regclass('_sqlx_migrations') IS NOT NULL",
        };
        let read = async {
            with_pool!(self, pool => {
                let has_table: bool = sqlx::query_scalar(has_table).fetch_one(pool).await?;
                if has_table { sqlx::query_as(APPLIED).fetch_all(pool).await } else { Ok(Vec::new()) }
            })
        };
        let applied: Vec<(i64, Vec<u8>)> = within(CALL_TIMEOUT, read).await?;
        if let Some((version, _)) = applied.iter().find(|(version, _)| !migrator.version_exists(*version)) {
            return Err(Error::NewerSchema(*version));
        }
        Ok(migrator.iter().map(|known| (known.version, known.checksum.to_vec())).eq(applied))
    }

    /// Returns a text that tells this database from any other, wherever it is moved or copied.
    ///
    /// The text says when the first migration ran, and for how many nanoseconds. Every version of ussid
    /// has stored both, so even a backup from before an upgrade is recognised.
    pub(super) async fn identity(&self) -> Result<String, Error> {
        let select = match self {
            Self::Sqlite(_) => {
                "SELECT 'SQLite, created ' || installed_on || ' UTC, number ' || execution_time \
                 FROM _sqlx_migrations WHERE version = 1"
            }
            Self::Postgres(_) => {
                "SELECT 'PostgreSQL, created ' || to_char(installed_on AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS') \
                 || ' UTC, number ' || execution_time FROM _sqlx_migrations WHERE version = 1"
            }
        };
        let read = async { with_pool!(self, pool => sqlx::query_scalar(select).fetch_one(pool).await) };
        Ok(within(CALL_TIMEOUT, read).await?)
    }
}

/// Migrates on a connection that is closed afterwards, whatever happens. sqlx does not release its
/// advisory lock after a failure, and a connection that was kept would block every other server.
async fn migrate_postgres(pool: &Pool, migrator: &Migrator) -> Result<(), Error> {
    let mut lease = pool.acquire().await?;
    if within(ANSWER_TIMEOUT, postgres::is_read_only(&mut lease.connection)).await? {
        lease.close().await;
        return Err(Error::ReadOnly);
    }
    within(ANSWER_TIMEOUT, lease.connection.execute(MIGRATION_SETTINGS)).await?;
    // `Migrator::run` is the same, but the compiler cannot prove that its future is `Send`.
    let migrated = lease.watchdog.watch(migrator.run_direct(None, &mut lease.connection, false)).await;
    lease.close().await;
    migrated.map_err(|error: MigrateError| match Error::from(error) {
        error if error.is_lock_timeout() => Error::MigrationBlocked,
        error => error,
    })
}
