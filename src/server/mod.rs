//! Puts the bridge on its sockets, and runs it.
//!
//! [`Server`] owns everything that does I/O. Its loop waits for input, passes that to the bridge, and sends
//! what the bridge gives back.

mod bridge;
mod checkpointer;
mod event_loop;
mod fixed;
mod life_cycle;
mod reload;
mod scheduling;
mod start;

#[cfg(any(test, fuzzing))]
pub use self::bridge::{assemble, restore};
pub use self::life_cycle::Control;
pub use self::start::Server;
