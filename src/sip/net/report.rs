//! The events that sockets, connections and DNS lookups report to the thread that runs the user agent.

use tokio::net::TcpStream;

use crate::sip::{Endpoint, Message, Source, Ticket};

/// One event for [`Sockets::deliver`](super::Sockets::deliver) to process.
pub enum Report {
    /// A TCP or TLS listener accepted a connection.
    Accepted(TcpStream, Source),
    /// A message arrived on any transport.
    Message(ReceivedMessage),
    /// A connection ended, or could not be opened.
    Closed(Source),
    /// A request could not be sent, or its DNS lookup could not be started.
    SendFailed(Ticket),
    /// The DNS lookup of `host` finished. `endpoints` is best first, and empty if the lookup failed.
    Located { ticket: Ticket, host: String, endpoints: Vec<Endpoint> },
}

/// A message from the network, after parsing.
pub struct ReceivedMessage {
    pub source: Source,
    /// The parsed message, or `None` if the bytes are not SIP.
    pub message: Option<Message>,
    /// The bytes as they arrived, for the packet tap. A datagram's bytes are kept only while the tap is on.
    pub bytes: Option<Vec<u8>>,
}
