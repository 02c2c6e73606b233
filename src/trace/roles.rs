//! Works out which party in a trace is the application server. A capture may also show other hops, such as
//! the hop between a P-CSCF and an S-CSCF.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};

use super::opening::{Purpose, sip_opening};
use super::point_code::server_point_code;
use super::{Content, Step};
use crate::net::tap::PacketDirection;
use crate::sip::syntax::parse_ip;
use crate::ss7::PointCode;

/// The addresses by which the application server is recognised in one trace.
#[derive(Default)]
pub struct Roles {
    /// The server's SIP listening address, and the source address of each connection that the server
    /// opened.
    sockets: HashSet<SocketAddr>,
    /// The server's IP address, if none of its SIP peers has the same address. Every port on this address
    /// then counts as the server's.
    host: Option<IpAddr>,
    /// The server's point code, if the trace has SS7 messages.
    point_code: Option<PointCode>,
}

impl Roles {
    /// Finds the server in a trace. `server` is its SIP address if the user has given one. Otherwise the
    /// address is guessed from the messages.
    pub fn find(steps: &[Step], server: Option<SocketAddr>) -> Self {
        let mut roles = Self { point_code: server_point_code(steps), ..Self::default() };
        let Some(server) = server.or_else(|| server_sip_address(steps)) else { return roles };
        roles.sockets.insert(server);
        let mut shares_host = false;
        for (step, message) in steps.iter().filter_map(|step| Some((step, step.content.sip()?))) {
            shares_host |= step.from.ip() == step.to.ip() && (step.from == server || step.to == server);
            // A connection that the server opens comes from another port, but the Via of a request
            // on that connection names the server's listening address.
            let sent_by = message
                .top_via()
                .and_then(|via| Some(SocketAddr::new(parse_ip(via.host)?, via.port.unwrap_or(5060))));
            if message.status().is_none() && sent_by == Some(server) && step.from.ip() == server.ip() {
                roles.sockets.insert(step.from);
            }
        }
        Self { host: (!shares_host).then_some(server.ip()), ..roles }
    }

    /// Says whether the server sent or received this step. Returns `None` for a step between two other
    /// parties.
    pub fn direction(&self, step: &Step) -> Option<PacketDirection> {
        let is_server =
            |address: SocketAddr| self.sockets.contains(&address) || self.host == Some(address.ip());
        let is_own = |point_code| Some(point_code) == self.point_code;
        let [is_from_server, is_to_server] = match &step.content {
            Content::Sip(_) => [step.from, step.to].map(is_server),
            Content::Ss7(signal) => [signal.from.point_code, signal.to.point_code].map(is_own),
            Content::ApiRequest { .. } => return Some(PacketDirection::Received),
            Content::ApiResponse { .. } => return Some(PacketDirection::Sent),
            Content::Application(message) => return Some(message.direction()),
        };
        match (is_from_server, is_to_server) {
            (true, false) => Some(PacketDirection::Sent),
            (false, true) => Some(PacketDirection::Received),
            _ => None,
        }
    }
}

/// Guesses the server's SIP address. The server is the last hop to receive a dialled INVITE, or the first
/// to send a network-initiated INVITE. In a trace with neither, it is the last hop to receive a REGISTER,
/// or else the recipient of the first request.
fn server_sip_address(steps: &[Step]) -> Option<SocketAddr> {
    let messages = || steps.iter().filter_map(|step| Some((step, step.content.sip()?)));
    let requests = |method: &'static str| {
        messages().filter(move |(_, message)| message.status().is_none() && message.method() == method)
    };
    let purpose =
        |message: &_| sip_opening(message, crate::ussd::Numbering::NONE).map(|opening| opening.purpose);
    // Each proxy adds a Via, so the copy of a request with the most Vias has travelled furthest.
    let last_recipient = |method, first: &crate::sip::Message| {
        let copies = requests(method)
            .filter(|(_, copy)| copy.call_id() == first.call_id() && copy.recipient_tag().is_empty());
        copies.max_by_key(|(_, copy)| copy.list(crate::sip::Header::Via).count()).map(|(step, _)| step.to)
    };
    let by_ussd = requests("INVITE").find_map(|(step, invite)| match purpose(&invite)? {
        Purpose::Dial(_) => last_recipient("INVITE", &invite),
        Purpose::Push => Some(step.from),
        Purpose::RoutingQuery | Purpose::Pending | Purpose::Other => None,
    });
    // A third-party REGISTER has the handset's REGISTER as its body, so it has the largest body.
    let by_register =
        || requests("REGISTER").max_by_key(|(_, register)| register.body().len()).map(|(step, _)| step.to);
    by_ussd
        .or_else(by_register)
        .or_else(|| messages().find(|(_, message)| message.status().is_none()).map(|(step, _)| step.to))
}
