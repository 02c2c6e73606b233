//! Exponential backoff between attempts to reconnect, and waiting for a connection to come up.

use std::time::Duration;

const MIN_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(4);

/// Calls `find` ten times a second until it returns a value, such as a connection that is about to come up.
/// Returns `None` after ten seconds.
pub async fn wait_for<T>(mut find: impl FnMut() -> Option<T>) -> Option<T> {
    for _ in 0..100 {
        if let Some(found) = find() {
            return Some(found);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    None
}

/// The state of a series of failed connection attempts. Replace it with the default to start a new series.
#[derive(Default)]
pub struct Retry {
    /// The length of the previous pause, which is zero before the first.
    pause: Duration,
    last_error: String,
}

impl Retry {
    /// Records `error`, and returns true if it differs from the previous error. Callers use this to log a
    /// repeated failure only once.
    pub fn is_new_error(&mut self, error: &str) -> bool {
        std::mem::replace(&mut self.last_error, error.to_owned()) != error
    }

    /// Sleeps before the next attempt. The first pause is 250 ms, and each later pause is twice as long, up
    /// to 4 s.
    pub async fn pause(&mut self) {
        self.pause = (self.pause * 2).clamp(MIN_PAUSE, MAX_PAUSE);
        tokio::time::sleep(self.pause).await;
    }
}
