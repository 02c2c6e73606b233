//! Checkpoints: what the next start needs in order to finish the work of a server that was killed.
//!
//! They form a small map on the local disk. The bridge puts in its open dialogues, and the back ends put in
//! the end events that they owe. Each removes its entries when the work is done, so whatever a starting server
//! finds there was interrupted. No entry holds anything that a subscriber typed, or any screen.
//!
//! ```text
//! bridge, tasks           `checkpoint` thread      `checkpoint-sync` thread
//! Checkpoints::submit ──► Log::append ───────────► fdatasync
//! ```
//!
//! A write reaches the kernel within about 10 ms, and from then on it survives the process. The sync
//! follows on another thread, so that a slow disk does not hold up the next write.

mod folder;
mod format;
mod log;
mod sync;
mod writer;

use std::time::Duration;

pub use self::folder::{has_abandoned_folder, has_entries};
pub use self::format::{Changes, Part, Saved};
pub use self::writer::{Checkpoints, Recovered};

/// The age below which a dialogue is not saved. Most dialogues that end so soon were refused or had one step.
pub const SAVE_AFTER: Duration = Duration::from_millis(150);
/// The age by which a dialogue is saved. The gap lets one write take several dialogues, and the rest of the
/// promised 200 ms is for the write itself.
pub const SAVE_BY: Duration = Duration::from_millis(170);

#[cfg(test)]
mod tests;
