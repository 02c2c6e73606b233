//! Makes requests for long listings take turns, so that only a few are being built at once.
//!
//! A listing takes several times its final size while it is built. It also holds a connection to the
//! database, or time on the signalling thread.

use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

use super::backlog::Backlog;
use super::problem::Problem;

/// A listing of at most this many entries needs no turn, so the console never waits behind an export.
const SHORT_LISTING: u32 = 100;
/// How many long listings may be built at once from each source.
const MAX_BUILDING: usize = 2;
/// How long a request waits for its turn.
const TURN_TIMEOUT: Duration = Duration::from_secs(20);
/// How often a request that has its turn looks for room in the backlog.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// Where a listing comes from. Each source has its own turns, so a slow database delays only the records.
#[derive(Clone, Copy)]
pub enum Source {
    Database,
    Bridge,
}

/// The turns to build a long listing, and the backlog in which the listings then wait to be read.
pub struct Listings {
    database: Semaphore,
    bridge: Semaphore,
    pub(super) backlog: Backlog,
}

impl Default for Listings {
    fn default() -> Self {
        Self {
            database: Semaphore::new(MAX_BUILDING),
            bridge: Semaphore::new(MAX_BUILDING),
            backlog: Backlog::default(),
        }
    }
}

impl Listings {
    /// Waits for a turn, and then until the reply would evict no reply that is being read. The turn lasts
    /// until the result is dropped. Fails with 503 after [`TURN_TIMEOUT`].
    pub(super) async fn turn(&self, source: Source) -> Result<SemaphorePermit<'_>, Problem> {
        let turns = match source {
            Source::Database => &self.database,
            Source::Bridge => &self.bridge,
        };
        let wait = async {
            let turn = turns.acquire().await.ok()?;
            while self.backlog.is_crowded() {
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
            Some(turn)
        };
        let remedy = "too many long listings are under way: try again, or use a `limit` of 100 or less";
        let turn = tokio::time::timeout(TURN_TIMEOUT, wait).await.ok().flatten();
        turn.ok_or(Problem::new(503, "unavailable", remedy))
    }

    /// Takes a [turn](Self::turn) if a listing of `limit` entries is long.
    pub(super) async fn turn_if_long(
        &self,
        source: Source,
        limit: u32,
    ) -> Result<Option<SemaphorePermit<'_>>, Problem> {
        if limit > SHORT_LISTING { self.turn(source).await.map(Some) } else { Ok(None) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_third_long_listing_waits_20_seconds_for_its_turn() {
        let listings = Listings::default();
        let first = listings.turn(Source::Database).await.unwrap();
        let _second = listings.turn(Source::Database).await.unwrap();
        let started = tokio::time::Instant::now();
        assert!(listings.turn_if_long(Source::Database, 100).await.is_ok());
        assert!(listings.turn_if_long(Source::Bridge, 101).await.is_ok());
        assert_eq!(listings.turn_if_long(Source::Database, 101).await.unwrap_err().code(), "unavailable");
        assert_eq!(started.elapsed().as_secs(), 20);
        drop(first);
        assert!(listings.turn(Source::Database).await.is_ok());
    }
}
