//! The player's SIP socket, which stands in for the IMS core.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;

use super::loopback::ANY_PORT;

/// The UDP socket through which the player exchanges all SIP messages with the fresh server.
pub struct SipCore {
    socket: UdpSocket,
    /// A TCP socket that holds the same port but does not listen. When the server tries TCP for a large
    /// request, the connection is refused and the request falls back to UDP. No other program can take the
    /// port and receive it.
    _tcp: Socket,
    /// The local address of both sockets.
    pub address: SocketAddr,
    /// The fresh server's SIP address, which must be set once that server has started.
    pub server: SocketAddr,
}

impl SipCore {
    /// Binds one loopback port for both UDP and TCP. It tries several ports, because a port that is free for
    /// UDP may be in use for TCP.
    pub async fn bind() -> io::Result<Self> {
        let attempt = async || {
            let socket = UdpSocket::bind(ANY_PORT).await?;
            let tcp = Socket::new(Domain::IPV4, Type::STREAM, None)?;
            let address = socket.local_addr()?;
            tcp.bind(&address.into())?;
            Ok(Self { socket, _tcp: tcp, address, server: address })
        };
        for _ in 0..16 {
            if let Ok(bound) = attempt().await {
                return Ok(bound);
            }
        }
        attempt().await
    }

    pub async fn send(&self, data: &[u8]) -> io::Result<()> {
        self.socket.send_to(data, self.server).await.map(drop)
    }

    /// Returns the next datagram from the fresh server, and ignores datagrams from any other sender.
    pub async fn receive(&self) -> io::Result<Vec<u8>> {
        loop {
            let mut data = Vec::with_capacity(usize::from(u16::MAX));
            if self.socket.recv_buf_from(&mut data).await?.1 == self.server {
                data.shrink_to_fit();
                return Ok(data);
            }
        }
    }
}
