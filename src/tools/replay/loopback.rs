//! The address on which the replay and its fresh server bind all of their sockets.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// The IPv4 loopback address with port 0, which makes the system choose a free port.
pub const ANY_PORT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
