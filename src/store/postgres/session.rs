//! Prepares the session of each new connection.
//!
//! If the network cuts a connection silently, PostgreSQL by default keeps its session, and the
//! session's locks, for over two hours. The settings here end such a session within 30 s.

use sqlx::{Executor, PgConnection};

/// Applies the settings that this version of PostgreSQL knows.
///
/// A commit deletes entries from the spool, so it must not be answered before it is on the disk.
/// `synchronous_commit` is therefore turned on if it is off. Its other values are left alone.
const SETTINGS: &str = "SELECT set_config(name, value, false) FROM (VALUES \
    ('lock_timeout', '5s'), ('idle_in_transaction_session_timeout', '10s'), ('tcp_user_timeout', '30s'), \
    ('tcp_keepalives_idle', '15'), ('tcp_keepalives_interval', '5'), ('tcp_keepalives_count', '3'), \
    ('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'))) AS wanted (name, value) \
    WHERE current_setting(name, true) IS NOT NULL";
/// Makes PostgreSQL abandon a statement whose connection ussid has closed.
const STOP_WHEN_CLOSED: &str = "SELECT set_config(name, '1s', false) \
    FROM (VALUES ('client_connection_check_interval')) AS wanted (name) WHERE current_setting(name, true) IS NOT NULL";

/// Applies ussid's settings to a new connection.
pub async fn configure(connection: &mut PgConnection) -> sqlx::Result<()> {
    connection.execute(SETTINGS).await?;
    match connection.execute(STOP_WHEN_CLOSED).await {
        // PostgreSQL refuses this setting on some operating systems, and ussid can do without it.
        Err(sqlx::Error::Database(_)) => Ok(()),
        result => result.map(drop),
    }
}

/// Returns true if the server is a standby, or has been made read-only.
pub async fn is_read_only(connection: &mut PgConnection) -> sqlx::Result<bool> {
    sqlx::query_scalar("SELECT current_setting('transaction_read_only') = 'on'").fetch_one(connection).await
}
