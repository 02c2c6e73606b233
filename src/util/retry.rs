//! The pace of connecting again.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(250);
const LAST: Duration = Duration::from_secs(4);

#[derive(Default)]
pub struct Retry {
    pause: Duration,
    complaint: String,
}

impl Retry {
    /// Whether it failed otherwise the last time. One line in the log is enough for the rest.
    pub fn is_news(&mut self, complaint: &str) -> bool {
        std::mem::replace(&mut self.complaint, complaint.to_owned()) != complaint
    }

    pub async fn pause(&mut self) {
        self.pause = (self.pause * 2).clamp(FIRST, LAST);
        tokio::time::sleep(self.pause).await;
    }
}
