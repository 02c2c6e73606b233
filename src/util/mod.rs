//! Small building blocks that know no protocol: tables with deadlines, caches, rate limits, clocks and
//! secrets.

pub mod alarm;
pub mod bound;
pub mod cache;
pub mod clock;
pub mod index;
pub mod log_queue;
pub mod printable;
pub mod rate;
pub mod retry;
pub mod secret;
pub mod table;
pub mod toml;
pub mod worker;
