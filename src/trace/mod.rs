//! Records, reads and displays traces: the messages of some dialogues on all their legs, in order.
//!
//! In memory a trace is a list of [`Step`]s, one for each message, whichever format it came from.
//!
//! ```text
//! the server's sockets ─► record ─► mask ─► pcapng files
//!
//! pcap, pcapng ─┐                   ┌► ladder, a message sequence chart
//! a sipp log ───┼► read ─► steps ───┼► anonymise ─► text, the text form
//! the text form ┘                   └► tools::replay
//! ```

pub mod anonymise;
mod application;
pub mod describe;
mod error;
pub mod ladder;
pub mod legs;
pub mod mask;
pub mod opening;
mod party;
mod payload;
mod point_code;
pub mod read;
mod rebuild;
pub mod record;
pub mod roles;
mod signal;
pub mod sip_text;
mod step;
pub mod text;
mod tracker;

pub use signal::Signal;
pub use step::{Assembler, Content, Position, Step};

/// A regular expression that is compiled when it is first used.
type Pattern = std::sync::LazyLock<regex_lite::Regex>;

/// Makes a [`Pattern`] from a string literal.
macro_rules! pattern {
    ($text:literal) => {
        std::sync::LazyLock::new(|| regex_lite::Regex::new($text).expect("the pattern is constant"))
    };
}
use pattern;

#[cfg(test)]
mod tests;
