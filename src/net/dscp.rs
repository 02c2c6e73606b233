//! Marks a socket's packets with a differentiated services code point (RFC 2474).

use std::io;
use std::os::fd::AsFd;

use socket2::SockRef;

/// A code point, by which routers give signalling priority over other traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dscp(pub u8);

impl Dscp {
    pub const MAX: u8 = 63;
}

/// Marks all that `socket` sends from now on. Without a code point it does nothing.
pub fn mark(socket: &impl AsFd, dscp: Option<Dscp>) -> io::Result<()> {
    let Some(Dscp(code_point)) = dscp else { return Ok(()) };
    let socket = SockRef::from(socket);
    // The two lowest bits of the field belong to congestion notification.
    let field = u32::from(code_point) << 2;
    if socket.local_addr()?.is_ipv4() {
        return socket.set_tos_v4(field);
    }
    // An SCTP association on an IPv6 socket may have IPv4 paths too. Not every system allows this.
    let _ = socket.set_tos_v4(field);
    socket.set_tclass_v6(field)
}
