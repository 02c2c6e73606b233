//! One-to-one kernel SCTP sockets, as Linux has them (RFC 6458, `linux/sctp.h`).

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use rustix::net::{RecvAncillaryBuffer, RecvFlags, ReturnFlags, recvmsg};
use socket2::{Domain, MsgHdr, Protocol, SockAddr, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::net::dscp::{self, Dscp};

const SOL_SCTP: i32 = 132;
const RTOINFO: i32 = 0;
const INITMSG: i32 = 2;
const NODELAY: i32 = 3;
const EVENTS: i32 = 11;
const STATUS: i32 = 14;
const BINDX_ADD: i32 = 100;
const CONNECTX: i32 = 110;
/// The control message that holds a `struct sctp_sndinfo`.
const SNDINFO: i32 = 2;
/// The flag on what is read, where that is the kernel's news of the association and not a message.
const NOTIFICATION: ReturnFlags = ReturnFlags::from_bits_retain(0x8000);
/// `sac_state` in `struct sctp_assoc_change`: where it lies, and its value for a restart.
const CHANGE_STATE: std::ops::Range<usize> = 8..10;
const RESTART: u16 = 2;

const M3UA_PPID: u32 = 3;
/// One for management, and one for each signalling link selection.
const STREAMS: u16 = 17;

#[allow(unsafe_code, reason = "socket2 has no SCTP options")]
fn set_option(socket: &Socket, name: i32, value: &[u8]) -> io::Result<()> {
    // SAFETY: the kernel reads `value.len()` bytes of `value`, and keeps no pointer.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), SOL_SCTP, name, value.as_ptr().cast(), value.len() as _)
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

#[allow(unsafe_code, reason = "socket2 has no SCTP options")]
fn outbound_streams(socket: &Socket) -> io::Result<u16> {
    let mut status = [0u8; 256];
    let mut length = status.len() as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes to `status`.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), SOL_SCTP, STATUS, status.as_mut_ptr().cast(), &mut length)
    };
    // sstat_outstrms in struct sctp_status.
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(u16::from_ne_bytes([status[18], status[19]]))
    }
}

/// `sockaddr_in` and `sockaddr_in6` back to back, as bindx and connectx take them.
fn packed(addresses: &[SocketAddr]) -> Vec<u8> {
    let pack = |address: &SocketAddr| {
        let (family, rest) = match address {
            SocketAddr::V4(v4) => (libc::AF_INET, [&v4.ip().octets()[..], &[0; 8]].concat()),
            SocketAddr::V6(v6) => {
                (libc::AF_INET6, [&[0; 4][..], &v6.ip().octets(), &v6.scope_id().to_ne_bytes()].concat())
            }
        };
        [&(family as u16).to_ne_bytes()[..], &address.port().to_be_bytes(), &rest].concat()
    };
    addresses.iter().flat_map(pack).collect()
}

fn open(addresses: &[SocketAddr]) -> io::Result<Socket> {
    let domain = if addresses.iter().any(SocketAddr::is_ipv6) { Domain::IPV6 } else { Domain::IPV4 };
    let missing = || {
        io::Error::new(
            io::ErrorKind::Unsupported,
            "this host has no SCTP: it takes Linux with `modprobe sctp`. Or use a tcp:// link",
        )
    };
    if !cfg!(target_os = "linux") {
        return Err(missing());
    }
    let socket = Socket::new(domain, Type::STREAM, Some(Protocol::from(SOL_SCTP))).map_err(|error| {
        match error.raw_os_error() {
            Some(libc::EPROTONOSUPPORT | libc::ESOCKTNOSUPPORT) => missing(),
            _ => error,
        }
    })?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(true)?;
    set_option(&socket, NODELAY, &1i32.to_ne_bytes())?;
    // Of `struct sctp_event_subscribe`, only the second member: changes of the association.
    set_option(&socket, EVENTS, &[0, 1])?;
    set_option(&socket, INITMSG, &[STREAMS, STREAMS, 0, 0].map(u16::to_ne_bytes).concat())?;
    // Initial, longest and shortest retransmission time in ms. With the kernel's own, moving to
    // another path would outlast the back-end timer.
    set_option(&socket, RTOINFO, &[0u32, 500, 1000, 200].map(u32::to_ne_bytes).concat())?;
    Ok(socket)
}

#[allow(unsafe_code, reason = "tokio cannot know that a value keeps its descriptor")]
fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: a Socket owns its descriptor, and is never replaced inside the AsyncFd.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

/// Fails where the host has no SCTP.
pub fn probe(addresses: &[SocketAddr]) -> io::Result<()> {
    open(addresses).map(drop)
}

fn bind(socket: &Socket, addresses: &[SocketAddr]) -> io::Result<()> {
    if addresses.is_empty() { Ok(()) } else { set_option(socket, BINDX_ADD, &packed(addresses)) }
}

pub struct Listener(AsyncFd<Socket>);

impl Listener {
    pub fn bind(addresses: &[SocketAddr]) -> io::Result<Self> {
        let socket = open(addresses)?;
        bind(&socket, addresses)?;
        socket.listen(16)?;
        register(socket).map(Self)
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        ip_address(self.0.get_ref().local_addr()?)
    }

    pub async fn accept(&self) -> io::Result<Association> {
        let (socket, _) = self.0.async_io(Interest::READABLE, Socket::accept).await?;
        socket.set_nonblocking(true)?;
        Ok(Association { streams: outbound_streams(&socket)?, socket: register(socket)? })
    }
}

pub struct Association {
    socket: AsyncFd<Socket>,
    streams: u16,
}

fn ip_address(address: SockAddr) -> io::Result<SocketAddr> {
    address.as_socket().ok_or(io::ErrorKind::InvalidData.into())
}

impl Association {
    /// With no `local` addresses, the kernel offers all of the host's.
    pub async fn connect(
        local: &[SocketAddr],
        remote: &[SocketAddr],
        dscp: Option<Dscp>,
    ) -> io::Result<Self> {
        let socket = open(&[local, remote].concat())?;
        bind(&socket, local)?;
        dscp::mark(&socket, dscp)?;
        match set_option(&socket, CONNECTX, &packed(remote)) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
            _ => {}
        }
        let socket = register(socket)?;
        drop(socket.writable().await?);
        match socket.get_ref().take_error()? {
            Some(error) => Err(error),
            None => Ok(Self { streams: outbound_streams(socket.get_ref())?, socket }),
        }
    }

    /// Ours and the peer's primary.
    pub fn addresses(&self) -> io::Result<(SocketAddr, SocketAddr)> {
        Ok((
            ip_address(self.socket.get_ref().local_addr()?)?,
            ip_address(self.socket.get_ref().peer_addr()?)?,
        ))
    }

    pub fn mark(&self, dscp: Option<Dscp>) -> io::Result<()> {
        dscp::mark(self.socket.get_ref(), dscp)
    }

    /// Reads one message, which the kernel may hand over in pieces (RFC 6458 3.1.4). Returns its whole
    /// length, or 0 at the end. What does not fit `buffer` is discarded.
    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut length = 0;
        let mut discarded = [0; 1024];
        loop {
            let room = buffer.get_mut(length..).filter(|room| !room.is_empty()).unwrap_or(&mut discarded);
            let read = |socket: &Socket| {
                let mut control = RecvAncillaryBuffer::default();
                Ok(recvmsg(socket, &mut [IoSliceMut::new(room)], &mut control, RecvFlags::empty())?)
            };
            let piece = self.socket.async_io(Interest::READABLE, read).await?;
            if piece.bytes == 0 {
                return Ok(0);
            }
            if piece.flags.contains(NOTIFICATION) {
                // The socket outlives the peer's restart, but the peer has forgotten our ASP (RFC 4666 4.3.1).
                if room.get(CHANGE_STATE) == Some(&RESTART.to_ne_bytes()) {
                    return Err(io::Error::new(io::ErrorKind::ConnectionReset, "the peer has restarted"));
                }
                continue;
            }
            length = length.saturating_add(piece.bytes);
            if piece.flags.contains(ReturnFlags::EOR) {
                return Ok(length);
            }
        }
    }

    /// Management goes on stream 0, and traffic by its `sls` on the others (RFC 4666 1.4.7).
    pub async fn send(&self, sls: Option<u8>, data: &[u8]) -> io::Result<()> {
        let stream = sls
            .and_then(|sls| u16::from(sls).checked_rem(self.streams.saturating_sub(1)))
            .map_or(0, |place| place + 1);
        // struct cmsghdr, and then stream, flags, PPID, context and association.
        let control = [
            &(size_of::<usize>() + 8 + 16).to_ne_bytes()[..],
            &SOL_SCTP.to_ne_bytes(),
            &SNDINFO.to_ne_bytes(),
            &stream.to_ne_bytes(),
            &[0; 2],
            &M3UA_PPID.to_be_bytes(),
            &[0; 8],
        ]
        .concat();
        let send = |socket: &Socket| {
            socket.sendmsg(&MsgHdr::new().with_buffers(&[IoSlice::new(data)]).with_control(&control), 0)
        };
        self.socket.async_io(Interest::WRITABLE, send).await.map(drop)
    }
}
