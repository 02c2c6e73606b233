//! Receives several datagrams in one system call.

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll, ready};

use tokio::io::Interest;
use tokio::net::UdpSocket;

const SLOTS: usize = 8;
/// Any datagram fits. Only the pages that are written to take up memory.
const SLOT: usize = u16::MAX as usize;

pub struct Slots {
    bytes: Box<[u8]>,
    /// The sender and the length of each that is filled.
    filled: Vec<(SocketAddr, usize)>,
}

impl Default for Slots {
    fn default() -> Self {
        Self { bytes: vec![0; SLOTS * SLOT].into(), filled: Vec::with_capacity(SLOTS) }
    }
}

impl Slots {
    /// Replaces the datagrams with `most` at most. There may be none.
    pub fn poll_fill(&mut self, context: &mut Context<'_>, socket: &UdpSocket, most: usize) -> Poll<()> {
        self.filled.clear();
        if ready!(socket.poll_recv_ready(context)).is_err() {
            return Poll::Pending;
        }
        let most = most.min(SLOTS);
        let _ = socket.try_io(Interest::READABLE, || {
            self.receive(socket, most)?;
            // Fewer means that the socket is empty, and saying so spares the call that would find that out.
            if self.filled.len() < most { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
        Poll::Ready(())
    }

    pub fn datagrams(&self) -> impl Iterator<Item = (SocketAddr, &[u8])> {
        self.filled.iter().zip(self.bytes.chunks(SLOT)).map(|(&(peer, length), slot)| (peer, &slot[..length]))
    }

    #[cfg(target_os = "linux")]
    #[allow(unsafe_code, reason = "rustix and socket2 have no recvmmsg")]
    fn receive(&mut self, socket: &UdpSocket, most: usize) -> io::Result<()> {
        use std::os::fd::AsRawFd;

        use socket2::{SockAddr, SockAddrStorage};

        let mut peers = [(); SLOTS].map(|()| SockAddrStorage::zeroed());
        // SAFETY: both are plain integers and pointers.
        let (mut headers, mut buffers): ([libc::mmsghdr; SLOTS], [libc::iovec; SLOTS]) =
            unsafe { std::mem::zeroed() };
        let places = peers.iter_mut().zip(self.bytes.chunks_mut(SLOT));
        for ((header, buffer), (peer, slot)) in headers.iter_mut().zip(&mut buffers).zip(places) {
            *buffer = libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() };
            let header = &mut header.msg_hdr;
            (header.msg_namelen, header.msg_name) = (peer.size_of(), std::ptr::from_mut(peer).cast());
            (header.msg_iov, header.msg_iovlen) = (buffer, 1);
        }
        let (socket, most) = (socket.as_raw_fd(), most.min(SLOTS) as _);
        // SAFETY: each header points to a slot and an address of its own, of the lengths that it gives.
        let count = unsafe { libc::recvmmsg(socket, headers.as_mut_ptr(), most, 0, std::ptr::null_mut()) };
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        for (header, peer) in headers.iter().zip(peers).take(count) {
            // SAFETY: the kernel has written an address of that length.
            let peer = unsafe { SockAddr::new(peer, header.msg_hdr.msg_namelen) }.as_socket();
            self.filled.push((peer.ok_or(io::ErrorKind::InvalidData)?, header.msg_len as usize));
        }
        Ok(())
    }

    #[cfg(not(target_os = "linux"))]
    fn receive(&mut self, socket: &UdpSocket, most: usize) -> io::Result<()> {
        for slot in self.bytes.chunks_mut(SLOT).take(most) {
            let (length, peer) = socket.try_recv_from(slot)?;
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
            let (socket, mut slots) = (UdpSocket::bind(host).await.unwrap(), Slots::default());
            let senders = [(); 3].map(|()| std::net::UdpSocket::bind(host).unwrap());
            for (count, most) in [(1, 64), (8, 64), (9, 64), (16, 8), (5, 2), (1, 1)] {
                let length = |n: usize| if n == 4 { 65_507 } else { n };
                let sent = Vec::from_iter((0..count).map(|n| {
                    let (sender, data) = (&senders[n % 3], vec![n as u8; length(n)]);
                    sender.send_to(&data, socket.local_addr().unwrap()).unwrap();
                    (sender.local_addr().unwrap(), data)
                }));
                let mut received = Vec::new();
                while received.len() < count {
                    let fill = std::future::poll_fn(|context| slots.poll_fill(context, &socket, most));
                    tokio::time::timeout(Duration::from_secs(10), fill).await.unwrap();
                    assert!(slots.datagrams().count() <= most);
                    received.extend(slots.datagrams().map(|(peer, data)| (peer, data.to_vec())));
                }
                assert!(received == sent);
            }
        }
    }
}
