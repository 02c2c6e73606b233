//! A legacy USSD node for labs and tests, which `ussid node` and `ussid demo` run.
//!
//! The node listens for M3UA links and accepts MAP dialogues over them. If a dialogue starts with one of the
//! node's UDCP service codes, the node acts as the network side of UDCP and relays datagrams to and from
//! external nodes over UDP. Any other dialogue is served by a menu.
//!
//! ```text
//!                          ┌► menu
//! ussid ─ M3UA ─► machine ─┤
//!                          └► relay ─ UDP ─► external node
//! ```
//!
//! `Node` does no I/O, so simulations can use it directly. [`start`] runs it on real sockets.

mod driver;
mod machine;
mod menu;
mod owner;
mod relay;

pub use self::driver::start;
#[cfg(any(test, fuzzing))]
pub use self::machine::Node;
#[cfg(test)]
pub use self::relay::{SocketKey, UdpOutput};
