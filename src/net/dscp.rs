//! Marks a socket's packets with a differentiated services code point (RFC 2474).

use std::io;
use std::os::fd::AsFd;

use socket2::SockRef;

/// A differentiated services code point. Routers use it to give signalling priority over other traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dscp(pub u8);

impl Dscp {
    /// The highest code point, as the field has six bits.
    pub const MAX: u8 = 63;
}

/// Marks every packet that `socket` sends from now on with `dscp`. Does nothing if `dscp` is `None`.
pub fn mark(socket: &impl AsFd, dscp: Option<Dscp>) -> io::Result<()> {
    let Some(Dscp(code_point)) = dscp else { return Ok(()) };
    let socket = SockRef::from(socket);
    // The two lowest bits of the field belong to explicit congestion notification (ECN).
    let field = u32::from(code_point) << 2;
    if socket.local_addr()?.is_ipv4() {
        return socket.set_tos_v4(field);
    }
    // An SCTP association on an IPv6 socket may have IPv4 paths too, so the IPv4 option is set as well. An
    // error is ignored, because not every system allows that option on an IPv6 socket.
    let _ = socket.set_tos_v4(field);
    socket.set_tclass_v6(field)
}
