//! Shows captured messages to people.

mod describe;
pub mod ladder;
