//! Finds the application server in a trace, which may show other hops too.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};

use super::follow::{Purpose, sip_opening};
use super::{Content, Step};
use crate::net::tap::Way;
use crate::sip::syntax::ip_of;
use crate::ss7::PointCode;
use crate::ss7::map::{Component, Operation};

#[derive(Default)]
pub struct Roles {
    sockets: HashSet<SocketAddr>,
    /// Set where the server's SIP peer is on another address, so that any port on this one is the server's.
    host: Option<IpAddr>,
    point_code: Option<PointCode>,
}

impl Roles {
    /// `server` is its SIP address, where the user has said.
    pub fn find(steps: &[Step], server: Option<SocketAddr>) -> Self {
        let mut roles = Self { point_code: point_code(steps), ..Self::default() };
        let Some(server) = server.or_else(|| sip_server(steps)) else { return roles };
        roles.sockets.insert(server);
        let mut is_shared = false;
        for (step, message) in steps.iter().filter_map(|step| Some((step, step.content.sip()?))) {
            is_shared |= step.from.ip() == step.to.ip() && (step.from == server || step.to == server);
            // A connection that it opens comes from another port, and its Via names the listener.
            let sent_by = message
                .top_via()
                .and_then(|via| Some(SocketAddr::new(ip_of(via.host)?, via.port.unwrap_or(5060))));
            if message.status().is_none() && sent_by == Some(server) && step.from.ip() == server.ip() {
                roles.sockets.insert(step.from);
            }
        }
        Self { host: (!is_shared).then_some(server.ip()), ..roles }
    }

    /// `None` for a step between others.
    pub fn way(&self, step: &Step) -> Option<Way> {
        let is_server =
            |address: SocketAddr| self.sockets.contains(&address) || self.host == Some(address.ip());
        let is_own = |point_code| Some(point_code) == self.point_code;
        let ends = match &step.content {
            Content::Sip(_) => (is_server(step.from), is_server(step.to)),
            Content::Ss7(signal) => (is_own(signal.from.point_code), is_own(signal.to.point_code)),
            Content::Call { .. } => (false, true),
            Content::Reply { .. } => (true, false),
        };
        match ends {
            (true, false) => Some(Way::Sent),
            (false, true) => Some(Way::Received),
            _ => None,
        }
    }
}

/// The last to get a dialled INVITE, or the first to send a pushed one. Failing those, the last to get a REGISTER.
fn sip_server(steps: &[Step]) -> Option<SocketAddr> {
    let messages = || steps.iter().filter_map(|step| Some((step, step.content.sip()?)));
    let requests = |method: &'static str| {
        messages().filter(move |(_, message)| message.status().is_none() && message.method() == method)
    };
    let purpose =
        |message: &_| sip_opening(message, crate::ussd::Numbering::NONE).map(|opening| opening.purpose);
    let last_to_get = |method, first: &crate::sip::Message| {
        let copies = requests(method)
            .filter(|(_, copy)| copy.call_id() == first.call_id() && copy.recipient_tag().is_empty());
        copies.max_by_key(|(_, copy)| copy.list(crate::sip::Header::Via).count()).map(|(step, _)| step.to)
    };
    let by_ussd = requests("INVITE").find_map(|(step, invite)| match purpose(&invite)? {
        Purpose::Dial(_) => last_to_get("INVITE", &invite),
        Purpose::Push => Some(step.from),
        Purpose::Other => None,
    });
    let by_register =
        || requests("REGISTER").max_by_key(|(_, register)| register.body().len()).map(|(step, _)| step.to);
    by_ussd
        .or_else(by_register)
        .or_else(|| messages().find(|(_, message)| message.status().is_none()).map(|(step, _)| step.to))
}

/// Whoever passes a dial string on, or else is sent a screen.
fn point_code(steps: &[Step]) -> Option<PointCode> {
    let signals = || {
        steps.iter().filter_map(|step| step.content.signal()).filter(|signal| signal.return_cause.is_none())
    };
    let by_operation = signals().find_map(|signal| {
        signal.components().find_map(|component| match component {
            Component::Invoke {
                operation: Operation::ProcessRequest(_) | Operation::ProcessData(_), ..
            } => Some(signal.from.point_code),
            Component::Invoke { operation: Operation::Request(_) | Operation::Notify(_), .. } => {
                Some(signal.to.point_code)
            }
            _ => None,
        })
    });
    by_operation.or_else(|| signals().next().map(|signal| signal.to.point_code))
}
