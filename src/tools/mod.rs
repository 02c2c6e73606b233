//! Tools that play the server's peers, for labs and tests. The server does not need them to carry traffic.
//!
//! ```text
//! handset        the handset's side of TS 24.390, as a state machine without I/O
//! identity       the public identity of such a handset
//! registration   the REGISTER requests of such a handset
//! phone          handsets on real sockets
//! cs_phone       2G handsets behind an HLR, on an M3UA link
//! dialler        what those two kinds of phone have in common
//! console_phone  the handset behind the console's phone
//! screen_size    the warning of a screen that will not fit a 2G handset
//! load           a load generator, which dials from many handsets at a steady rate
//! node           a simulator of a legacy USSD node, an HLR and an MSC on SS7
//! replay         plays a trace to a fresh server, and compares what the server sends
//! ```

pub mod console_phone;
pub mod cs_phone;
pub mod dialler;
pub mod handset;
pub mod identity;
pub mod load;
pub mod node;
pub mod phone;
pub mod registration;
pub mod replay;
pub mod screen_size;
