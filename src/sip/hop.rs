//! The types that the user agent and the sockets exchange: where a message came from, where a message
//! is to go, and the commands that the sockets carry out.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;

use super::Uri;
use super::keys::ClientKey;
use super::syntax::parse_ip;
use super::via::Via;

/// A transport protocol that carries SIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    /// Parses a transport's name, ignoring case.
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp, Self::Tls]
            .into_iter()
            .find(|transport| transport.name().eq_ignore_ascii_case(name))
    }

    /// Returns the name in capitals, as Via writes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }

    pub fn default_port(self) -> u16 {
        if self == Self::Tls { 5061 } else { 5060 }
    }

    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }
}

/// A transport, an IP address and a port. Its text form is `udp://127.0.0.1:5060`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub transport: Transport,
    pub address: SocketAddr,
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = text.split_once("://").and_then(|(scheme, address)| {
            Some(Self { transport: Transport::from_name(scheme)?, address: address.parse().ok()? })
        });
        parsed.ok_or("write udp://, tcp:// or tls://, an IP address and a port, such as \"udp://127.0.0.1:5060\" or \"tcp://[::1]:5060\"")
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.transport.name().to_ascii_lowercase(), self.address)
    }
}

/// Where a received message came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source {
    pub transport: Transport,
    /// The listener that received the message, as an index into [`Settings::listen`](super::Settings).
    pub listener: usize,
    /// The source address of the datagram, or the remote address of the connection.
    pub peer: SocketAddr,
}

impl Source {
    /// Returns the hop for responses to a request whose top Via is `via` (RFC 3261 18.2.2).
    ///
    /// The IP address is always the packet's source address, so a forged Via cannot make us send to
    /// another host.
    pub(super) fn response_hop(self, via: &Via<'_>) -> Hop {
        let mut address = self.peer;
        if self.transport.is_reliable() || !via.params.has("rport") {
            address.set_port(via.port.unwrap_or(self.transport.default_port()));
        }
        let connection = self.transport.is_reliable().then_some(self.peer);
        Hop { transport: self.transport, listener: self.listener, address, connection }
    }
}

/// Where a message is sent, and from which of our listeners.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub transport: Transport,
    /// The listener to send from, as an index into [`Settings::listen`](super::Settings).
    pub listener: usize,
    /// The destination address.
    pub address: SocketAddr,
    /// The remote address of an existing connection. While that connection is open, the message is sent
    /// over it and no connection to `address` is made.
    pub connection: Option<SocketAddr>,
}

impl Hop {
    pub fn endpoint(self) -> Endpoint {
        Endpoint { transport: self.transport, address: self.address }
    }
}

/// The parts of a URI that are needed to locate its SIP server (RFC 3263).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    /// The URI's `maddr` parameter if present, and otherwise its host.
    pub host: String,
    pub port: Option<u16>,
    /// The transport that the URI requires, by its `transport` parameter or the `sips` scheme.
    pub transport: Option<Transport>,
}

impl Query {
    /// Builds the query for a URI given as text. Returns `None` if the URI is malformed, is a tel URI, or
    /// names a transport that we do not support.
    pub fn for_uri(text: &str) -> Option<Self> {
        Self::for_parsed_uri(Uri::parse(text)?)
    }

    /// Does the same as [`Self::for_uri`], for a URI that is already parsed.
    pub(super) fn for_parsed_uri(uri: Uri<'_>) -> Option<Self> {
        let transport = match uri.params.get("transport") {
            _ if uri.is_tel() => return None,
            _ if uri.scheme == "sips" => Some(Transport::Tls),
            Some(name) => Some(Transport::from_name(name)?),
            None => None,
        };
        Some(Self { host: uri.params.get("maddr").unwrap_or(uri.host).to_owned(), port: uri.port, transport })
    }

    /// Returns the endpoint if the host is an IP address, in which case no DNS lookup is needed.
    pub fn numeric_endpoint(&self) -> Option<Endpoint> {
        let transport = self.transport.unwrap_or(Transport::Udp);
        Some(Endpoint {
            transport,
            address: SocketAddr::new(parse_ip(&self.host)?, self.port.unwrap_or(transport.default_port())),
        })
    }
}

/// Identifies one attempt to send a request. The sockets pass the ticket back to the agent with the
/// result of a DNS lookup, or to report that sending failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub(super) transaction: ClientKey,
    /// The attempt's random number. A report is ignored if the transaction has since begun another attempt.
    pub(super) attempt: u64,
}

/// A command from the user agent to the sockets.
pub enum Output {
    /// Send a message. If there is a ticket, report a failure to `Agent::handle_send_failure`.
    Send { hop: Hop, data: Arc<[u8]>, ticket: Option<Ticket> },
    /// Look up the next hop in DNS, and pass the result to `Agent::handle_located`.
    Locate { ticket: Ticket, query: Query },
}
