//! A legacy USSD node for labs and tests, which `ussid node` and `ussid demo` run.
//!
//! The node listens for M3UA links and accepts MAP dialogues over them. If a dialogue starts with one of the
//! node's UDCP service codes, the node acts as the network side of UDCP and relays datagrams to and from
//! external nodes over UDP. Any other dialogue is served by a menu.
//!
//! The node also plays the HLR and the MSC of a 2G network, with its subscribers' handsets.
//!
//! ```text
//!                           ┌► menu
//! ussid ◄─ M3UA ─► machine ─┼► relay ─ UDP ─► external node
//!                           ├► pushes ─► hlr
//!                           └► calls ◄── `ussid dial --cs`
//! ```
//!
//! `Node` does no I/O, so simulations can use it directly. [`start`] runs it on real sockets.

mod calls;
mod driver;
mod hlr;
mod machine;
mod menu;
mod owner;
mod pushes;
mod relay;

pub use self::calls::{Caller, Relaying};
pub use self::driver::{Driver, start};
pub use self::machine::Node;
pub use self::owner::CallKey;
#[cfg(test)]
pub use self::relay::{SocketKey, UdpOutput};
