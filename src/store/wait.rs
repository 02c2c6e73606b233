//! Puts a limit on the store's waits, and reports the waits that have no limit.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

/// How long PostgreSQL has to accept a connection, or to answer a query that takes it no work.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a write to the database, or another call whose work is bounded, may take.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a wait lasts before it is first logged.
const FIRST_REPORT: Duration = Duration::from_secs(2);
const REPORT_INTERVAL: Duration = Duration::from_secs(10);

/// Returns the error for a database that has been silent for `limit`. It counts as an outage.
pub fn no_answer(limit: Duration) -> sqlx::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("no answer in {} s", limit.as_secs())).into()
}

/// Runs a call to the database, and fails it if it takes longer than `limit`.
pub async fn within<T, E: From<sqlx::Error>>(
    limit: Duration,
    call: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    timeout(limit, call).await.unwrap_or_else(|_| Err(no_answer(limit).into()))
}

/// Runs `work`, and logs "waiting for `what`" from time to time while it lasts.
pub async fn announced<T>(what: &str, work: impl Future<Output = T>) -> T {
    let started = Instant::now();
    let report = async {
        sleep(FIRST_REPORT).await;
        loop {
            tracing::warn!(seconds = started.elapsed().as_secs(), "waiting for {what}");
            sleep(REPORT_INTERVAL).await;
        }
    };
    tokio::select! {
        // The report is polled first. Busy work uses up the task's budget, and Tokio then holds back timers.
        biased;
        never = report => never,
        result = work => result,
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Seek};
    use std::sync::Arc;

    use super::*;

    #[tokio::test]
    async fn work_that_is_never_idle_is_announced_too() {
        let log = Arc::new(tempfile::tempfile().unwrap());
        let _logging =
            tracing::subscriber::set_default(tracing_subscriber::fmt().with_writer(log.clone()).finish());
        tokio::time::pause();
        let work = async {
            let advance = tokio::spawn(tokio::time::advance(FIRST_REPORT * 2));
            for _ in 0..10_000 {
                tokio::task::coop::consume_budget().await;
            }
            assert!(advance.is_finished());
        };
        announced("a load", work).await;
        let mut text = String::new();
        (&*log).rewind().unwrap();
        (&*log).read_to_string(&mut text).unwrap();
        assert!(text.contains("waiting for a load"), "{text}");
    }
}
