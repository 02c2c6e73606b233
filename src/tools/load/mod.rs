//! The load generator behind `ussid load`, in which many simulated subscribers dial at a steady rate.
//!
//! The [`Plan`] fixes the time of each dialogue in advance, so a slow server does not lower the rate. Each
//! thread has its own [`Dialler`] and its own share of the dialogues and the subscribers. All threads count
//! their results in one [`Tally`].

mod callers;
mod plan;
mod run;
mod tally;

use std::time::{Duration, Instant};

use tokio::sync::watch;

use self::callers::Callers;
pub use self::plan::Plan;
pub use self::run::Run;
pub use self::tally::Percentiles;
use super::dialler::Dialler;

/// The longest wait for responses between two batches of hang-ups, when a run is interrupted.
const HANG_UP_INTERVAL: Duration = Duration::from_millis(100);

impl Run {
    /// Makes the share of the run's calls that belongs to thread number `thread`, counted from 0. If `stop`
    /// changes, it stops dialling and hangs up the open calls.
    pub async fn make_calls(&self, thread: u32, phone: &mut impl Dialler, mut stop: watch::Receiver<()>) {
        let mut callers = Callers::new(self, thread, phone);
        let calling = async {
            let timer = tokio::time::sleep(Duration::ZERO);
            tokio::pin!(timer);
            while let Some(deadline) = callers.next_deadline().map(Into::into) {
                if deadline != timer.deadline() {
                    timer.as_mut().reset(deadline);
                }
                tokio::select! {
                    // Screens are handled before timers. If this thread falls behind, it then dials
                    // late, instead of adding its own delay to the server's measured latency.
                    biased;
                    (session, screen) = phone.next_screen() => {
                        callers.handle_screen(Instant::now(), phone, session, screen);
                    }
                    () = &mut timer => callers.handle_timeout(Instant::now(), phone),
                }
            }
        };
        tokio::select! {
            () = calling => {}
            _ = stop.changed() => {}
        }
        while callers.hang_up_batch(Instant::now(), phone) {
            let _ = tokio::time::timeout(HANG_UP_INTERVAL, phone.finish()).await;
        }
        phone.finish().await;
    }
}
