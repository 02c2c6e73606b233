//! The list of hops to try for one request. When a hop fails, the request goes to the next hop in the
//! list (RFC 3263 4.3).

use smallvec::SmallVec;

use crate::sip::local::Local;
use crate::sip::{Endpoint, Hop, Transport};

/// The most hops that are tried for one request.
const MAX_TARGETS: usize = 8;
/// The largest request, in bytes, to send over UDP without trying TCP first (RFC 3261 18.1.1).
const MAX_UDP_REQUEST: usize = 1300;

/// The hops that have not yet been tried for a request, in the order in which to try them.
#[derive(Default)]
pub struct Targets {
    hops: SmallVec<[Hop; 1]>,
    /// The UDP hop that was replaced by TCP because the request is large. The request is sent over this
    /// hop after all if the TCP connection fails.
    udp_fallback: Option<Hop>,
}

impl Targets {
    /// Builds the list from the endpoints that were found for the next hop. `preferred_hop` goes first if
    /// its address is among them and it has the transport that the URI requires.
    ///
    /// Endpoints outside `trusted_peers` are left out. A handset writes its own Contact, and must not be
    /// able to choose which hosts we send to.
    pub fn new(
        local: &Local,
        found: &[Endpoint],
        required_transport: Option<Transport>,
        preferred_hop: Option<Hop>,
    ) -> Self {
        let mut hops = SmallVec::new();
        let preferred_hop_to = |target: &Endpoint| {
            preferred_hop.filter(|hop| {
                hop.address == target.address
                    && required_transport.is_none_or(|required| required == hop.transport)
            })
        };
        for target in found {
            if !local.settings.trusts(target.address.ip()) {
                tracing::warn!(next_hop = %target, "not sending to an address outside sip.trusted_peers");
            } else if let Some(preferred) = preferred_hop_to(target).filter(|hop| !hops.contains(hop)) {
                hops.insert(0, preferred);
            } else {
                hops.extend(local.hop_to(*target, preferred_hop.map(|hop| hop.listener)));
            }
        }
        hops.truncate(MAX_TARGETS);
        Self { hops, udp_fallback: None }
    }

    pub fn is_empty(&self) -> bool {
        self.hops.is_empty()
    }

    /// Removes and returns the next hop to try.
    pub fn next(&mut self) -> Option<Hop> {
        self.udp_fallback = None;
        self.hops.drain(..self.hops.len().min(1)).next()
    }

    /// Returns a TCP hop to the same address if `hop` is UDP and a request of `length` bytes is too large
    /// for it. The UDP hop is kept as the fallback.
    pub fn upgrade_to_tcp(&mut self, local: &Local, hop: Hop, length: usize) -> Option<Hop> {
        if hop.transport.is_reliable() || length <= MAX_UDP_REQUEST {
            return None;
        }
        self.udp_fallback = Some(hop);
        local.hop_to(Endpoint { transport: Transport::Tcp, address: hop.address }, Some(hop.listener))
    }

    /// Removes and returns the UDP hop that [`Self::upgrade_to_tcp`] replaced.
    pub fn take_udp_fallback(&mut self) -> Option<Hop> {
        self.udp_fallback.take()
    }
}
