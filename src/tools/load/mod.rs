//! Many subscribers who dial at a steady rate.

mod callers;
mod tally;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use self::callers::Callers;
pub use self::tally::{Percentiles, Tally};
use super::handset::News;
use super::phone::Phone;
use crate::backend::menu::Template;
use crate::ussd::{Msisdn, Text};

const BETWEEN_HANG_UPS: Duration = Duration::from_millis(100);

pub struct Plan {
    pub code: Text,
    pub inputs: Vec<Text>,
    /// Words that the last screen must have.
    pub expected: Option<Template>,
    /// The numbers count up from this one.
    pub first: Msisdn,
    pub subscribers: u32,
    /// Dialogues a second.
    pub rate: u32,
    pub duration: Duration,
    pub think: Duration,
    /// For each screen.
    pub timeout: Duration,
}

impl Plan {
    pub fn dialogues(&self) -> u64 {
        (self.duration.as_nanos() * u128::from(self.rate)).div_ceil(1_000_000_000) as u64
    }

    /// `None` where counting up has left the numbers of that length.
    pub fn number(&self, place: u32) -> Option<Msisdn> {
        let first = self.first.digits();
        let digits = (first.parse::<u64>().ok()? + u64::from(place)).to_string();
        Msisdn::from_digits(&digits).filter(|_| digits.len() == first.len())
    }
}

/// What the threads of one run share.
pub struct Run {
    pub plan: Plan,
    pub start: Instant,
    pub threads: u32,
    pub tally: Mutex<Tally>,
}

impl Run {
    pub fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes that thread's share of the calls. When `stop` changes, it hangs up.
    pub async fn call(&self, thread: u32, mut phone: Phone, mut stop: watch::Receiver<()>) {
        let mut callers = Callers::new(self, thread, &mut phone.handsets);
        let calling = async {
            let pause = tokio::time::sleep(Duration::ZERO);
            tokio::pin!(pause);
            while let Some(deadline) = callers.next_deadline().map(Into::into) {
                if deadline != pause.deadline() {
                    pause.as_mut().reset(deadline);
                }
                tokio::select! {
                    // If this thread falls behind, it must show in the dialling and not in the waits.
                    biased;
                    news = phone.news() => if let News::Screen(session, screen) = news {
                        callers.handle_screen(Instant::now(), &mut phone.handsets, session, screen);
                    },
                    () = &mut pause => callers.handle_timeout(Instant::now(), &mut phone.handsets),
                }
            }
        };
        tokio::select! {
            () = calling => {}
            _ = stop.changed() => {}
        }
        while callers.abandon_some(Instant::now(), &mut phone.handsets) {
            let _ = tokio::time::timeout(BETWEEN_HANG_UPS, phone.finish()).await;
        }
        phone.finish().await;
    }
}
