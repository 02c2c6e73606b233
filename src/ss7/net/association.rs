//! One connection under a link, over TCP or SCTP.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{Report, Reporter, sctp};
use crate::net::dscp::{self, Dscp};
use crate::ss7::LinkAddress;
use crate::ss7::m3ua::{HEADER, MAX_MESSAGE, message_length};

const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

/// A message, and its signalling link selection if it is traffic.
pub type Queued = (Option<u8>, Vec<u8>);

pub enum Listener {
    Tcp(TcpListener),
    Sctp(sctp::Listener),
}

impl Listener {
    /// Port 0 in `address` becomes the port chosen.
    pub fn bind(address: &mut LinkAddress) -> io::Result<Self> {
        let listener = match address {
            LinkAddress::Tcp(address) => Self::Tcp(crate::net::listen::tcp(*address)?),
            LinkAddress::Sctp(addresses) => Self::Sctp(sctp::Listener::bind(addresses)?),
        };
        match (&listener, address) {
            (Self::Tcp(listener), LinkAddress::Tcp(address)) => *address = listener.local_addr()?,
            (Self::Sctp(listener), LinkAddress::Sctp(addresses)) => {
                let port = listener.local_addr()?.port();
                addresses.iter_mut().for_each(|address| address.set_port(port));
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

pub enum Association {
    Tcp(TcpStream),
    Sctp(sctp::Association),
}

impl Association {
    pub async fn connect(local: &[SocketAddr], remote: &LinkAddress, dscp: Option<Dscp>) -> io::Result<Self> {
        match remote {
            LinkAddress::Sctp(remote) => {
                sctp::Association::connect(local, remote, dscp).await.map(Self::Sctp)
            }
            LinkAddress::Tcp(remote) => {
                let socket = if remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                socket.set_reuseaddr(true)?;
                local.first().map(|local| socket.bind(*local)).transpose()?;
                dscp::mark(&socket, dscp)?;
                socket.connect(*remote).await.map(Self::Tcp)
            }
        }
    }

    /// Marks an association that was accepted.
    pub fn mark(&self, dscp: Option<Dscp>) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => dscp::mark(stream, dscp),
            Self::Sctp(association) => association.mark(dscp),
        }
    }

    /// Ours and the peer's.
    pub fn addresses(&self) -> io::Result<(SocketAddr, SocketAddr)> {
        match self {
            Self::Tcp(stream) => Ok((stream.local_addr()?, stream.peer_addr()?)),
            Self::Sctp(association) => association.addresses(),
        }
    }

    /// Carries messages both ways until either side closes.
    pub(super) async fn carry(
        self,
        mut to_send: mpsc::Receiver<Queued>,
        reporter: &Reporter,
    ) -> io::Result<()> {
        match self {
            Self::Tcp(mut stream) => {
                stream.set_nodelay(true)?;
                let (reader, mut writer) = stream.split();
                let write = async {
                    let (mut batch, mut bytes) = (Vec::new(), Vec::new());
                    while to_send.recv_many(&mut batch, 64).await > 0 {
                        bytes.clear();
                        batch.drain(..).for_each(|(_, data)| bytes.extend_from_slice(&data));
                        timeout(WRITE_TIMEOUT, writer.write_all(&bytes)).await??;
                    }
                    Ok(())
                };
                first_of(read_stream(BufReader::new(reader), reporter), write).await
            }
            Self::Sctp(association) => {
                let read = async {
                    let mut buffer = vec![0; MAX_MESSAGE];
                    while let length @ 1.. = association.receive(&mut buffer).await? {
                        // The header alone of an oversized message gets it refused as malformed.
                        let message = buffer.get(..length).unwrap_or(&buffer[..HEADER]);
                        reporter.send(Report::Message(message.to_vec())).await;
                    }
                    Ok(())
                };
                let write = async {
                    while let Some((sls, data)) = to_send.recv().await {
                        timeout(WRITE_TIMEOUT, association.send(sls, &data)).await??;
                    }
                    Ok(())
                };
                first_of(read, write).await
            }
        }
    }
}

async fn first_of<T>(read: impl Future<Output = T>, write: impl Future<Output = T>) -> T {
    tokio::select! {
        ended = read => ended,
        ended = write => ended,
    }
}

async fn read_stream(mut reader: impl AsyncRead + Unpin, reporter: &Reporter) -> io::Result<()> {
    loop {
        let mut header = [0; HEADER];
        if reader.read(&mut header[..1]).await? == 0 {
            return Ok(());
        }
        reader.read_exact(&mut header[1..]).await?;
        let length = message_length(header).ok_or_else(|| io::Error::other("M3UA framing is lost"))?;
        let mut message = vec![0; length];
        message[..HEADER].copy_from_slice(&header);
        reader.read_exact(&mut message[HEADER..]).await?;
        reporter.send(Report::Message(message)).await;
    }
}
