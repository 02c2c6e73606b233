//! The node on its sockets.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::relay::Udp;
use super::{MAX_LINKS, Node, RelayKey, Settings};
use crate::alarm::Alarm;
use crate::ss7::net::Links;

/// More than UDCP's output buffer holds.
const MAX_DATAGRAM: usize = 16 * 1024;

type Received = (RelayKey, SocketAddr, Vec<u8>);

/// A socket of its own tells an external node's replies to one mobile from those to another.
struct Port {
    sender: std::net::UdpSocket,
    _reader: JoinSet<()>,
}

impl Port {
    fn open(key: RelayKey, towards: SocketAddr, received: mpsc::Sender<Received>) -> io::Result<Self> {
        let local: IpAddr = match (towards.is_ipv4(), towards.ip().is_loopback()) {
            (true, true) => Ipv4Addr::LOCALHOST.into(),
            (true, false) => Ipv4Addr::UNSPECIFIED.into(),
            (false, true) => Ipv6Addr::LOCALHOST.into(),
            (false, false) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let sender = std::net::UdpSocket::bind((local, 0))?;
        sender.set_nonblocking(true)?;
        let socket = Arc::new(UdpSocket::from_std(sender.try_clone()?)?);
        let read = async move {
            let mut buffer = vec![0; MAX_DATAGRAM];
            while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
                let _ = received.send((key, from, buffer[..length].to_vec())).await;
            }
        };
        Ok(Self { sender, _reader: JoinSet::from_iter([read]) })
    }
}

/// Listens, and returns the node's main loop. Port 0 in `settings` becomes the port chosen.
pub fn start(settings: &mut Settings) -> io::Result<impl Future<Output = ()> + use<>> {
    let mut links = Links::listen(&mut settings.listen, MAX_LINKS)?;
    let (mut node, mut alarm) = (Node::new(settings, &mut rand::rng()), Alarm::default());
    // For each relay, by whether the external node is on IPv4.
    let (mut ports, (reporter, mut datagrams)) =
        (HashMap::<(RelayKey, bool), Port>::new(), mpsc::channel::<Received>(256));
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
                let (key, to, data) = match output {
                    Udp::Send(key, to, data) => (key, to, data),
                    Udp::Close(key) => {
                        drop([true, false].map(|is_ipv4| ports.remove(&(key, is_ipv4))));
                        continue;
                    }
                };
                let port = ports
                    .remove(&(key, to.is_ipv4()))
                    .map_or_else(|| Port::open(key, to, reporter.clone()), Ok);
                match port.and_then(|port| port.sender.send_to(&data, to).map(|_| port)) {
                    Ok(port) => drop(ports.insert((key, to.is_ipv4()), port)),
                    Err(error) => tracing::warn!(%to, %error, "cannot relay a datagram"),
                }
            }
        }
    })
}
