//! Tells a slow statement from a dead connection.
//!
//! A migration or a search may rightly take an hour, so no fixed timeout suits it. While a statement
//! is silent, the watchdog instead asks PostgreSQL over a second connection whether it is still at work.

use std::sync::Arc;
use std::time::Duration;

use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection};
use tokio::time::{Instant, sleep};

use crate::store::wait::{ANSWER_TIMEOUT, no_answer, within};

const CHECK_INTERVAL: Duration = Duration::from_secs(3);
/// How long a statement may go with neither an answer nor a sign that PostgreSQL is working on it.
const MAX_SILENCE: Duration = Duration::from_secs(9);
const TOO_MANY_CONNECTIONS: &str = "53300";

/// Watches the statements of one connection.
pub struct Watchdog {
    pub options: Arc<PgConnectOptions>,
    /// The process that serves the connection in PostgreSQL.
    pub process_id: i32,
}

impl Watchdog {
    /// Runs `call`, and fails it once PostgreSQL has neither answered nor worked for [`MAX_SILENCE`].
    pub async fn watch<T, E: From<sqlx::Error>>(
        &self,
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        tokio::select! {
            biased;
            result = call => result,
            () = self.silence() => Err(no_answer(MAX_SILENCE).into()),
        }
    }

    async fn silence(&self) {
        let mut working_at = Instant::now();
        while working_at.elapsed() < MAX_SILENCE {
            sleep(CHECK_INTERVAL).await;
            // The check is boxed, because it seldom runs and would make every watched future large.
            let is_working = match within(ANSWER_TIMEOUT, Box::pin(self.is_working())).await {
                Ok(is_working) => is_working,
                // A server with no room for the check is alive, and gets the benefit of the doubt.
                Err(sqlx::Error::Database(error)) => error.code().as_deref() == Some(TOO_MANY_CONNECTIONS),
                Err(_) => false,
            };
            if is_working {
                working_at = Instant::now();
            }
        }
    }

    /// Returns true if the connection's process exists, and is not waiting for ussid.
    async fn is_working(&self) -> sqlx::Result<bool> {
        const SELECT: &str = "SELECT EXISTS (SELECT FROM pg_stat_activity \
            WHERE pid = $1 AND pid <> pg_backend_pid() AND wait_event_type IS DISTINCT FROM 'Client')";
        let mut connection = self.options.connect().await?;
        let is_working = sqlx::query_scalar(SELECT).bind(self.process_id).fetch_one(&mut connection).await;
        let _ = connection.close().await;
        is_working
    }
}
