//! What lets servers on one PostgreSQL act as one: each hears of the others' registrations, and
//! can find the others' APIs.

use std::time::{Duration, Instant};

use sqlx::postgres::PgListener;
use sqlx::{PgConnection, PgPool};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout, timeout_at};

use super::applier::restore_all;
use super::{Database, Error, News, load};
use crate::ussi::registration::Binding;

const CHANNEL: &str = "ussid_registrations";
/// A notification holds less than 8000 bytes.
const MAX_PAYLOAD: usize = 7900;
/// How often the listening connection is tested, and how long it has to answer.
const CHECK: Duration = Duration::from_secs(3);
/// How long a REGISTER's 200 waits for the other servers to be told.
const MAX_SHARING: Duration = Duration::from_millis(500);

/// A server's API, and the tag that ends the identifiers of its dialogues.
#[derive(Clone, Debug)]
pub struct Node {
    pub url: String,
    pub tag: u32,
}

impl Node {
    pub fn new(url: String) -> Self {
        let digest = ring::digest::digest(&ring::digest::SHA256, url.as_bytes());
        Self { url, tag: digest.as_ref().first_chunk().map_or(0, |start| u32::from_be_bytes(*start)) }
    }
}

/// Delivered when the transaction commits. Of a binding that is too large, only the identity is sent.
pub(super) async fn announce(transaction: &mut PgConnection, bindings: &[&Binding]) -> sqlx::Result<()> {
    let payload = |binding: &&Binding| {
        let whole = serde_json::to_string(binding).ok().filter(|text| text.len() < MAX_PAYLOAD);
        whole.unwrap_or_else(|| binding.identity.replace('\0', "\u{fffd}"))
    };
    if !bindings.is_empty() {
        let payloads: Vec<String> = bindings.iter().map(payload).collect();
        sqlx::query("SELECT pg_notify($1, payload) FROM unnest($2) AS payload")
            .bind(CHANNEL)
            .bind(payloads)
            .execute(transaction)
            .await?;
    }
    Ok(())
}

/// `listening` is dropped after the first try, so that the first load can miss nothing.
pub(super) async fn follow(pool: PgPool, reporter: mpsc::Sender<News>, listening: oneshot::Sender<()>) {
    let mut first = Some(listening);
    while !pool.is_closed() {
        let connect = async {
            let mut listener = PgListener::connect_with(&pool).await?;
            listener.listen(CHANNEL).await.map(|()| listener)
        };
        let (connected, is_first) = (timeout(CHECK, connect).await, first.take().is_some());
        if let Ok(Ok(listener)) = connected
            && (is_first || restore_all(&Database::Postgres(pool.clone()), &reporter).await.is_ok())
        {
            let _ = listen(&pool, listener, &reporter).await;
        }
        sleep(Duration::from_millis(500)).await;
    }
}

/// Returns once something may have been missed.
async fn listen(pool: &PgPool, mut listener: PgListener, reporter: &mpsc::Sender<News>) -> Result<(), Error> {
    let restore = |bindings| async { drop(reporter.send(News::Restored(bindings)).await) };
    listener.eager_reconnect(false);
    loop {
        let Ok(heard) = timeout(CHECK, listener.try_recv()).await else {
            match timeout(CHECK, sqlx::query("SELECT 1").execute(&mut listener)).await {
                Ok(Ok(_)) => continue,
                _ => return Ok(()),
            }
        };
        let Some(notification) = heard? else { return Ok(()) };
        match serde_json::from_str(notification.payload()) {
            Ok(binding) => restore(vec![binding]).await,
            Err(_) => load::from_postgres(pool, 0, Some(notification.payload()), restore).await?,
        }
    }
}

/// Holds back each [`News::Stored`] until the database has what was spooled before it, or is away.
pub(super) async fn hold_until_shared(
    mut spooled: mpsc::Receiver<(u64, u64, Instant)>,
    mut applied: watch::Receiver<u64>,
    reporter: mpsc::Sender<News>,
    is_shared: bool,
) {
    // An outage takes seconds to show as an error, and only its first REGISTERs should wait for it.
    let mut overdue = 0;
    while let Some((revision, mark, at)) = spooled.recv().await {
        if is_shared && *applied.borrow() >= overdue {
            let shared = applied.wait_for(|applied| *applied >= mark);
            if timeout_at((at + MAX_SHARING).into(), shared).await.is_err() {
                overdue = mark;
            }
        }
        let _ = reporter.send(News::Stored(revision)).await;
    }
}

impl Database {
    pub(super) async fn enrol(&self, node: &Node) -> Result<(), Error> {
        if let Self::Postgres(pool) = self {
            let insert = sqlx::query(
                "INSERT INTO nodes (tag, url) VALUES ($1, $2) ON CONFLICT (tag) DO UPDATE SET url = excluded.url",
            );
            insert.bind(i64::from(node.tag)).bind(&node.url).execute(pool).await?;
        }
        Ok(())
    }

    pub async fn node_url(&self, tag: u32) -> Option<String> {
        let Self::Postgres(pool) = self else { return None };
        let select = sqlx::query_scalar("SELECT url FROM nodes WHERE tag = $1").bind(i64::from(tag));
        timeout(CHECK, select.fetch_optional(pool)).await.ok()?.ok()?
    }
}
