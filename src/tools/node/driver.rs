//! Runs the node on real sockets. This file owns the M3UA listener, the relays' UDP sockets and the main
//! loop.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::machine::{MAX_LINKS, Node};
use super::relay::{SocketKey, UdpOutput};
use crate::config::node::Settings;
use crate::ss7::net::Links;
use crate::util::alarm::Alarm;

/// The size of the buffer for one received datagram. It is larger than UDCP's output buffer, so any datagram
/// that can be relayed fits in it.
const MAX_DATAGRAM: usize = 16 * 1024;
/// How many ports of closed sockets are kept out of use, since late replies may still go to them.
const MAX_RETIRED: usize = 4096;
/// How many times to bind a new socket in search of a port that is not retired.
const BIND_ATTEMPTS: usize = 16;

/// A datagram from an external node, on its way from a socket's reader task to the main loop.
struct Received {
    socket: SocketKey,
    from: SocketAddr,
    data: Vec<u8>,
}

/// A UDP socket and the task that reads from it.
struct Socket {
    udp: Arc<UdpSocket>,
    /// Holds the reader task, which is aborted when this set is dropped.
    _reader: JoinSet<()>,
}

/// The relays' UDP sockets.
struct Sockets {
    /// The open sockets. One key may have an IPv4 and an IPv6 socket, and the `bool` is true for IPv4.
    open: HashMap<(SocketKey, bool), Socket>,
    /// The ports of recently closed sockets, oldest first. New sockets avoid these ports.
    retired: VecDeque<u16>,
    /// The channel on which the reader tasks pass datagrams to the main loop.
    received: mpsc::Sender<Received>,
}

impl Sockets {
    /// Binds a socket that can reach `towards`, on a port that is not retired. If `towards` is on loopback,
    /// the socket is bound to loopback only.
    fn bind(&self, towards: SocketAddr) -> io::Result<UdpSocket> {
        let local: IpAddr = match (towards.is_ipv4(), towards.ip().is_loopback()) {
            (true, true) => Ipv4Addr::LOCALHOST.into(),
            (true, false) => Ipv4Addr::UNSPECIFIED.into(),
            (false, true) => Ipv6Addr::LOCALHOST.into(),
            (false, false) => Ipv6Addr::UNSPECIFIED.into(),
        };
        for _ in 0..BIND_ATTEMPTS {
            let socket = std::net::UdpSocket::bind((local, 0))?;
            if !self.retired.contains(&socket.local_addr()?.port()) {
                socket.set_nonblocking(true)?;
                return UdpSocket::from_std(socket);
            }
        }
        Err(io::ErrorKind::AddrInUse.into())
    }

    /// Binds a socket for `key`, and starts its reader task.
    fn open(&self, key: SocketKey, towards: SocketAddr) -> io::Result<Socket> {
        let udp = Arc::new(self.bind(towards)?);
        let reader = udp.clone();
        let received = self.received.clone();
        let read = async move {
            let mut buffer = vec![0; MAX_DATAGRAM];
            while let Ok((length, from)) = reader.recv_from(&mut buffer).await {
                let _ = received.send(Received { socket: key, from, data: buffer[..length].to_vec() }).await;
            }
        };
        Ok(Socket { udp, _reader: JoinSet::from_iter([read]) })
    }

    /// Sends a datagram from the socket for `key`, and opens that socket first if necessary.
    fn send(&mut self, key: SocketKey, to: SocketAddr, data: &[u8]) -> io::Result<()> {
        let socket = self.open.remove(&(key, to.is_ipv4())).map_or_else(|| self.open(key, to), Ok)?;
        // The datagram is sent through `socket2`, because Tokio does not send on a new socket until the
        // runtime has polled that socket.
        let sent = SockRef::from(&*socket.udp).send_to(data, &to.into());
        self.open.insert((key, to.is_ipv4()), socket);
        sent.map(drop)
    }

    /// Closes the sockets for `key`, and retires their ports.
    fn close(&mut self, key: SocketKey) {
        for is_ipv4 in [true, false] {
            let Some(socket) = self.open.remove(&(key, is_ipv4)) else { continue };
            if self.retired.len() == MAX_RETIRED {
                self.retired.pop_front();
            }
            if let Ok(address) = socket.udp.local_addr() {
                self.retired.push_back(address.port());
            }
        }
    }
}

/// A node with the sockets and the timer that drive it.
pub struct Driver {
    pub node: Node,
    links: Links,
    alarm: Alarm,
    sockets: Sockets,
    datagrams: mpsc::Receiver<Received>,
}

impl Driver {
    pub fn new(node: Node, links: Links) -> Self {
        let (received, datagrams) = mpsc::channel(256);
        let sockets = Sockets { open: HashMap::new(), retired: VecDeque::new(), received };
        Self { node, links, alarm: Alarm::default(), sockets, datagrams }
    }

    /// Waits for one message, datagram or timer, and passes it to the node. This method is cancel safe.
    pub async fn receive(&mut self) {
        let deadline = self.node.next_deadline();
        tokio::select! {
            () = self.links.receive(Some(&mut self.node.provider)) => {}
            Some(Received { socket, from, data }) = self.datagrams.recv() => {
                self.node.handle_udp(Instant::now(), socket, from, &data);
            }
            () = self.alarm.wait(deadline) => self.node.handle_timeout(Instant::now()),
        }
    }

    /// Waits until the links have taken all that [`Self::flush`] has given them.
    pub async fn drain(&self) {
        self.links.drain().await;
    }

    /// Lets the node handle its events, and sends all that it has to send.
    pub fn flush(&mut self) {
        self.node.settle(Instant::now());
        self.links.flush(Some(&mut self.node.provider));
        while let Some(output) = self.node.udp_output.pop_front() {
            match output {
                UdpOutput::Send(key, to, data) => {
                    if let Err(error) = self.sockets.send(key, to, &data) {
                        tracing::warn!(%to, %error, "cannot relay a datagram");
                    }
                }
                UdpOutput::Close(key) => self.sockets.close(key),
            }
        }
    }
}

/// Starts listening for M3UA links, and returns the node's main loop as a future that never completes. If
/// `settings.listen` has port 0, it is updated with the port that the system chose.
///
/// `report` is told what the 2G handsets show and answer. It must not block.
pub fn start<R: FnMut(String)>(
    settings: &mut Settings,
    mut report: R,
) -> io::Result<impl Future<Output = ()> + use<R>> {
    let links = Links::listen(&mut settings.listen, MAX_LINKS)?;
    let mut driver = Driver::new(Node::new(settings, &mut rand::rng()), links);
    Ok(async move {
        loop {
            driver.receive().await;
            driver.flush();
            for line in driver.node.pushes.transcript.drain(..) {
                report(line);
            }
        }
    })
}
