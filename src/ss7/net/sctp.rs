//! One-to-one SCTP sockets, using the Linux kernel's implementation (RFC 6458).
//!
//! `socket2` has no SCTP options, so this module lays out the C structures as bytes. The `SCTP_*` constants
//! have the names and values given in `linux/sctp.h`.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use rustix::net::{RecvAncillaryBuffer, RecvFlags, ReturnFlags, recvmsg};
use socket2::{Domain, MsgHdr, Protocol, SockAddr, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::net::dscp::{self, Dscp};

const SOL_SCTP: i32 = 132;
const SCTP_RTOINFO: i32 = 0;
const SCTP_INITMSG: i32 = 2;
const SCTP_NODELAY: i32 = 3;
const SCTP_EVENTS: i32 = 11;
const SCTP_STATUS: i32 = 14;
const SCTP_SOCKOPT_BINDX_ADD: i32 = 100;
const SCTP_SOCKOPT_CONNECTX: i32 = 110;
/// The type of the control message that holds a `struct sctp_sndinfo`.
const SCTP_SNDINFO: i32 = 2;
/// The `recvmsg` flag that marks the bytes read as a kernel notification about the association, rather than a
/// message from the far end.
const MSG_NOTIFICATION: ReturnFlags = ReturnFlags::from_bits_retain(0x8000);
/// The position of `sac_state` in `struct sctp_assoc_change`.
const SAC_STATE: std::ops::Range<usize> = 8..10;
/// The value of `sac_state` when the far end has restarted.
const SCTP_RESTART: u16 = 2;

/// The SCTP payload protocol identifier (PPID) of M3UA.
const M3UA_PPID: u32 = 3;
/// The number of streams that we ask for: one for management, and one for each of the 16 signalling link
/// selections.
const STREAMS: u16 = 17;

/// Sets an SCTP socket option to the given bytes.
#[allow(unsafe_code, reason = "socket2 has no SCTP options")]
fn set_option(socket: &Socket, name: i32, value: &[u8]) -> io::Result<()> {
    // SAFETY: the kernel reads `value.len()` bytes of `value`, and keeps no pointer.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), SOL_SCTP, name, value.as_ptr().cast(), value.len() as _)
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Returns the number of outbound streams that the association has negotiated.
#[allow(unsafe_code, reason = "socket2 has no SCTP options")]
fn outbound_streams(socket: &Socket) -> io::Result<u16> {
    let mut status = [0u8; 256];
    let mut length = status.len() as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes to `status`.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), SOL_SCTP, SCTP_STATUS, status.as_mut_ptr().cast(), &mut length)
    };
    // Bytes 18 and 19 are `sstat_outstrms` in `struct sctp_status`.
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(u16::from_ne_bytes([status[18], status[19]]))
    }
}

/// Lays out addresses as consecutive `sockaddr_in` and `sockaddr_in6` structures, which is the form that
/// `sctp_bindx` and `sctp_connectx` take.
fn pack_addresses(addresses: &[SocketAddr]) -> Vec<u8> {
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

/// Creates a non-blocking SCTP socket with the options that M3UA needs. It is an IPv6 socket if any of
/// `addresses` is IPv6.
fn open(addresses: &[SocketAddr]) -> io::Result<Socket> {
    let domain = if addresses.iter().any(SocketAddr::is_ipv6) { Domain::IPV6 } else { Domain::IPV4 };
    let unsupported = || {
        io::Error::new(
            io::ErrorKind::Unsupported,
            "this host has no SCTP: it takes Linux with `modprobe sctp`. Or use a tcp:// link",
        )
    };
    if !cfg!(target_os = "linux") {
        return Err(unsupported());
    }
    let socket = Socket::new(domain, Type::STREAM, Some(Protocol::from(SOL_SCTP))).map_err(|error| {
        match error.raw_os_error() {
            Some(libc::EPROTONOSUPPORT | libc::ESOCKTNOSUPPORT) => unsupported(),
            _ => error,
        }
    })?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(true)?;
    set_option(&socket, SCTP_NODELAY, &1i32.to_ne_bytes())?;
    // Subscribe only to association changes, which are the second member of `struct sctp_event_subscribe`.
    set_option(&socket, SCTP_EVENTS, &[0, 1])?;
    set_option(&socket, SCTP_INITMSG, &[STREAMS, STREAMS, 0, 0].map(u16::to_ne_bytes).concat())?;
    // After the association ID come the initial, maximum and minimum retransmission timeouts, in ms. With the
    // kernel's defaults, failing over to another path would take longer than the back-end timer allows.
    set_option(&socket, SCTP_RTOINFO, &[0u32, 500, 1000, 200].map(u32::to_ne_bytes).concat())?;
    Ok(socket)
}

/// Registers the socket with tokio, so that its readiness can be awaited.
#[allow(unsafe_code, reason = "tokio cannot know that a value keeps its descriptor")]
fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: a Socket owns its descriptor, and is never replaced inside the AsyncFd.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

/// Checks that the host supports SCTP, by opening a socket and closing it again.
pub fn probe(addresses: &[SocketAddr]) -> io::Result<()> {
    open(addresses).map(drop)
}

/// Binds the socket to all of `addresses`. Does nothing if there are none.
fn bind(socket: &Socket, addresses: &[SocketAddr]) -> io::Result<()> {
    if addresses.is_empty() {
        Ok(())
    } else {
        set_option(socket, SCTP_SOCKOPT_BINDX_ADD, &pack_addresses(addresses))
    }
}

/// A listening SCTP socket.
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

/// An established SCTP association.
pub struct Association {
    socket: AsyncFd<Socket>,
    /// The number of outbound streams, which may be fewer than [`STREAMS`].
    streams: u16,
}

fn ip_address(address: SockAddr) -> io::Result<SocketAddr> {
    address.as_socket().ok_or(io::ErrorKind::InvalidData.into())
}

impl Association {
    /// Establishes an association with the host that has the `remote` addresses. If `local` is empty, the
    /// kernel offers all of this host's addresses.
    pub async fn connect(
        local: &[SocketAddr],
        remote: &[SocketAddr],
        dscp: Option<Dscp>,
    ) -> io::Result<Self> {
        let socket = open(&[local, remote].concat())?;
        bind(&socket, local)?;
        dscp::mark(&socket, dscp)?;
        match set_option(&socket, SCTP_SOCKOPT_CONNECTX, &pack_addresses(remote)) {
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

    /// Returns the local address and the far end's primary address, in that order.
    pub fn addresses(&self) -> io::Result<(SocketAddr, SocketAddr)> {
        Ok((
            ip_address(self.socket.get_ref().local_addr()?)?,
            ip_address(self.socket.get_ref().peer_addr()?)?,
        ))
    }

    /// Sets the DSCP of the association's packets.
    pub fn mark(&self, dscp: Option<Dscp>) -> io::Result<()> {
        dscp::mark(self.socket.get_ref(), dscp)
    }

    /// Reads one message, which the kernel may deliver in several pieces (RFC 6458 3.1.4).
    ///
    /// Returns the full length of the message, or 0 if the association has closed. Bytes that do not fit in
    /// `buffer` are discarded, but count towards the length.
    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut length = 0;
        let mut discarded = [0; 1024];
        loop {
            let space = buffer.get_mut(length..).filter(|space| !space.is_empty()).unwrap_or(&mut discarded);
            let read = |socket: &Socket| {
                let mut control = RecvAncillaryBuffer::default();
                Ok(recvmsg(socket, &mut [IoSliceMut::new(space)], &mut control, RecvFlags::empty())?)
            };
            let piece = self.socket.async_io(Interest::READABLE, read).await?;
            if piece.bytes == 0 {
                return Ok(0);
            }
            if piece.flags.contains(MSG_NOTIFICATION) {
                // The socket survives a restart of the far end, but the far end has forgotten our ASP (RFC
                // 4666 4.3.1). Failing here makes the link start again with ASPUP.
                if space.get(SAC_STATE) == Some(&SCTP_RESTART.to_ne_bytes()) {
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

    /// Sends one message. Management messages, which have no `sls`, go on stream 0. DATA messages are spread
    /// over the other streams by their `sls` (RFC 4666 1.4.7).
    pub async fn send(&self, sls: Option<u8>, data: &[u8]) -> io::Result<()> {
        let stream = sls
            .and_then(|sls| u16::from(sls).checked_rem(self.streams.saturating_sub(1)))
            .map_or(0, |index| index + 1);
        // The control message is a `struct cmsghdr` (length, level and type) followed by a `struct
        // sctp_sndinfo` (stream, flags, PPID, context and association ID).
        let control = [
            &(size_of::<usize>() + 8 + 16).to_ne_bytes()[..],
            &SOL_SCTP.to_ne_bytes(),
            &SCTP_SNDINFO.to_ne_bytes(),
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
