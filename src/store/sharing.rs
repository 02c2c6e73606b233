//! Lets the servers that share one PostgreSQL database act as one server. Each peer learns of the
//! others' registrations, and can find the others' APIs.
//!
//! A peer's commit notifies every listener of the bindings in it. A notification that is sent while
//! a listener is disconnected is lost, so the listener loads all bindings again when it reconnects.

use std::time::Duration;

use sqlx::PgExecutor;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, timeout_at};

use super::appender::Receipt;
use super::database::Database;
use super::error::Error;
use super::event::StoreEvent;
use super::load;
use super::notification::CHANNEL;
use super::peer::{MAX_REMEMBERED, Peer};
use super::postgres::{self, Listener, Pool};
use super::wait::{ANSWER_TIMEOUT, CALL_TIMEOUT, announced, within};
use crate::util::retry::Retry;

/// The PostgreSQL channel on which a server says that it has published its URL.
const PEERS_CHANNEL: &str = "ussid_peers";
/// How often the listening connection is tested with a query.
const CHECK_INTERVAL: Duration = Duration::from_secs(3);
const RECONNECT_DELAY: Duration = Duration::from_millis(500);
/// The longest that a REGISTER's 200 waits for the commit that notifies the other servers.
const COMMIT_TIMEOUT: Duration = Duration::from_millis(500);

/// Sends the bindings that any server commits to `events`, until the pool is closed.
///
/// `first_attempt` is dropped when the first attempt to listen has succeeded or failed. The caller
/// waits for this before its first load, so that no change falls between loading and listening.
pub(super) async fn follow_peers(
    pool: Pool,
    events: mpsc::Sender<StoreEvent>,
    first_attempt: oneshot::Sender<()>,
) {
    let mut first_attempt = Some(first_attempt);
    let mut failures = Retry::default();
    while !pool.is_closed() {
        let follow = async {
            let listener = within(ANSWER_TIMEOUT, subscribe(&pool)).await?;
            let is_first = first_attempt.take().is_some();
            let catch_up = async {
                if !is_first {
                    let database = Database::Postgres(pool.clone());
                    announced("the registrations to load", load::restore_all(&database, &events)).await?;
                    tracing::info!("registrations are being shared again");
                }
                pool.peers().set_following(true);
                failures = Retry::default();
                Ok(())
            };
            // The listener is read during the load, because PostgreSQL drops one that reads nothing for long.
            tokio::try_join!(catch_up, listen(&pool, listener, &events))
        };
        let followed = follow.await;
        pool.peers().set_following(false);
        first_attempt = None;
        if let Err(error) = followed
            && !pool.is_closed()
            && failures.is_new_error(&error.to_string())
        {
            tracing::warn!(%error, "registrations are not being shared with other servers");
        }
        sleep(RECONNECT_DELAY).await;
    }
}

/// Returns a connection that listens for changed bindings and for new peers.
async fn subscribe(pool: &Pool) -> Result<Listener, Error> {
    let mut listener = Listener::connect(pool.options()).await?;
    check(pool, &mut listener).await?;
    listener.listen(CHANNEL).await?;
    listener.listen(PEERS_CHANNEL).await?;
    Ok(listener)
}

/// Reads the peers' URLs over the listening connection, which also shows that it is alive. Fails if the
/// server is read-only, because no commit would then be heard on it.
async fn check(pool: &Pool, listener: &mut Listener) -> Result<(), Error> {
    let connection = listener.connection().await?;
    pool.peers().remember(read_peers(&mut *connection).await?);
    if postgres::is_read_only(connection).await? { Err(Error::ReadOnly) } else { Ok(()) }
}

async fn read_peers(executor: impl PgExecutor<'_>) -> sqlx::Result<Vec<(i64, String)>> {
    sqlx::query_as("SELECT tag, url FROM nodes LIMIT $1")
        .bind(MAX_REMEMBERED as i64)
        .fetch_all(executor)
        .await
}

/// Turns notifications into [`StoreEvent::Restored`] until the pool is closed. Fails as soon as a
/// notification may have been missed, because the connection was lost or a query failed.
async fn listen(pool: &Pool, mut listener: Listener, events: &mpsc::Sender<StoreEvent>) -> Result<(), Error> {
    let restore = |bindings| async { drop(events.send(StoreEvent::Restored(bindings)).await) };
    let mut check_at = Instant::now() + CHECK_INTERVAL;
    while !pool.is_closed() {
        let received = timeout_at(check_at, listener.receive()).await.ok().transpose()?;
        let Some(notification) = received.filter(|notification| notification.channel() == CHANNEL) else {
            within(ANSWER_TIMEOUT, check(pool, &mut listener)).await?;
            check_at = Instant::now() + CHECK_INTERVAL;
            continue;
        };
        match serde_json::from_str(notification.payload()) {
            Ok(binding) => restore(vec![binding]).await,
            // The binding was too large to send, so the payload is only its identity.
            Err(_) => load::from_postgres(pool, 0, Some(notification.payload()), restore).await?,
        }
    }
    Ok(())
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
    /// Publishes a server's tag and URL to the other peers. Does nothing on SQLite.
    pub(super) async fn register_peer(&self, peer: &Peer) -> Result<(), Error> {
        const INSERT: &str = "WITH published AS (INSERT INTO nodes (tag, url) VALUES ($1, $2) \
            ON CONFLICT (tag) DO UPDATE SET url = excluded.url) SELECT pg_notify($3, '')";
        if let Self::Postgres(pool) = self {
            let insert = sqlx::query(INSERT).bind(i64::from(peer.tag)).bind(&peer.url).bind(PEERS_CHANNEL);
            within(CALL_TIMEOUT, insert.execute(pool)).await?;
        }
        Ok(())
    }

    /// Returns the API URL of the peer with this tag, or `None` if there is no such peer. Fails if the
    /// peer is not remembered and the database does not answer.
    pub async fn peer_url(&self, tag: u32) -> Result<Option<String>, Error> {
        let Self::Postgres(pool) = self else { return Ok(None) };
        if let Some(url) = pool.peers().url(tag) {
            return Ok(Some(url));
        }
        let look_up = async {
            let _turn = pool.client_turn().await;
            sqlx::query_scalar("SELECT url FROM nodes WHERE tag = $1")
                .bind(i64::from(tag))
                .fetch_optional(pool)
                .await
        };
        Ok(within(ANSWER_TIMEOUT, look_up).await?)
    }
}
