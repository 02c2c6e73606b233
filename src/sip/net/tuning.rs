//! The threading mode and the thresholds that the receiving and sending code share.

use std::time::Duration;

/// How long a backlog must last before the server counts as behind. A shorter backlog is only a burst.
pub const BEHIND_AFTER: Duration = Duration::from_millis(50);
/// The most messages in one batch. The limit lets the UDP sockets and the connections take turns.
pub const MAX_BATCH: usize = 64;
/// The fewest messages for which handing a batch to another thread is worth the cost.
pub const LARGE_BATCH: usize = 8;

/// Whether the SIP sockets have threads of their own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Threading {
    /// All the work is done on the caller's runtime.
    Inline,
    /// The thread `sip-read` runs the connections. Under heavy load it also parses datagrams, and the thread
    /// `sip-send` sends them.
    Dedicated,
}
