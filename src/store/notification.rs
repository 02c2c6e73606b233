//! Tells the other servers about changed bindings, with PostgreSQL's `NOTIFY`. The `sharing` module
//! receives the notifications.

use sqlx::{PgConnection, SqliteConnection};

use crate::ussi::registration::Binding;

/// The PostgreSQL channel on which every server notifies and listens.
pub const CHANNEL: &str = "ussid_registrations";
/// The limit on a binding's JSON in a notification. PostgreSQL refuses 8000 bytes or more.
const MAX_PAYLOAD: usize = 7900;

/// A database connection that can tell other servers about bindings.
pub trait NotifyPeers {
    /// Queues a notification for each binding. They are delivered when the transaction commits.
    async fn notify_peers(&mut self, bindings: &[&Binding]) -> sqlx::Result<()>;
}

impl NotifyPeers for SqliteConnection {
    /// Does nothing, because servers do not share a SQLite database.
    async fn notify_peers(&mut self, _bindings: &[&Binding]) -> sqlx::Result<()> {
        Ok(())
    }
}

impl NotifyPeers for PgConnection {
    async fn notify_peers(&mut self, bindings: &[&Binding]) -> sqlx::Result<()> {
        if !bindings.is_empty() {
            let payloads: Vec<String> = bindings.iter().copied().map(payload).collect();
            sqlx::query("SELECT pg_notify($1, payload) FROM unnest($2) AS payload")
                .bind(CHANNEL)
                .bind(payloads)
                .execute(self)
                .await?;
        }
        Ok(())
    }
}

/// Returns the binding as JSON. If the JSON is too long, returns only the binding's identity, which
/// the receivers then look up in the database.
fn payload(binding: &Binding) -> String {
    let json = serde_json::to_string(binding).ok().filter(|json| json.len() < MAX_PAYLOAD);
    json.unwrap_or_else(|| binding.identity.replace('\0', "\u{fffd}"))
}
