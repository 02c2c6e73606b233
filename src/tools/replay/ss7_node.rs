//! The player's end of the M3UA link, which stands in for the legacy nodes, the HLR and the MSC.

use std::collections::VecDeque;
use std::io;

use m3ua::{M3uaMessage, MessageType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::loopback::ANY_PORT;
use super::script::{Entry, Script};
use crate::config::Config;
use crate::net::listen;
use crate::ss7::m3ua::message_length;
use crate::ss7::sccp::{self, Reassembler};
use crate::ss7::{LinkAddress, LinkSettings, PointCode, TitlePattern};
use crate::trace::Signal;
use crate::trace::opening::Side;

/// The SS7 addresses that the configuration gives to the two ends of the link.
struct Addresses {
    server_point_code: PointCode,
    server_address: sccp::Address,
    node_point_code: PointCode,
}

/// A minimal M3UA peer on TCP, which exchanges TCAP messages with the fresh server. The default value has no
/// listener, and is used when the server keeps its configured links or has none.
#[derive(Default)]
pub struct Ss7Node {
    /// True if the server's link must stay down. This is the case when the configured links may not be used,
    /// and the trace has no SS7 leg to play instead.
    pub is_disconnected: bool,
    listener: Option<TcpListener>,
    /// The server's connection, once it has been accepted.
    stream: Option<TcpStream>,
    /// The bytes that have been received and not yet parsed.
    read_buffer: Vec<u8>,
    /// The bytes that are waiting to be sent.
    write_buffer: VecDeque<u8>,
    reassembler: Reassembler,
    network_indicator: u8,
    /// The addresses to put on replayed messages, or `None` if the server has no global title.
    addresses: Option<Addresses>,
    /// The global titles from which the server accepts pushes.
    known_titles: Vec<String>,
    /// The global titles from which the server accepts dial strings.
    dial_from: Vec<TitlePattern>,
}

impl Ss7Node {
    /// Replaces the SS7 links in `config` with one link to the player.
    ///
    /// The configured links are kept only if the trace has no SS7 leg, and either `is_live` is set or all of
    /// them are outgoing links on loopback.
    pub fn take_over_links(config: &mut Config, script: &Script, is_live: bool) -> io::Result<Self> {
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
        let listener = listen::tcp(ANY_PORT)?;
        let ss7 = &mut signalling.ss7;
        let node_point_code = ss7.links.first().map_or(ss7.point_code, |link| link.remote_point_code);
        // The one link must reach every node that the configuration names, whatever its point code.
        ss7.links = vec![LinkSettings {
            transfer_point: Some(true),
            ..LinkSettings::new(LinkAddress::Tcp(listener.local_addr()?), node_point_code)
        }];
        ss7.traffic_mode = None;
        let node_titles =
            signalling.backends.iter().filter_map(|backend| backend.node().addressing.global_title.as_ref());
        Ok(Self {
            is_disconnected: !script.has_ss7(),
            listener: Some(listener),
            network_indicator: ss7.network_indicator,
            addresses: ss7.global_title.as_ref().map(|title| Addresses {
                server_point_code: ss7.point_code,
                server_address: sccp::global_title_address(title.digits(), ss7.ssn, ss7.title_format),
                node_point_code,
            }),
            known_titles: node_titles
                .chain(signalling.push_from.iter().map(|pattern| &pattern.digits))
                .map(|title| title.digits().to_owned())
                .collect(),
            dial_from: signalling.dial_from.clone(),
            ..Self::default()
        })
    }

    /// Rewrites the addresses of a recorded message to match the configuration, so that the fresh server
    /// accepts it. The calling global title is replaced only if the configuration does not know it.
    pub fn readdress(&self, signal: &mut Signal, entry: &Entry) {
        let Some(addresses) = &self.addresses else { return };
        signal.to.point_code = addresses.server_point_code;
        signal.to.address = addresses.server_address.clone();
        signal.from.point_code = addresses.node_point_code;
        let Some(digits) = signal.from.address.global_title.digits() else { return };
        // The server knows a push that has come back to it by its own title.
        if Some(digits) == addresses.server_address.global_title.digits() {
            return;
        }
        let may_dial = self.dial_from.iter().any(|pattern| pattern.matches(digits));
        let may_push = self.known_titles.iter().any(|title| title == digits);
        let dialler = self.dial_from.first().map(|pattern| pattern.digits.digits());
        let pusher = self.known_titles.first().map(String::as_str);
        let title = match entry.side {
            Some(Side::Subscriber) => dialler.filter(|_| signal.is_begin() && !may_dial && !entry.is_refused),
            Some(Side::Application) => pusher.filter(|_| !may_push),
            None => pusher.or(dialler).filter(|_| !may_push && !may_dial),
        };
        if let Some(title) = title {
            signal.from.address = sccp::address(title, sccp::ssn_of(&signal.from.address).unwrap_or(0));
        }
    }

    /// Queues a message for the server. The message is written to the connection while [`Self::receive`]
    /// runs.
    pub fn send(&mut self, signal: &Signal) {
        self.write_buffer.extend(signal.to_m3ua(self.network_indicator).concat());
    }

    /// Returns the next TCAP message from the server. While it waits, this method accepts the server's
    /// connection, writes queued messages, and acknowledges M3UA management messages. It is cancel safe.
    pub async fn receive(&mut self) -> io::Result<Signal> {
        let Some(listener) = self.listener.as_ref().filter(|_| !self.is_disconnected) else {
            return std::future::pending().await;
        };
        loop {
            let Some(stream) = &mut self.stream else {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                self.stream = Some(stream);
                continue;
            };
            let length = self.read_buffer.first_chunk().map(|header| message_length(*header));
            let length =
                length.map(|length| length.ok_or(io::Error::other("M3UA framing is lost"))).transpose()?;
            if !self.write_buffer.is_empty() {
                let sent = stream.write_buf(&mut &*self.write_buffer.make_contiguous()).await?;
                self.write_buffer.drain(..sent);
            } else if let Some(length) = length.filter(|length| *length <= self.read_buffer.len()) {
                let message: Vec<u8> = self.read_buffer.drain(..length).collect();
                if let Some(ack) = acknowledgement(&message) {
                    self.write_buffer.extend(ack);
                }
                if let Some(signal) = Signal::from_m3ua(&mut self.reassembler, &message) {
                    return Ok(signal);
                }
            } else if stream.read_buf(&mut self.read_buffer).await? == 0 {
                self.stream = None;
                self.read_buffer = Vec::new();
            }
        }
    }
}

/// Returns the encoded acknowledgement for ASP Up, ASP Active or Heartbeat, and `None` for any other M3UA
/// message.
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
