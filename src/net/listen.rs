//! Opens listening sockets the same way for every protocol.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Protocol, Socket, Type};

/// Opens a non-blocking socket that is bound to `address`, and starts listening unless it is a datagram
/// socket. The text of any error includes the address.
pub fn socket(address: SocketAddr, kind: Type, protocol: Option<Protocol>) -> io::Result<Socket> {
    let open = || {
        let socket = Socket::new(Domain::for_address(address), kind, protocol)?;
        socket.set_nonblocking(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        // SO_REUSEADDR on a datagram socket would let a second server share the port unnoticed.
        socket.set_reuse_address(kind != Type::DGRAM)?;
        socket.bind(&address.into())?;
        if kind != Type::DGRAM {
            socket.listen(1024)?;
        }
        Ok(socket)
    };
    open().map_err(|error: io::Error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
    })
}

/// Opens a TCP listener on `address`, in the current tokio runtime.
pub fn tcp(address: SocketAddr) -> io::Result<tokio::net::TcpListener> {
    tokio::net::TcpListener::from_std(socket(address, Type::STREAM, None)?.into())
}
