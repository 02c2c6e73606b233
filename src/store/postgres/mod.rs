//! Connections to PostgreSQL that cannot hang, even if the network drops them without a word.

mod listener;
mod pool;
mod session;
mod watchdog;

pub use self::listener::Listener;
pub use self::pool::Pool;
pub use self::session::is_read_only;
