//! M3UA routing: which links lead to a destination, and which of those links a message takes.
//!
//! No table is stored. Routes are worked out for each message from each link's [`Reach`], its state and the
//! destination reports received on it. The signalling link selection (SLS) spreads dialogues over links that
//! are equally good.

use std::time::Instant;

use super::destinations::Availability;
use super::link::{Link, Reach};
use crate::ss7::PointCode;

/// The signalling point that an outgoing message should be sent to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Destination {
    /// Any STP. The STP finds the final destination by translating the global title.
    Any,
    /// The point that sent us a message routed on global title. If that point is one of our STPs, the reply
    /// may also go to its mate, which can translate the title too. Any other point is treated as
    /// [`Self::Exactly`].
    Preferably(PointCode),
    /// This point code and no other.
    Exactly(PointCode),
    /// A `point` whose message arrived over the link of a `node` with a different point code. The reply goes
    /// over that node's link or through an STP, because no other node's link is known to lead to `point`.
    Behind { node: PointCode, point: PointCode },
}

/// A link, and the destination point code (DPC) to use on that link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub link: usize,
    pub dpc: PointCode,
}

/// Sets each link's [`Reach`].
///
/// Unless its `transfer_point` setting says otherwise, a link leads to a node if its remote point code is in
/// `nodes`, and to an STP if not. A link that has once led to a node is not treated as an STP's link when
/// that node's back end is removed.
pub fn assign_reach(links: &mut [Link], nodes: &[PointCode]) {
    for link in links.iter_mut() {
        link.leads_to_node |= nodes.contains(&link.settings.remote_point_code);
    }
    let is_transfer_point = |link: &Link| link.settings.transfer_point.unwrap_or(!link.leads_to_node);
    let has_transfer_point = links.iter().any(is_transfer_point);
    for link in links {
        link.reach = if is_transfer_point(link) {
            Reach::Any
        } else if link.settings.transfer_point.is_none() && !has_transfer_point {
            Reach::Unlinked
        } else {
            Reach::Adjacent
        };
    }
}

/// A view of the links that finds the routes to one destination.
pub struct Routes<'a> {
    links: &'a [Link],
    destination: Destination,
    /// The reach of the link that ends at the destination itself, if there is such a link.
    own_link: Option<Reach>,
}

impl<'a> Routes<'a> {
    pub fn to(destination: Destination, links: &'a [Link]) -> Self {
        let own_link = links.iter().find(|link| Self::is_direct(destination, link)).map(|link| link.reach);
        Self { links, destination, own_link }
    }

    /// Returns true if the far end of `link` is the destination, or the node that the destination is behind.
    fn is_direct(destination: Destination, link: &Link) -> bool {
        match destination {
            Destination::Any => false,
            Destination::Preferably(code)
            | Destination::Exactly(code)
            | Destination::Behind { node: code, .. } => code == link.settings.remote_point_code,
        }
    }

    /// Returns the DPC to use on `link`, or `None` if the link does not lead to the destination.
    fn dpc_on(&self, link: &Link) -> Option<PointCode> {
        let adjacent = link.settings.remote_point_code;
        match (self.destination, link.reach) {
            (Destination::Behind { node, point }, reach) => {
                (node == adjacent || reach == Reach::Any).then_some(point)
            }
            _ if Self::is_direct(self.destination, link) => Some(adjacent),
            (_, Reach::Adjacent) => None,
            (Destination::Any, _) => Some(adjacent),
            // A node's link is never used for a destination that has a link of its own.
            (_, Reach::Unlinked) if self.own_link.is_some() => None,
            // The preferred point is an STP, so the STP at the end of this link can stand in for it.
            (Destination::Preferably(_), _) if self.own_link == Some(Reach::Any) => Some(adjacent),
            (Destination::Preferably(code) | Destination::Exactly(code), _) => Some(code),
        }
    }

    /// Lists every link that leads to the destination, whatever its state, with the DPC to use on it.
    pub fn all(&self) -> impl Iterator<Item = (&'a Link, PointCode)> + Clone {
        self.links.iter().filter_map(|link| Some((link, self.dpc_on(link)?)))
    }

    /// Lists the routes that can carry a message now.
    ///
    /// The list starts at a link chosen by `sls` from all the links, usable or not. Losing a link therefore
    /// moves only the dialogues that were using that link.
    fn usable(&self, sls: u8) -> impl Iterator<Item = (&'a Link, PointCode)> {
        let first = usize::from(sls) % self.all().count().max(1);
        let rotated = self.all().skip(first).chain(self.all().take(first));
        rotated.filter(|(link, dpc)| {
            link.is_active() && link.destinations.availability(*dpc) != Availability::Unavailable
        })
    }

    /// Returns a sort key for a route, where lower is better. Unrestricted routes come first, and then routes
    /// that go directly to the destination.
    fn rank(&self, link: &Link, dpc: PointCode) -> (bool, bool) {
        let is_impaired = |code| link.destinations.availability(code) != Availability::Available;
        (
            is_impaired(dpc) || is_impaired(link.settings.remote_point_code),
            !Self::is_direct(self.destination, link),
        )
    }

    /// Returns true if a DUPU on any link has reported that the SCCP at `point` is unavailable.
    fn is_sccp_unavailable(&self, now: Instant, point: PointCode) -> bool {
        self.links.iter().any(|link| link.destinations.is_sccp_unavailable(now, point))
    }

    /// Returns true if `point` counts as congested when it is reached over `link`.
    ///
    /// An STP's report about a point behind it applies only to the routes through that STP. A point's report
    /// about itself applies to every route, and so does any report about the far end of `link`.
    fn is_congested(&self, now: Instant, link: &Link, point: PointCode) -> bool {
        let adjacent = link.settings.remote_point_code;
        self.links.iter().any(|other| {
            let reporter = other.settings.remote_point_code;
            other.destinations.is_congested(now, point)
                && (reporter == adjacent || reporter == point || point == adjacent)
        })
    }

    /// Chooses the best route for a message in an open dialogue. The message is worth sending even if it may
    /// be lost, so congestion is ignored and a point whose SCCP is unavailable is used as a last resort.
    pub fn for_open_dialogue(&self, now: Instant, sls: u8) -> Option<Route> {
        let best = self
            .usable(sls)
            .min_by_key(|(link, dpc)| (self.is_sccp_unavailable(now, *dpc), self.rank(link, *dpc)));
        best.map(|(link, dpc)| Route { link: link.index, dpc })
    }

    /// Chooses the best route for a new dialogue. The DPC must be accepted by `is_allowed`, must not be
    /// congested, and must have its SCCP available. Links whose far end is not congested are preferred.
    pub fn for_new_dialogue(
        &self,
        now: Instant,
        sls: u8,
        is_allowed: impl Fn(PointCode) -> bool,
    ) -> Option<Route> {
        let candidates = self.usable(sls).filter(|(link, dpc)| {
            is_allowed(*dpc) && !self.is_sccp_unavailable(now, *dpc) && !self.is_congested(now, link, *dpc)
        });
        let best = candidates.min_by_key(|(link, dpc)| {
            (self.is_congested(now, link, link.settings.remote_point_code), self.rank(link, *dpc))
        });
        best.map(|(link, dpc)| Route { link: link.index, dpc })
    }
}
