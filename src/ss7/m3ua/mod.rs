//! RFC 4666: the links, and which of them a message takes.

mod link;

use std::collections::VecDeque;
use std::time::Instant;

use m3ua::{M3uaMessage, ProtocolData};

use self::link::Link;
pub use self::link::Role;
use super::{PointCode, Settings};

const SERVICE_SCCP: u8 = 3;

pub enum Output {
    Send { link: usize, data: Vec<u8> },
    Disconnect { link: usize },
}

/// An SCCP message that has reached us.
pub struct Transfer {
    pub origin: PointCode,
    pub data: Vec<u8>,
}

pub struct Network {
    point_code: PointCode,
    network_indicator: u8,
    links: Vec<Link>,
    /// Drained by the driver after each input, which is its bound.
    outputs: VecDeque<Output>,
    /// Messages that were malformed, or not for us.
    pub dropped: u64,
}

impl Network {
    pub fn new(settings: &Settings, role: Role) -> Self {
        let link = |(index, link): (usize, &super::LinkSettings)| Link::new(index, link.clone(), role);
        Self {
            point_code: settings.point_code,
            network_indicator: settings.network_indicator,
            links: settings.links.iter().enumerate().map(link).collect(),
            outputs: VecDeque::new(),
            dropped: 0,
        }
    }

    pub fn handle_connected(&mut self, now: Instant, link: usize) {
        self.links[link].connected(now, &mut self.outputs);
    }

    pub fn handle_disconnected(&mut self, link: usize) {
        self.links[link].disconnected();
    }

    pub fn handle_message(&mut self, now: Instant, link: usize, data: &[u8]) -> Option<Transfer> {
        let link = &mut self.links[link];
        let cause = match link.receive(now, data, &mut self.outputs) {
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
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.links.iter().filter_map(Link::next_deadline).min()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// A link straight to `destination` is preferred. The same `sls` gives the same link.
    fn select(&self, destination: Option<PointCode>, sls: u8) -> Option<&Link> {
        let active = || self.links.iter().filter(|link| link.is_active());
        let is_direct = |link: &&Link| Some(link.settings.remote_point_code) == destination;
        let any_direct = active().any(|link| is_direct(&link));
        let candidates = || active().filter(|link| !any_direct || is_direct(link));
        candidates().nth(usize::from(sls).checked_rem(candidates().count())?)
    }

    pub fn reaches(&self, destination: Option<PointCode>) -> bool {
        self.select(destination, 0).is_some()
    }

    /// Without a `destination`, the link's far end translates the global title. False if no link is up.
    pub fn send(&mut self, destination: Option<PointCode>, sls: u8, sccp: Vec<u8>) -> bool {
        let Some(link) = self.select(destination, sls) else { return false };
        let dpc = destination.unwrap_or(link.settings.remote_point_code);
        let data =
            ProtocolData::new(self.point_code.0, dpc.0, SERVICE_SCCP, self.network_indicator, 0, sls, sccp);
        let data = M3uaMessage::data(None, link.settings.routing_context, data, None).encode();
        self.outputs.push_back(Output::Send { link: link.index, data });
        true
    }
}

#[cfg(test)]
mod tests;
