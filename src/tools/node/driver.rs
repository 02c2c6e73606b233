//! The node on its sockets.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::relay::Udp;
use super::{MAX_LINKS, Node, Settings, SocketKey};
use crate::ss7::net::Links;
use crate::util::alarm::Alarm;

/// More than UDCP's output buffer holds.
const MAX_DATAGRAM: usize = 16 * 1024;
/// How many ports of closed sockets are kept out of use, since late replies may still go to them.
const MAX_RETIRED: usize = 4096;
const BIND_ATTEMPTS: usize = 16;

type Received = (SocketKey, SocketAddr, Vec<u8>);

struct Socket {
    udp: Arc<UdpSocket>,
    _reader: JoinSet<()>,
}

/// The relays' UDP sockets.
struct Sockets {
    /// By key, and by whether the external node is on IPv4.
    open: HashMap<(SocketKey, bool), Socket>,
    retired: VecDeque<u16>,
    received: mpsc::Sender<Received>,
}

impl Sockets {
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

    fn open(&self, key: SocketKey, towards: SocketAddr) -> io::Result<Socket> {
        let udp = Arc::new(self.bind(towards)?);
        let reader = udp.clone();
        let received = self.received.clone();
        let read = async move {
            let mut buffer = vec![0; MAX_DATAGRAM];
            while let Ok((length, from)) = reader.recv_from(&mut buffer).await {
                let _ = received.send((key, from, buffer[..length].to_vec())).await;
            }
        };
        Ok(Socket { udp, _reader: JoinSet::from_iter([read]) })
    }

    fn send(&mut self, key: SocketKey, to: SocketAddr, data: &[u8]) -> io::Result<()> {
        let socket = self.open.remove(&(key, to.is_ipv4())).map_or_else(|| self.open(key, to), Ok)?;
        // Tokio would not send on a new socket before it has polled it.
        let sent = SockRef::from(&*socket.udp).send_to(data, &to.into());
        self.open.insert((key, to.is_ipv4()), socket);
        sent.map(drop)
    }

    fn close(&mut self, key: SocketKey) {
        for is_ipv4 in [true, false] {
            let Some(socket) = self.open.remove(&(key, is_ipv4)) else { continue };
            if self.retired.len() == MAX_RETIRED {
                self.retired.pop_front();
            }
            self.retired.extend(socket.udp.local_addr().map(|address| address.port()));
        }
    }
}

/// Listens, and returns the node's main loop. Port 0 in `settings` becomes the port chosen.
pub fn start(settings: &mut Settings) -> io::Result<impl Future<Output = ()> + use<>> {
    let mut links = Links::listen(&mut settings.listen, MAX_LINKS)?;
    let mut node = Node::new(settings, &mut rand::rng());
    let mut alarm = Alarm::default();
    let (received, mut datagrams) = mpsc::channel(256);
    let mut sockets = Sockets { open: HashMap::new(), retired: VecDeque::new(), received };
    Ok(async move {
        loop {
            let deadline = node.next_deadline();
            tokio::select! {
                () = links.feed(Some(&mut node.provider)) => {}
                Some((key, from, data)) = datagrams.recv() => node.handle_udp(Instant::now(), key, from, &data),
                () = alarm.wait(deadline) => node.handle_timeout(Instant::now()),
            }
            node.settle(Instant::now());
            links.flush(Some(&mut node.provider));
            while let Some(output) = node.udp.pop_front() {
                match output {
                    Udp::Send(key, to, data) => {
                        if let Err(error) = sockets.send(key, to, &data) {
                            tracing::warn!(%to, %error, "cannot relay a datagram");
                        }
                    }
                    Udp::Close(key) => sockets.close(key),
                }
            }
        }
    })
}
