//! RFC 4666: the links, and which of them a message takes.

mod destinations;
mod link;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use m3ua::{M3uaMessage, ProtocolData};

use self::link::Link;
pub use self::link::Role;
use super::{PointCode, Settings, TrafficMode};
use crate::table::earliest;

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

pub enum Output {
    /// Traffic has a signalling link selection, and management has none.
    Send {
        link: usize,
        sls: Option<u8>,
        data: Vec<u8>,
    },
    Disconnect {
        link: usize,
    },
}

/// An SCCP message that has reached us.
pub struct Transfer {
    pub origin: PointCode,
    pub data: Vec<u8>,
}

/// Whom a message is for at this level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// The far end of any link, which translates the global title.
    Any,
    /// This one while it has a link of its own, and else any.
    Preferably(PointCode),
    Exactly(PointCode),
}

pub struct Network {
    point_code: PointCode,
    network_indicator: u8,
    is_override: bool,
    links: Vec<Link>,
    /// In override mode, where the search for the next active link starts.
    next_candidate: usize,
    held: VecDeque<(Instant, Destination, u8, Vec<u8>)>,
    /// Drained by the driver after each input, which is its bound.
    outputs: VecDeque<Output>,
    /// Messages that were malformed, not for us, or could not be sent.
    pub dropped: u64,
}

impl Network {
    pub fn new(settings: &Settings, role: Role) -> Self {
        let link = |(index, link): (usize, &super::LinkSettings)| {
            Link::new(index, link.clone(), role, settings.traffic_mode)
        };
        Self {
            point_code: settings.point_code,
            network_indicator: settings.network_indicator,
            is_override: settings.traffic_mode == Some(TrafficMode::Override),
            links: settings.links.iter().enumerate().map(link).collect(),
            next_candidate: 0,
            held: VecDeque::new(),
            outputs: VecDeque::new(),
            dropped: 0,
        }
    }

    pub fn handle_connected(&mut self, now: Instant, link: usize) {
        self.links[link].connected(now, &mut self.outputs);
    }

    pub fn handle_disconnected(&mut self, now: Instant, link: usize) {
        self.links[link].disconnected();
        self.reconsider(now);
    }

    pub fn handle_message(&mut self, now: Instant, link: usize, data: &[u8]) -> Option<Transfer> {
        let received = self.links[link].receive(now, data, &mut self.outputs);
        self.reconsider(now);
        let link = &self.links[link];
        let cause = match received {
            Ok(None) => return None,
            Ok(Some(data)) if data.si != SERVICE_SCCP => "not SCCP",
            Ok(Some(data)) if link.role == Role::Asp && data.dpc != self.point_code.0 => {
                "for another point code"
            }
            Ok(Some(data)) => return Some(Transfer { origin: PointCode(data.opc), data: data.user_data }),
            Err(cause) => cause,
        };
        self.dropped += 1;
        tracing::debug!(link = %link.settings.address, cause, "M3UA message dropped");
        None
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for link in &mut self.links {
            link.handle_timeout(now, &mut self.outputs);
        }
        self.reconsider(now);
    }

    /// Activates the links that should be active, and sends what waited for one.
    fn reconsider(&mut self, now: Instant) {
        let (first, count) = (self.next_candidate, self.links.len());
        for index in (0..count).map(|offset| (first + offset) % count) {
            let is_taken =
                self.is_override && self.links.iter().any(|link| link.is_active() || link.is_activating());
            if !is_taken && self.links[index].activate(now, &mut self.outputs) {
                self.next_candidate = index + 1;
            }
        }
        let is_up = self.links.iter().any(Link::is_active);
        while let Some((_, destination, sls, sccp)) =
            self.held.pop_front_if(|(until, ..)| is_up || *until <= now)
        {
            self.dropped += u64::from(!(is_up && self.send(now, destination, sls, sccp)));
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([
            self.links.iter().filter_map(Link::next_deadline).min(),
            self.held.front().map(|(until, ..)| *until),
        ])
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// The links that lead to `destination`, each with the point code to use on it. Those straight
    /// to it come first. The order turns with `sls`, so losing a link moves only its own dialogues.
    fn routes(&self, destination: Destination, sls: u8) -> impl Iterator<Item = (&Link, PointCode)> {
        let (before, after) = self.links.split_at(usize::from(sls) % self.links.len().max(1));
        let links = move || after.iter().chain(before).filter(|link| link.is_active());
        let (wanted, fixed) = match destination {
            Destination::Any => (None, None),
            Destination::Exactly(code) => (Some(code), Some(code)),
            Destination::Preferably(code) => (
                Some(code),
                Some(code)
                    .filter(|code| self.links.iter().all(|link| link.settings.remote_point_code != *code)),
            ),
        };
        let is_direct = move |link: &&Link| Some(link.settings.remote_point_code) == wanted;
        let ordered = links().filter(is_direct).chain(links().filter(move |link| !is_direct(link)));
        ordered
            .map(move |link| (link, fixed.unwrap_or(link.settings.remote_point_code)))
            .filter(|(link, code)| link.destinations.is_available(*code))
    }

    /// Whether a new dialogue can go there. Congestion holds back only those.
    pub fn reaches(&self, now: Instant, destination: Destination) -> bool {
        self.routes(destination, 0).any(|(link, code)| !link.destinations.is_congested(now, code))
    }

    /// False if there is no way there, and none about to open.
    pub fn send(&mut self, now: Instant, destination: Destination, sls: u8, sccp: Vec<u8>) -> bool {
        let Some((link, dpc)) = self.routes(destination, sls).next() else {
            let can_wait = self.is_changing_over() && self.held.len() < MAX_HELD;
            self.held.extend(can_wait.then_some((now + CHANGEOVER, destination, sls, sccp)));
            self.dropped += u64::from(self.is_changing_over() && !can_wait);
            return can_wait;
        };
        let data =
            ProtocolData::new(self.point_code.0, dpc.0, SERVICE_SCCP, self.network_indicator, 0, sls, sccp);
        let data = M3uaMessage::data(None, link.settings.routing_context, data, None).encode();
        self.outputs.push_back(Output::Send { link: link.index, sls: Some(sls), data });
        true
    }

    /// Each one's address, and whether it is active.
    pub fn links(&self) -> impl Iterator<Item = (String, bool)> {
        self.links.iter().map(|link| (link.settings.address.to_string(), link.is_active()))
    }

    /// No link is active, but a standby one has been asked to be.
    pub fn is_changing_over(&self) -> bool {
        self.is_override && self.links.iter().any(Link::is_activating)
    }
}

#[cfg(test)]
mod tests;
