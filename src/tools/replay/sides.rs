//! The player's sockets: it is the core, the SS7 peer and the API's client.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;

use m3ua::{M3uaMessage, MessageType};
use serde_json::Value;
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;

use super::ANY_PORT;
use super::script::Script;
use crate::config::Config;
use crate::ss7::sccp::{self, Reassembler};
use crate::ss7::{LinkAddress, LinkSettings, PointCode};
use crate::trace::{Content, Signal};

pub struct SipSide {
    socket: UdpSocket,
    /// Bound and not listening, so that a large request falls back to UDP and reaches nobody else.
    _tcp: Socket,
    pub address: SocketAddr,
    pub server: SocketAddr,
}

impl SipSide {
    pub async fn bind() -> io::Result<Self> {
        let attempt = async || {
            let (socket, tcp) =
                (UdpSocket::bind(ANY_PORT).await?, Socket::new(Domain::IPV4, Type::STREAM, None)?);
            let address = socket.local_addr()?;
            tcp.bind(&address.into())?;
            Ok(Self { socket, _tcp: tcp, address, server: address })
        };
        for _ in 0..16 {
            if let Ok(side) = attempt().await {
                return Ok(side);
            }
        }
        attempt().await
    }

    pub async fn send(&self, data: &[u8]) -> io::Result<()> {
        self.socket.send_to(data, self.server).await.map(drop)
    }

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

#[derive(Default)]
pub struct Ss7Side {
    /// The configured links were not to be used, and the trace has nothing to play in their place.
    pub is_cut_off: bool,
    listener: Option<TcpListener>,
    stream: Option<TcpStream>,
    unread: Vec<u8>,
    unsent: VecDeque<u8>,
    reassembler: Reassembler,
    network_indicator: u8,
    /// The server's point code and address, and the point code of its peer.
    own: Option<(PointCode, sccp::Address, PointCode)>,
    /// The global titles that may begin dialogues.
    titles: Vec<String>,
}

impl Ss7Side {
    /// Points the server's links at the player, unless they are to be used as they are.
    pub fn take_over(config: &mut Config, script: &Script, is_live: bool) -> io::Result<Self> {
        let is_harmless = config
            .backends
            .links()
            .iter()
            .all(|link| link.address.is_loopback() && link.accepts_from.is_none());
        let signalling = match config.backends.signalling.as_mut() {
            None if script.has_ss7() => {
                return Err(io::Error::other("it has an SS7 leg, and the configuration has no [ss7]"));
            }
            Some(signalling) if script.has_ss7() || !(is_live || is_harmless) => signalling,
            _ => return Ok(Self::default()),
        };
        let (listener, ss7) = (crate::net::listen::tcp(ANY_PORT)?, &mut signalling.ss7);
        let peer = ss7.links.first().map_or(ss7.point_code, |link| link.remote_point_code);
        (ss7.links, ss7.traffic_mode) =
            (vec![LinkSettings::new(LinkAddress::Tcp(listener.local_addr()?), peer)], None);
        let nodes =
            signalling.backends.iter().filter_map(|backend| backend.node().addressing.global_title.as_ref());
        Ok(Self {
            is_cut_off: !script.has_ss7(),
            listener: Some(listener),
            network_indicator: ss7.network_indicator,
            own: ss7.global_title.as_ref().map(|title| {
                (ss7.point_code, sccp::titled_address(title.digits(), ss7.ssn, ss7.title_format), peer)
            }),
            titles: nodes
                .chain(signalling.push_from.iter().map(|pattern| &pattern.digits))
                .map(|title| title.digits().to_owned())
                .collect(),
            ..Self::default()
        })
    }

    /// From the peer that the configuration knows, to the server as it is configured.
    pub fn readdress(&self, signal: &mut Signal) {
        let Some((own, address, peer)) = &self.own else { return };
        (signal.to.point_code, signal.to.address, signal.from.point_code) = (*own, address.clone(), *peer);
        let is_unknown = signal
            .from
            .address
            .global_title
            .digits()
            .is_some_and(|digits| !self.titles.iter().any(|title| title == digits));
        if let Some(title) = self.titles.first().filter(|_| is_unknown) {
            signal.from.address = sccp::address(title, sccp::ssn_of(&signal.from.address).unwrap_or(0));
        }
    }

    /// It goes out while [`Self::receive`] runs.
    pub fn send(&mut self, signal: &Signal) {
        self.unsent.extend(signal.to_m3ua(self.network_indicator).concat());
    }

    /// Cancelling it loses nothing.
    pub async fn receive(&mut self) -> io::Result<Signal> {
        let Some(listener) = self.listener.as_ref().filter(|_| !self.is_cut_off) else {
            return std::future::pending().await;
        };
        loop {
            let Some(stream) = &mut self.stream else {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                self.stream = Some(stream);
                continue;
            };
            let length = self.unread.first_chunk().map(|header| crate::ss7::m3ua::message_length(*header));
            let length =
                length.map(|length| length.ok_or(io::Error::other("M3UA framing is lost"))).transpose()?;
            if !self.unsent.is_empty() {
                stream
                    .write_buf(&mut &*self.unsent.make_contiguous())
                    .await
                    .map(|sent| drop(self.unsent.drain(..sent)))?;
            } else if let Some(length) = length.filter(|length| *length <= self.unread.len()) {
                let message: Vec<u8> = self.unread.drain(..length).collect();
                self.unsent.extend(acknowledgement(&message).into_iter().flatten());
                if let Some(signal) = Signal::from_m3ua(&mut self.reassembler, &message) {
                    return Ok(signal);
                }
            } else if stream.read_buf(&mut self.unread).await? == 0 {
                (self.stream, self.unread) = (None, Vec::new());
            }
        }
    }
}

fn acknowledgement(message: &[u8]) -> Option<Vec<u8>> {
    let message = M3uaMessage::decode(message).ok()?;
    let answer = match message.message_type {
        MessageType::AspUp => M3uaMessage::asp_up_ack(None),
        MessageType::AspActive => M3uaMessage::asp_active_ack(None, None),
        MessageType::Heartbeat => M3uaMessage::heartbeat_ack(message.heartbeat_data().map(<[u8]>::to_vec)),
        _ => return None,
    };
    Some(answer.encode())
}

pub struct ApiSide {
    server: Option<SocketAddr>,
    client: reqwest::Client,
    calls: JoinSet<(SocketAddr, reqwest::Result<Content>)>,
}

impl ApiSide {
    pub fn new(server: Option<SocketAddr>) -> io::Result<Self> {
        let client = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .tls_certs_only([]);
        Ok(Self { server, client: client.build().map_err(io::Error::other)?, calls: JoinSet::new() })
    }

    /// `path` starts with a slash. The reply comes with `caller`.
    pub fn send(&mut self, caller: SocketAddr, method: &str, path: &str, body: &Value) {
        let Some(server) = self.server else { return };
        let url = format!("http://{server}{path}");
        let request =
            if method == "DELETE" { self.client.delete(url) } else { self.client.post(url).json(body) };
        let reply = async {
            let response = request.send().await?;
            Ok(Content::Reply {
                status: response.status().as_u16(),
                body: response.json().await.unwrap_or_default(),
            })
        };
        self.calls.spawn(async move { (caller, reply.await) });
    }

    /// Cancelling it loses nothing.
    pub async fn receive(&mut self) -> io::Result<(SocketAddr, Content)> {
        let Some(joined) = self.calls.join_next().await else { return std::future::pending().await };
        let (caller, reply) = joined?;
        Ok((caller, reply.map_err(io::Error::other)?))
    }
}
