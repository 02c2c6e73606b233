//! Keeps PostgreSQL connections for reuse.
//!
//! sqlx's own pool is not used, because it tests each connection that it gets back, with no timeout.
//! Each connection that was cut silently then holds a place in that pool until none is left. Here a
//! connection is kept only if its call succeeded. Any other is dropped, which closes its socket at once.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use sqlx::postgres::{PgConnectOptions, PgQueryResult, PgRow, PgStatement, PgTypeInfo};
use sqlx::{ConnectOptions, Connection, Either, Execute, Executor, PgConnection, Postgres, SqlStr};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::session;
use super::watchdog::Watchdog;
use crate::store::peer::Peers;
use crate::store::wait::{ANSWER_TIMEOUT, within};

/// How many queries the API's clients may have running at once. The store's own tasks need no turn,
/// so slow searches cannot hold up a write.
const MAX_CLIENT_QUERIES: usize = 4;

/// The connections to one database. Clones share them.
#[derive(Clone)]
pub struct Pool(Arc<Shared>);

struct Shared {
    options: Arc<PgConnectOptions>,
    /// The connections that are not in use, or `None` once the pool has been closed.
    idle: Mutex<Option<Vec<Lease>>>,
    client_turns: Semaphore,
    peers: Peers,
}

/// A connection that is in use. It is closed unless it is passed to [`Pool::release`].
pub struct Lease {
    pub connection: PgConnection,
    pub watchdog: Watchdog,
    is_read_only: bool,
}

impl Lease {
    /// Closes the connection in good order, so that PostgreSQL logs no error.
    pub async fn close(self) {
        let _ = within(ANSWER_TIMEOUT, self.connection.close()).await;
    }
}

impl Pool {
    /// Creates a pool that connects when it is first used.
    pub fn new(options: PgConnectOptions) -> Self {
        Self(Arc::new(Shared {
            options: Arc::new(options.disable_statement_logging()),
            idle: Mutex::new(Some(Vec::new())),
            client_turns: Semaphore::new(MAX_CLIENT_QUERIES),
            peers: Peers::default(),
        }))
    }

    pub fn options(&self) -> &PgConnectOptions {
        &self.0.options
    }

    /// Returns what is known of the other servers that use this database.
    pub fn peers(&self) -> &Peers {
        &self.0.peers
    }

    fn idle(&self) -> MutexGuard<'_, Option<Vec<Lease>>> {
        self.0.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for a turn to run a query for a client of the API. The turn lasts until it is dropped.
    pub async fn client_turn(&self) -> Option<SemaphorePermit<'_>> {
        self.0.client_turns.acquire().await.ok()
    }

    /// Returns an idle connection that still answers, or else a new connection.
    pub async fn acquire(&self) -> sqlx::Result<Lease> {
        let idle = self.idle().as_mut().ok_or(sqlx::Error::PoolClosed)?.pop();
        if let Some(mut lease) = idle {
            if within(ANSWER_TIMEOUT, lease.connection.ping()).await.is_ok() {
                return Ok(lease);
            }
            // What has cut this connection has probably cut the others too.
            if let Some(idle) = self.idle().as_mut() {
                idle.clear();
            }
        }
        within(ANSWER_TIMEOUT, Box::pin(self.connect())).await
    }

    async fn connect(&self) -> sqlx::Result<Lease> {
        let mut connection = self.0.options.connect().await?;
        session::configure(&mut connection).await?;
        let is_read_only = session::is_read_only(&mut connection).await?;
        let process_id = sqlx::query_scalar("SELECT pg_backend_pid()").fetch_one(&mut connection).await?;
        let watchdog = Watchdog { options: self.0.options.clone(), process_id };
        Ok(Lease { connection, watchdog, is_read_only })
    }

    /// Keeps a connection whose call has succeeded. A connection to a read-only server is closed
    /// instead, because the same host name may lead to the primary next time.
    pub async fn release(&self, lease: Lease) {
        if !lease.is_read_only
            && let Some(idle) = self.idle().as_mut()
        {
            return idle.push(lease);
        }
        lease.close().await;
    }

    pub fn is_closed(&self) -> bool {
        self.idle().is_none()
    }

    /// Closes the idle connections, and refuses further calls.
    pub async fn close(&self) {
        let idle = self.idle().take();
        for lease in idle.unwrap_or_default() {
            lease.close().await;
        }
    }
}

impl fmt::Debug for Pool {
    /// Leaves out the options, because they hold the password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").finish_non_exhaustive()
    }
}

/// Runs each statement on a connection of the pool, under its [`Watchdog`]. All of a statement's rows
/// are collected before the first is returned, so a statement with very many rows needs a [`Lease`].
impl<'c> Executor<'c> for &'c Pool {
    type Database = Postgres;

    fn fetch_many<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, sqlx::Result<Either<PgQueryResult, PgRow>>>
    where
        'c: 'e,
        E: 'q + Execute<'q, Postgres>,
    {
        let collect = async move {
            let mut lease = self.acquire().await?;
            let mut results = lease.connection.fetch_many(query);
            let mut collected = Vec::new();
            while let Some(result) = lease.watchdog.watch(results.try_next()).await? {
                collected.push(Ok(result));
            }
            drop(results);
            self.release(lease).await;
            Ok(stream::iter(collected))
        };
        collect.try_flatten_stream().boxed()
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, sqlx::Result<Option<PgRow>>>
    where
        'c: 'e,
        E: 'q + Execute<'q, Postgres>,
    {
        Box::pin(async move { self.fetch(query).try_next().await })
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [PgTypeInfo],
    ) -> BoxFuture<'e, sqlx::Result<PgStatement>>
    where
        'c: 'e,
    {
        Box::pin(async move {
            let mut lease = self.acquire().await?;
            let statement = lease.watchdog.watch(lease.connection.prepare_with(sql, parameters)).await?;
            self.release(lease).await;
            Ok(statement)
        })
    }
}
