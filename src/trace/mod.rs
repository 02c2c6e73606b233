//! Traces: recording them, reading other tools', and showing them to people.

pub mod anonymise;
mod datagram;
pub mod describe;
mod follow;
pub mod ladder;
pub mod read;
pub mod record;
pub mod roles;
mod signal;
pub mod sip_text;
mod step;
pub mod text;

pub use follow::Follower;
pub use signal::Signal;
pub use step::{Assembler, Content, Place, Step};

#[cfg(test)]
mod tests;
