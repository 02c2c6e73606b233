//! M3UA (RFC 4666), which carries SCCP messages over IP.
//!
//! [`Network`] is the state machine for all configured links, and does no I/O. A link is one association
//! together with the ASP state at both of its ends. The far end is either a signalling transfer point (STP),
//! which relays messages, or a legacy node. `Network` brings the links into service, tracks which
//! destinations each link can reach, and chooses a link for each outgoing message.
//!
//! A clause number with no document named, here and in the submodules, refers to RFC 4666.

mod destinations;
mod link;
mod remote_asp;
mod routes;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use m3ua::ProtocolData;

pub use self::destinations::REPORT_LIFETIME;
use self::link::Link;
pub use self::link::{Output, Role};
use self::routes::Routes;
pub use self::routes::{Destination, Route};
use super::{PointCode, Settings, TrafficMode};
use crate::util::table::earliest;

/// The service indicator (SI) that marks a message as SCCP.
pub const SERVICE_SCCP: u8 = 3;
/// The recovery timer T(r): how long a message waits for a standby link to become active.
const T_R: Duration = Duration::from_secs(2);
/// The maximum number of messages that may wait for a standby link.
const MAX_PENDING: usize = 16 * 1024;

/// The length of the common message header, in octets (3.1).
pub const HEADER_LEN: usize = 8;
/// The length of the longest message that we accept, in octets.
pub const MAX_MESSAGE_LEN: usize = 64 * 1024;

/// Reads the length of the whole message from its common header. Returns `None` if the length is out of
/// range, which on a byte stream means that framing has been lost.
pub fn message_length([_, _, _, _, length @ ..]: [u8; HEADER_LEN]) -> Option<usize> {
    Some(u32::from_be_bytes(length) as usize).filter(|length| (HEADER_LEN..=MAX_MESSAGE_LEN).contains(length))
}

/// A received SCCP message and where it came from: the MTP-TRANSFER indication.
pub struct Transfer {
    /// The originating point code (OPC).
    pub origin: PointCode,
    /// The point code of the node whose link carried the message, or `None` if an STP's link carried it.
    pub node: Option<PointCode>,
    pub data: Vec<u8>,
}

/// An outgoing SCCP message that is waiting for a standby link to become active.
struct PendingMessage {
    /// When T(r) expires and the message is discarded.
    expires_at: Instant,
    destination: Destination,
    sls: u8,
    sccp: Vec<u8>,
}

/// The M3UA state machine for all links. A link is identified by its index in [`Settings::links`].
pub struct Network {
    point_code: PointCode,
    network_indicator: u8,
    /// True if the traffic mode is override, in which spare links stand by and carry no traffic.
    is_override: bool,
    links: Vec<Link>,
    /// The index at which the next search for a link to activate starts. It moves past each link that sends
    /// ASPAC, so that in override mode an unanswered ASPAC is followed by an attempt on another link.
    next_candidate: usize,
    /// The messages that are waiting for a standby link, oldest first.
    pending: VecDeque<PendingMessage>,
    /// The outputs for [`Self::poll_output`]. The queue needs no limit, because the driver drains it after
    /// each input.
    outputs: VecDeque<Output>,
    /// The number of messages dropped because they were malformed, were not for us, or could not be sent.
    pub dropped: u64,
}

impl Network {
    pub fn new(settings: &Settings, role: Role) -> Self {
        let mut network = Self {
            point_code: settings.point_code,
            network_indicator: settings.network_indicator,
            is_override: settings.traffic_mode == Some(TrafficMode::Override),
            links: (0..settings.links.len()).map(|index| Link::new(index, settings, role)).collect(),
            next_candidate: 0,
            pending: VecDeque::new(),
            outputs: VecDeque::new(),
            dropped: 0,
        };
        network.set_nodes(&[]);
        network
    }

    /// Records which point codes belong to nodes, so that a link to a node is not treated as a link to an
    /// STP.
    pub fn set_nodes(&mut self, nodes: &[PointCode]) {
        routes::assign_reach(&mut self.links, nodes);
    }

    /// Starts to bring a link into service, once its association has been established.
    pub fn handle_connected(&mut self, now: Instant, link: usize) {
        self.links[link].handle_connected(now, &mut self.outputs);
    }

    /// Takes a link out of service after its association has closed, and activates a standby link if needed.
    pub fn handle_disconnected(&mut self, now: Instant, link: usize) {
        self.links[link].handle_disconnected();
        self.activate_links(now);
    }

    /// Processes one M3UA message received on `link`. Returns the SCCP message inside it, if it is a DATA
    /// message for us.
    pub fn handle_message(&mut self, now: Instant, link: usize, data: &[u8]) -> Option<Transfer> {
        let was_active = self.links[link].is_active();
        let received = self.links[link].handle_message(now, data, &mut self.outputs);
        self.activate_links(now);
        if !was_active && self.links[link].is_active() {
            self.send_pending(now);
        }
        let link = &self.links[link];
        let cause = match received {
            Ok(None) => return None,
            Ok(Some(data)) if data.si != SERVICE_SCCP => "not SCCP",
            Ok(Some(data)) if link.role == Role::Asp && data.dpc != self.point_code.0 => {
                "for another point code"
            }
            Ok(Some(data)) => {
                return Some(Transfer {
                    origin: PointCode(data.opc),
                    node: link.node(),
                    data: data.user_data,
                });
            }
            Err(cause) => cause,
        };
        self.dropped += 1;
        tracing::debug!(link = %link.settings.address, cause, "M3UA message dropped");
        None
    }

    /// Runs the timers that are due. Returns the SCCP messages that were discarded because no standby link
    /// became active within T(r).
    pub fn handle_timeout(&mut self, now: Instant) -> Vec<Vec<u8>> {
        for link in &mut self.links {
            link.handle_timeout(now, &mut self.outputs);
        }
        self.activate_links(now);
        let expired: Vec<Vec<u8>> =
            std::iter::from_fn(|| self.pending.pop_front_if(|message| message.expires_at <= now))
                .map(|message| message.sccp)
                .collect();
        self.dropped += expired.len() as u64;
        expired
    }

    /// Sends ASPAC on each link that should be active.
    ///
    /// In override mode, only one of the links to STPs is active, and only one link to each node. The
    /// exception is an STP that reports a destination as unavailable or restricted: a link to its mate is
    /// then activated as well.
    fn activate_links(&mut self, now: Instant) {
        let first = self.next_candidate;
        for offset in 0..self.links.len() {
            let index = (first + offset) % self.links.len();
            let candidate = &self.links[index];
            let can_replace_candidate = |link: &Link| {
                link.settings.remote_point_code == candidate.settings.remote_point_code
                    || !link.destinations.has_impaired()
            };
            let mut alternatives = self
                .links
                .iter()
                .filter(|link| link.node() == candidate.node() && can_replace_candidate(link));
            let must_stand_by = self.is_override
                && alternatives.any(|link| link.index != index && (link.is_active() || link.is_activating()));
            if !must_stand_by && self.links[index].activate(now, &mut self.outputs) {
                self.next_candidate = index + 1;
            }
        }
    }

    /// Sends each waiting message that now has a route, and keeps the rest waiting.
    fn send_pending(&mut self, now: Instant) {
        for message in std::mem::take(&mut self.pending) {
            match Routes::to(message.destination, &self.links).for_open_dialogue(now, message.sls) {
                Some(route) => self.send_on(route, message.sls, message.sccp),
                None => self.pending.push_back(message),
            }
        }
    }

    /// Starts to take every link out of service. [`Self::is_shut_down`] reports when that has finished.
    pub fn shut_down(&mut self) {
        for link in &mut self.links {
            link.shut_down(&mut self.outputs);
        }
    }

    /// Returns true once no link is waiting for the ASPDN ACK that completes [`Self::shut_down`].
    pub fn is_shut_down(&self) -> bool {
        !self.links.iter().any(Link::is_shutting_down)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([
            self.links.iter().filter_map(Link::next_deadline).min(),
            self.pending.front().map(|message| message.expires_at),
        ])
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Chooses the route for a new dialogue, using only a destination point code that `is_allowed` accepts.
    /// Congested routes are excluded here, although open dialogues continue to use them.
    pub fn route_for_new_dialogue(
        &self,
        now: Instant,
        destination: Destination,
        sls: u8,
        is_allowed: impl Fn(PointCode) -> bool,
    ) -> Option<Route> {
        Routes::to(destination, &self.links).for_new_dialogue(now, sls, is_allowed)
    }

    /// Sends an SCCP message of an open dialogue, or queues it if a standby link is being activated. Returns
    /// false if the message could be neither sent nor queued.
    pub fn send(&mut self, now: Instant, destination: Destination, sls: u8, sccp: Vec<u8>) -> bool {
        if let Some(route) = Routes::to(destination, &self.links).for_open_dialogue(now, sls) {
            self.send_on(route, sls, sccp);
            return true;
        }
        if !self.is_changing_over(destination) {
            return false;
        }
        if self.pending.len() == MAX_PENDING {
            self.dropped += 1;
            return false;
        }
        self.pending.push_back(PendingMessage { expires_at: now + T_R, destination, sls, sccp });
        true
    }

    /// Sends an SCCP message on a route that has already been chosen.
    pub fn send_on(&mut self, route: Route, sls: u8, sccp: Vec<u8>) {
        let data = ProtocolData::new(
            self.point_code.0,
            route.dpc.0,
            SERVICE_SCCP,
            self.network_indicator,
            0,
            sls,
            sccp,
        );
        let data = self.links[route.link].data_message(data).encode();
        self.outputs.push_back(Output::Send { link: route.link, sls: Some(sls), data });
    }

    /// Lists each link's address, and whether the link is active.
    pub fn links(&self) -> impl Iterator<Item = (String, bool)> {
        self.links.iter().map(|link| (link.settings.address.to_string(), link.is_active()))
    }

    /// Returns true if the traffic mode is override and a link that leads to `destination` is waiting for its
    /// ASPAC ACK.
    pub fn is_changing_over(&self, destination: Destination) -> bool {
        self.is_override && Routes::to(destination, &self.links).all().any(|(link, _)| link.is_activating())
    }
}

#[cfg(test)]
mod tests;
