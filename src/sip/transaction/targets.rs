//! The hops to try for one request, in order (RFC 3263 4.3).

use smallvec::SmallVec;

use crate::sip::local::Local;
use crate::sip::{Endpoint, Hop, Transport};

const MAX_TARGETS: usize = 8;
/// RFC 3261 18.1.1.
const MAX_DATAGRAM: usize = 1300;

#[derive(Default)]
pub struct Targets {
    hops: SmallVec<[Hop; 1]>,
    /// The datagram hop to go back to if TCP, chosen only for the request's size, cannot connect.
    fallback: Option<Hop>,
}

impl Targets {
    /// Leaves out what is not trusted: handsets write Contact, and must not choose whom we send to.
    pub fn new(local: &Local, found: &[Endpoint], required: Option<Transport>, prefer: Option<Hop>) -> Self {
        let mut hops = SmallVec::new();
        let prefer_if = |target: &Endpoint| {
            prefer.filter(|hop| hop.address == target.address && required.is_none_or(|t| t == hop.transport))
        };
        for target in found {
            if !local.settings.trusts(target.address.ip()) {
                tracing::warn!(next_hop = %target, "not sending to an address outside sip.trusted_peers");
            } else if let Some(preferred) = prefer_if(target).filter(|hop| !hops.contains(hop)) {
                hops.insert(0, preferred);
            } else {
                hops.extend(local.hop_to(*target, prefer.map(|hop| hop.listener)));
            }
        }
        hops.truncate(MAX_TARGETS);
        Self { hops, fallback: None }
    }

    pub fn is_empty(&self) -> bool {
        self.hops.is_empty()
    }

    pub fn next(&mut self) -> Option<Hop> {
        self.fallback = None;
        self.hops.drain(..self.hops.len().min(1)).next()
    }

    /// The TCP hop to use instead, if `length` bytes are too many for `hop`.
    pub fn upgrade(&mut self, local: &Local, hop: Hop, length: usize) -> Option<Hop> {
        if hop.transport.is_reliable() || length <= MAX_DATAGRAM {
            return None;
        }
        self.fallback = Some(hop);
        local.hop_to(Endpoint { transport: Transport::Tcp, address: hop.address }, Some(hop.listener))
    }

    pub fn take_fallback(&mut self) -> Option<Hop> {
        self.fallback.take()
    }
}
