//! A connection that receives PostgreSQL's notifications, and whose socket closes when it is dropped.

use sqlx::postgres::{PgConnectOptions, PgListener, PgNotification, PgPoolOptions};
use sqlx::{Acquire, PgConnection};
use tokio::runtime::{Builder, Handle};

use super::session;

/// Wraps sqlx's listener.
///
/// When that listener is dropped, it spawns a task that says `UNLISTEN` and waits for the answer with
/// no timeout. On a connection that was cut silently, the task would keep the socket open. The wrapper
/// therefore has the task spawned on a runtime that has stopped, which drops it without running it.
pub struct Listener {
    /// This is `None` only while the wrapper is being dropped.
    inner: Option<PgListener>,
    stopped_runtime: Handle,
}

impl Listener {
    /// Connects, and listens on no channel yet.
    pub async fn connect(options: &PgConnectOptions) -> sqlx::Result<Self> {
        let runtime = Builder::new_current_thread().build()?;
        let stopped_runtime = runtime.handle().clone();
        runtime.shutdown_background();
        // sqlx's listener can take its connection only from one of sqlx's pools.
        let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
        let mut inner = PgListener::connect_with(&pool.connect_lazy_with(options.clone())).await?;
        inner.eager_reconnect(false);
        let mut listener = Self { inner: Some(inner), stopped_runtime };
        session::configure(listener.connection().await?).await?;
        Ok(listener)
    }

    fn inner(&mut self) -> sqlx::Result<&mut PgListener> {
        self.inner.as_mut().ok_or(sqlx::Error::PoolClosed)
    }

    pub async fn listen(&mut self, channel: &str) -> sqlx::Result<()> {
        self.inner()?.listen(channel).await
    }

    /// Returns the connection, for a query. Notifications that arrive during the query are kept.
    pub async fn connection(&mut self) -> sqlx::Result<&mut PgConnection> {
        self.inner()?.acquire().await
    }

    /// Waits for the next notification. Cancelling the call loses none. After an error, the listener
    /// must be dropped.
    pub async fn receive(&mut self) -> sqlx::Result<PgNotification> {
        let closed = || std::io::Error::other("the connection was closed").into();
        self.inner()?.try_recv().await?.ok_or_else(closed)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _in_stopped_runtime = self.stopped_runtime.enter();
        self.inner = None;
    }
}
