//! Lets the servers that share one PostgreSQL database act as one server. Each peer learns of the
//! others' registrations, and can find the others' APIs.
//!
//! A peer's commit notifies every listener of the bindings in it. A notification that is sent while
//! a listener is disconnected is lost, so the listener loads all bindings again when it reconnects.

use std::time::Duration;

use sqlx::PgPool;
use sqlx::postgres::PgListener;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout, timeout_at};

use super::database::Database;
use super::error::Error;
use super::event::StoreEvent;
use super::load;
use super::notification::CHANNEL;
use super::peer::Peer;
use super::writer::Receipt;

/// How long the listening connection may be silent before it is tested with a query.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(3);
/// How long PostgreSQL has to accept the listener, answer its test query or look up a peer.
const QUERY_TIMEOUT: Duration = Duration::from_secs(3);
const RECONNECT_DELAY: Duration = Duration::from_millis(500);
/// The longest that a REGISTER's 200 waits for the commit that notifies the other servers.
const COMMIT_TIMEOUT: Duration = Duration::from_millis(500);

/// Sends the bindings that any server commits to `events`, until the pool is closed.
///
/// `first_attempt` is dropped when the first attempt to listen has succeeded or failed. The caller
/// waits for this before its first load, so that no change falls between loading and listening.
pub(super) async fn follow_peers(
    pool: PgPool,
    events: mpsc::Sender<StoreEvent>,
    first_attempt: oneshot::Sender<()>,
) {
    let mut first_attempt = Some(first_attempt);
    while !pool.is_closed() {
        let connect = async {
            let mut listener = PgListener::connect_with(&pool).await?;
            listener.listen(CHANNEL).await.map(|()| listener)
        };
        let connected = timeout(QUERY_TIMEOUT, connect).await;
        let is_first = first_attempt.take().is_some();
        if let Ok(Ok(listener)) = connected
            && (is_first || load::restore_all(&Database::Postgres(pool.clone()), &events).await.is_ok())
        {
            let _ = listen(&pool, listener, &events).await;
        }
        sleep(RECONNECT_DELAY).await;
    }
}

/// Turns notifications into [`StoreEvent::Restored`]. Returns as soon as a notification may have been
/// missed, because the connection was lost or a query failed.
async fn listen(
    pool: &PgPool,
    mut listener: PgListener,
    events: &mpsc::Sender<StoreEvent>,
) -> Result<(), Error> {
    let restore = |bindings| async { drop(events.send(StoreEvent::Restored(bindings)).await) };
    listener.eager_reconnect(false);
    loop {
        let Ok(received) = timeout(KEEPALIVE_INTERVAL, listener.try_recv()).await else {
            match timeout(QUERY_TIMEOUT, sqlx::query("SELECT 1").execute(&mut listener)).await {
                Ok(Ok(_)) => continue,
                _ => return Ok(()),
            }
        };
        let Some(notification) = received? else { return Ok(()) };
        match serde_json::from_str(notification.payload()) {
            Ok(binding) => restore(vec![binding]).await,
            // The binding was too large to send, so the payload is only its identity.
            Err(_) => load::from_postgres(pool, 0, Some(notification.payload()), restore).await?,
        }
    }
}

/// Turns each [`Receipt`] from the spool into a [`StoreEvent::Stored`].
///
/// If the database `is_shared`, each event first waits until the receipt's entries are committed, so
/// that the other servers can know of a registration before its 200 is sent. The wait ends early if
/// the database is down, and lasts at most [`COMMIT_TIMEOUT`].
pub(super) async fn confirm_when_shared(
    mut receipts: mpsc::Receiver<Receipt>,
    mut applied: watch::Receiver<u64>,
    events: mpsc::Sender<StoreEvent>,
    is_shared: bool,
) {
    // An outage takes seconds to show as an error, and should delay only the first REGISTERs. After a
    // wait has timed out, no event waits until the database has reached this position in the spool.
    let mut overdue_position = 0;
    while let Some(Receipt { revision, position, spooled_at }) = receipts.recv().await {
        if is_shared && *applied.borrow() >= overdue_position {
            let committed = applied.wait_for(|applied| *applied >= position);
            if timeout_at((spooled_at + COMMIT_TIMEOUT).into(), committed).await.is_err() {
                overdue_position = position;
            }
        }
        let _ = events.send(StoreEvent::Stored(revision)).await;
    }
}

impl Database {
    /// Publishes a server's tag and URL for the other peers to look up. Does nothing on SQLite.
    pub(super) async fn register_peer(&self, peer: &Peer) -> Result<(), Error> {
        if let Self::Postgres(pool) = self {
            let insert = sqlx::query(
                "INSERT INTO nodes (tag, url) VALUES ($1, $2) ON CONFLICT (tag) DO UPDATE SET url = excluded.url",
            );
            insert.bind(i64::from(peer.tag)).bind(&peer.url).execute(pool).await?;
        }
        Ok(())
    }

    /// Returns the API URL of the peer with this tag. Returns `None` if the tag is unknown, the query
    /// fails or the database is SQLite.
    pub async fn peer_url(&self, tag: u32) -> Option<String> {
        let Self::Postgres(pool) = self else { return None };
        let select = sqlx::query_scalar("SELECT url FROM nodes WHERE tag = $1").bind(i64::from(tag));
        timeout(QUERY_TIMEOUT, select.fetch_optional(pool)).await.ok()?.ok()?
    }
}
