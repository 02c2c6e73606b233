//! RFC 4666: the links, and the sending of SCCP messages over them.

mod destinations;
mod link;
mod peer;
mod routes;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use m3ua::ProtocolData;

pub use self::destinations::REPORT_LASTS;
use self::link::Link;
pub use self::link::{Output, Role};
use self::routes::Routes;
pub use self::routes::{Destination, Route};
use super::{PointCode, Settings, TrafficMode};
use crate::util::table::earliest;

pub const SERVICE_SCCP: u8 = 3;
/// T(r): how long traffic waits for a standby link to become active.
const CHANGEOVER: Duration = Duration::from_secs(2);
const MAX_HELD: usize = 16 * 1024;

pub const HEADER: usize = 8;
pub const MAX_MESSAGE: usize = 64 * 1024;

/// The length of the message that has this header. `None` is taken for lost framing.
pub fn message_length([_, _, _, _, length @ ..]: [u8; HEADER]) -> Option<usize> {
    Some(u32::from_be_bytes(length) as usize).filter(|length| (HEADER..=MAX_MESSAGE).contains(length))
}

/// An SCCP message that has reached us.
pub struct Transfer {
    pub origin: PointCode,
    /// The node whose link it came over, unless that is a transfer point's.
    pub node: Option<PointCode>,
    pub data: Vec<u8>,
}

/// A message that waits for a standby link to take over.
struct Held {
    until: Instant,
    destination: Destination,
    sls: u8,
    sccp: Vec<u8>,
}

pub struct Network {
    point_code: PointCode,
    network_indicator: u8,
    is_override: bool,
    links: Vec<Link>,
    /// In override mode, where the search for the next active link starts.
    next_candidate: usize,
    held: VecDeque<Held>,
    /// Drained by the driver after each input, which is its bound.
    outputs: VecDeque<Output>,
    /// Messages that were malformed, not for us, or could not be sent.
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
            held: VecDeque::new(),
            outputs: VecDeque::new(),
            dropped: 0,
        };
        network.set_nodes(&[]);
        network
    }

    /// Says which point codes are nodes'. A link to one of them is not taken for a transfer point's.
    pub fn set_nodes(&mut self, nodes: &[PointCode]) {
        routes::assign_reach(&mut self.links, nodes);
    }

    pub fn handle_connected(&mut self, now: Instant, link: usize) {
        self.links[link].connected(now, &mut self.outputs);
    }

    pub fn handle_disconnected(&mut self, now: Instant, link: usize) {
        self.links[link].disconnected();
        self.activate_links(now);
    }

    pub fn handle_message(&mut self, now: Instant, link: usize, data: &[u8]) -> Option<Transfer> {
        let was_active = self.links[link].is_active();
        let received = self.links[link].receive(now, data, &mut self.outputs);
        self.activate_links(now);
        if !was_active && self.links[link].is_active() {
            self.send_held(now);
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

    /// Returns the SCCP messages that waited for a standby link in vain.
    pub fn handle_timeout(&mut self, now: Instant) -> Vec<Vec<u8>> {
        for link in &mut self.links {
            link.handle_timeout(now, &mut self.outputs);
        }
        self.activate_links(now);
        let expired: Vec<Vec<u8>> = std::iter::from_fn(|| self.held.pop_front_if(|held| held.until <= now))
            .map(|held| held.sccp)
            .collect();
        self.dropped += expired.len() as u64;
        expired
    }

    /// Sends ASPAC on the links that should be active. In override mode that is one link to the
    /// transfer points, and one to each node. A transfer point that reports a destination as
    /// unavailable or restricted no longer keeps its mate standing by.
    fn activate_links(&mut self, now: Instant) {
        let first = self.next_candidate;
        for offset in 0..self.links.len() {
            let index = (first + offset) % self.links.len();
            let candidate = &self.links[index];
            let serves_as_well = |link: &Link| {
                link.settings.remote_point_code == candidate.settings.remote_point_code
                    || !link.destinations.has_impaired()
            };
            let mut alternatives =
                self.links.iter().filter(|link| link.node() == candidate.node() && serves_as_well(link));
            let is_taken = self.is_override
                && alternatives.any(|link| link.index != index && (link.is_active() || link.is_activating()));
            if !is_taken && self.links[index].activate(now, &mut self.outputs) {
                self.next_candidate = index + 1;
            }
        }
    }

    fn send_held(&mut self, now: Instant) {
        for held in std::mem::take(&mut self.held) {
            match Routes::to(held.destination, &self.links).for_open_dialogue(now, held.sls) {
                Some(route) => self.send_on(route, held.sls, held.sccp),
                None => self.held.push_back(held),
            }
        }
    }

    /// Takes every link out of service. [`Self::has_left`] then says when the peers have agreed.
    pub fn leave(&mut self) {
        for link in &mut self.links {
            link.leave(&mut self.outputs);
        }
    }

    pub fn has_left(&self) -> bool {
        !self.links.iter().any(Link::is_leaving)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([
            self.links.iter().filter_map(Link::next_deadline).min(),
            self.held.front().map(|held| held.until),
        ])
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// The route for a new dialogue, to a point that `is_allowed`. Congestion holds back only those.
    pub fn route_for_new(
        &self,
        now: Instant,
        destination: Destination,
        sls: u8,
        is_allowed: impl Fn(PointCode) -> bool,
    ) -> Option<Route> {
        Routes::to(destination, &self.links).for_new_dialogue(now, sls, is_allowed)
    }

    /// Sends a message of an open dialogue. False if there is no way there, and none about to open.
    pub fn send(&mut self, now: Instant, destination: Destination, sls: u8, sccp: Vec<u8>) -> bool {
        if let Some(route) = Routes::to(destination, &self.links).for_open_dialogue(now, sls) {
            self.send_on(route, sls, sccp);
            return true;
        }
        if !self.is_changing_over(destination) {
            return false;
        }
        if self.held.len() == MAX_HELD {
            self.dropped += 1;
            return false;
        }
        self.held.push_back(Held { until: now + CHANGEOVER, destination, sls, sccp });
        true
    }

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
        let data = self.links[route.link].data(data).encode();
        self.outputs.push_back(Output::Send { link: route.link, sls: Some(sls), data });
    }

    /// Each one's address, and whether it is active.
    pub fn links(&self) -> impl Iterator<Item = (String, bool)> {
        self.links.iter().map(|link| (link.settings.address.to_string(), link.is_active()))
    }

    /// Whether a standby link that leads there has been asked to be active.
    pub fn is_changing_over(&self, destination: Destination) -> bool {
        self.is_override && Routes::to(destination, &self.links).all().any(|(link, _)| link.is_activating())
    }
}

#[cfg(test)]
mod tests;
