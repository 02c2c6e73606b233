//! The timer values of RFC 3261 (table 4) and RFC 6026, and the schedule for retransmitting a message.

use std::time::{Duration, Instant};

/// The estimated round-trip time, which is also the first retransmission interval.
pub const T1: Duration = Duration::from_millis(500);
/// The longest retransmission interval for non-INVITE requests and for responses to INVITE.
pub const T2: Duration = Duration::from_secs(4);
/// The longest time that a message remains in the network.
pub const T4: Duration = Duration::from_secs(5);
/// 64 × T1, which is the value of timers B, D, F, H, J, L and M.
pub const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(32);

/// How long an INVITE waits for its first response.
pub const TIMER_B: Duration = TRANSACTION_TIMEOUT;
/// How long an INVITE client transaction acknowledges retransmissions of a failure response.
pub const TIMER_D: Duration = TRANSACTION_TIMEOUT;
/// How long a non-INVITE request waits for its final response.
pub const TIMER_F: Duration = TRANSACTION_TIMEOUT;
/// How long a final response to an INVITE waits for its ACK.
pub const TIMER_H: Duration = TRANSACTION_TIMEOUT;
/// How long an INVITE client transaction accepts further 2xx responses after the first (RFC 6026).
pub const TIMER_M: Duration = TRANSACTION_TIMEOUT;

/// A retransmission timer whose interval doubles (timer A, E or G), together with the timeout that
/// ends the retransmissions.
#[derive(Clone, Copy)]
pub struct Backoff {
    /// The time between one transmission and the next, or `None` if the message is not retransmitted.
    pub interval: Option<Duration>,
    /// When the timeout expires.
    pub expires_at: Instant,
}

impl Backoff {
    /// Starts a schedule that first retransmits after T1, and expires after `timeout`.
    pub fn retransmitting(now: Instant, timeout: Duration) -> Self {
        Self { interval: Some(T1), expires_at: now + timeout }
    }

    /// Starts a schedule that never retransmits, and expires after `timeout`.
    pub fn timeout_only(now: Instant, timeout: Duration) -> Self {
        Self { interval: None, expires_at: now + timeout }
    }

    /// Returns the time of the next retransmission or of the timeout, whichever is earlier.
    pub fn deadline(&self, now: Instant) -> Instant {
        self.interval.map_or(self.expires_at, |interval| self.expires_at.min(now + interval))
    }

    /// Doubles the retransmission interval, up to `cap`.
    pub fn double(&mut self, cap: Duration) {
        self.interval = self.interval.map(|interval| (interval * 2).min(cap));
    }
}
