//! Receives several datagrams at a time. On Linux this takes a single `recvmmsg` system call.

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll, ready};

use tokio::io::Interest;
use tokio::net::UdpSocket;

/// The most datagrams that are received at a time.
const BUFFER_COUNT: usize = 8;
/// The size of each buffer, which fits any UDP datagram. Only the pages that are written to take up
/// physical memory.
const BUFFER_SIZE: usize = u16::MAX as usize;

/// A fixed set of buffers, each of which receives one datagram.
pub struct ReceiveBuffers {
    /// All the buffers, one after another.
    bytes: Box<[u8]>,
    /// The sender and the length of the datagram in each filled buffer.
    filled: Vec<(SocketAddr, usize)>,
}

impl Default for ReceiveBuffers {
    fn default() -> Self {
        Self { bytes: vec![0; BUFFER_COUNT * BUFFER_SIZE].into(), filled: Vec::with_capacity(BUFFER_COUNT) }
    }
}

impl ReceiveBuffers {
    /// Discards the previous datagrams, and receives up to `limit` new datagrams from `socket`. The result
    /// may be `Ready` even though no datagram was received.
    pub fn poll_fill(&mut self, context: &mut Context<'_>, socket: &UdpSocket, limit: usize) -> Poll<()> {
        self.filled.clear();
        if ready!(socket.poll_recv_ready(context)).is_err() {
            return Poll::Pending;
        }
        let limit = limit.min(BUFFER_COUNT);
        let _ = socket.try_io(Interest::READABLE, || {
            self.receive(socket, limit)?;
            // Fewer datagrams than requested means that the socket is now empty. Telling tokio so saves the
            // system call that would otherwise discover it.
            if self.filled.len() < limit { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
        Poll::Ready(())
    }

    /// Returns the datagrams of the last [`Self::poll_fill`], each with its sender.
    pub fn datagrams(&self) -> impl Iterator<Item = (SocketAddr, &[u8])> {
        self.filled
            .iter()
            .zip(self.bytes.chunks(BUFFER_SIZE))
            .map(|(&(peer, length), buffer)| (peer, &buffer[..length]))
    }

    /// Receives up to `limit` datagrams without blocking, and records them in `filled`.
    #[cfg(target_os = "linux")]
    #[allow(unsafe_code, reason = "rustix and socket2 have no recvmmsg")]
    fn receive(&mut self, socket: &UdpSocket, limit: usize) -> io::Result<()> {
        use std::os::fd::AsRawFd;

        use socket2::{SockAddr, SockAddrStorage};

        let mut peers = [(); BUFFER_COUNT].map(|()| SockAddrStorage::zeroed());
        // SAFETY: `mmsghdr` holds only integers and raw pointers, for which zero is valid.
        let mut headers: [libc::mmsghdr; BUFFER_COUNT] = unsafe { std::mem::zeroed() };
        // SAFETY: `iovec` holds only a raw pointer and an integer, for which zero is valid.
        let mut iovecs: [libc::iovec; BUFFER_COUNT] = unsafe { std::mem::zeroed() };
        let targets = peers.iter_mut().zip(self.bytes.chunks_mut(BUFFER_SIZE));
        for ((header, iovec), (peer, buffer)) in headers.iter_mut().zip(&mut iovecs).zip(targets) {
            *iovec = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
            let header = &mut header.msg_hdr;
            header.msg_namelen = peer.size_of();
            header.msg_name = std::ptr::from_mut(peer).cast();
            header.msg_iov = iovec;
            header.msg_iovlen = 1;
        }
        let socket = socket.as_raw_fd();
        let limit = limit.min(BUFFER_COUNT) as _;
        // SAFETY: each header points to its own buffer and address storage, and states their true lengths.
        let count = unsafe { libc::recvmmsg(socket, headers.as_mut_ptr(), limit, 0, std::ptr::null_mut()) };
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        for (header, peer) in headers.iter().zip(peers).take(count) {
            // SAFETY: the kernel has written an address of `msg_namelen` bytes to `peer`.
            let peer = unsafe { SockAddr::new(peer, header.msg_hdr.msg_namelen) }.as_socket();
            self.filled.push((peer.ok_or(io::ErrorKind::InvalidData)?, header.msg_len as usize));
        }
        Ok(())
    }

    #[cfg(not(target_os = "linux"))]
    fn receive(&mut self, socket: &UdpSocket, limit: usize) -> io::Result<()> {
        for buffer in self.bytes.chunks_mut(BUFFER_SIZE).take(limit) {
            let (length, peer) = socket.try_recv_from(buffer)?;
            self.filled.push((peer, length));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn each_datagram_comes_whole_with_its_sender_however_many_wait() {
        for host in ["127.0.0.1:0", "[::1]:0"] {
            let socket = UdpSocket::bind(host).await.unwrap();
            let mut buffers = ReceiveBuffers::default();
            let senders = [(); 3].map(|()| std::net::UdpSocket::bind(host).unwrap());
            for (count, limit) in [(1, 64), (8, 64), (9, 64), (16, 8), (5, 2), (1, 1)] {
                let length = |n: usize| if n == 4 { 65_507 } else { n };
                let sent = Vec::from_iter((0..count).map(|n| {
                    let sender = &senders[n % 3];
                    let data = vec![n as u8; length(n)];
                    sender.send_to(&data, socket.local_addr().unwrap()).unwrap();
                    (sender.local_addr().unwrap(), data)
                }));
                let mut received = Vec::new();
                while received.len() < count {
                    let fill = std::future::poll_fn(|context| buffers.poll_fill(context, &socket, limit));
                    tokio::time::timeout(Duration::from_secs(10), fill).await.unwrap();
                    assert!(buffers.datagrams().count() <= limit);
                    received.extend(buffers.datagrams().map(|(peer, data)| (peer, data.to_vec())));
                }
                assert!(received == sent);
            }
        }
    }
}
