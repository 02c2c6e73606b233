//! The transport under an M3UA link: an SCTP association, or a TCP connection used in its place.
//!
//! SCTP preserves message boundaries. Over TCP, messages are separated by the length in each M3UA header.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::event::{EventSender, LinkEvent, Outgoing};
use super::sctp;
use crate::net::dscp::{self, Dscp};
use crate::ss7::LinkAddress;
use crate::ss7::m3ua::{HEADER_LEN, MAX_MESSAGE_LEN, message_length};

/// How long a write may block before the association is closed.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

/// A listening socket for either transport.
pub enum Listener {
    Tcp(TcpListener),
    Sctp(sctp::Listener),
}

impl Listener {
    /// Listens on `address`. If its port is 0, the port is replaced by the port that the system chose.
    pub fn bind(address: &mut LinkAddress) -> io::Result<Self> {
        let listener = match address {
            LinkAddress::Tcp(address) => Self::Tcp(crate::net::listen::tcp(*address)?),
            LinkAddress::Sctp(addresses) => Self::Sctp(sctp::Listener::bind(addresses)?),
        };
        match (&listener, address) {
            (Self::Tcp(listener), LinkAddress::Tcp(address)) => *address = listener.local_addr()?,
            (Self::Sctp(listener), LinkAddress::Sctp(addresses)) => {
                let port = listener.local_addr()?.port();
                for address in addresses {
                    address.set_port(port);
                }
            }
            _ => {}
        }
        Ok(listener)
    }

    pub async fn accept(&self) -> io::Result<Association> {
        match self {
            Self::Tcp(listener) => Ok(Association::Tcp(listener.accept().await?.0)),
            Self::Sctp(listener) => listener.accept().await.map(Association::Sctp),
        }
    }
}

/// An established association over either transport.
pub enum Association {
    Tcp(TcpStream),
    Sctp(sctp::Association),
}

impl Association {
    /// Connects to `remote` from the `local` addresses, which may be empty. TCP uses only the first local
    /// address.
    pub async fn connect(local: &[SocketAddr], remote: &LinkAddress, dscp: Option<Dscp>) -> io::Result<Self> {
        match remote {
            LinkAddress::Sctp(remote) => {
                sctp::Association::connect(local, remote, dscp).await.map(Self::Sctp)
            }
            LinkAddress::Tcp(remote) => {
                let socket = if remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                socket.set_reuseaddr(true)?;
                if let Some(local) = local.first() {
                    socket.bind(*local)?;
                }
                dscp::mark(&socket, dscp)?;
                socket.connect(*remote).await.map(Self::Tcp)
            }
        }
    }

    /// Sets the DSCP of an accepted association. [`Self::connect`] sets it for outgoing associations.
    pub fn mark(&self, dscp: Option<Dscp>) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => dscp::mark(stream, dscp),
            Self::Sctp(association) => association.mark(dscp),
        }
    }

    /// Returns the local address and the remote address, in that order.
    pub fn addresses(&self) -> io::Result<(SocketAddr, SocketAddr)> {
        match self {
            Self::Tcp(stream) => Ok((stream.local_addr()?, stream.peer_addr()?)),
            Self::Sctp(association) => association.addresses(),
        }
    }

    /// Writes the messages from `to_send` and reports received messages to `events`, until either end closes
    /// the association or an error occurs.
    pub async fn run(self, mut to_send: mpsc::Receiver<Outgoing>, events: &EventSender) -> io::Result<()> {
        match self {
            Self::Tcp(mut stream) => {
                stream.set_nodelay(true)?;
                let (reader, mut writer) = stream.split();
                let write = async {
                    let mut batch = Vec::new();
                    let mut bytes = Vec::new();
                    while to_send.recv_many(&mut batch, 64).await > 0 {
                        bytes.clear();
                        for message in batch.drain(..) {
                            bytes.extend_from_slice(&message.data);
                        }
                        timeout(WRITE_TIMEOUT, writer.write_all(&bytes)).await??;
                    }
                    Ok(())
                };
                race(read_tcp(BufReader::new(reader), events), write).await
            }
            Self::Sctp(association) => {
                let read = async {
                    let mut buffer = vec![0; MAX_MESSAGE_LEN];
                    while let length @ 1.. = association.receive(&mut buffer).await? {
                        // If the message was too long for the buffer, only its header is passed on. M3UA then
                        // refuses the message as malformed.
                        let message = buffer.get(..length).unwrap_or(&buffer[..HEADER_LEN]);
                        events.send(LinkEvent::Message(message.to_vec())).await;
                    }
                    Ok(())
                };
                let write = async {
                    while let Some(Outgoing { sls, data }) = to_send.recv().await {
                        timeout(WRITE_TIMEOUT, association.send(sls, &data)).await??;
                    }
                    Ok(())
                };
                race(read, write).await
            }
        }
    }
}

/// Runs both futures, and returns the result of whichever finishes first.
async fn race<T>(read: impl Future<Output = T>, write: impl Future<Output = T>) -> T {
    tokio::select! {
        result = read => result,
        result = write => result,
    }
}

/// Splits a TCP byte stream into M3UA messages and reports each to `events`. Returns `Ok` if the stream ends
/// between two messages.
async fn read_tcp(mut reader: impl AsyncRead + Unpin, events: &EventSender) -> io::Result<()> {
    loop {
        let mut header = [0; HEADER_LEN];
        if reader.read(&mut header[..1]).await? == 0 {
            return Ok(());
        }
        reader.read_exact(&mut header[1..]).await?;
        let length = message_length(header).ok_or_else(|| io::Error::other("M3UA framing is lost"))?;
        let mut message = vec![0; length];
        message[..HEADER_LEN].copy_from_slice(&header);
        reader.read_exact(&mut message[HEADER_LEN..]).await?;
        events.send(LinkEvent::Message(message)).await;
    }
}
