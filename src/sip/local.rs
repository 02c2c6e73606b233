//! Our own side: the names we go by, and the randomness behind tags and branches.

use std::collections::VecDeque;
use std::net::IpAddr;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{Endpoint, Hop, Output, Query, Settings, Transport};

#[derive(Clone, Default)]
pub struct Traffic {
    /// By the status's first digit, from 1.
    pub responses_sent: [u64; 6],
    pub responses_received: [u64; 6],
    pub resent: u64,
    pub repeats: u64,
}

impl Traffic {
    pub(super) fn count(responses: &mut [u64; 6], status: u16) {
        responses
            .iter_mut()
            .skip(usize::from(status / 100).saturating_sub(1))
            .take(1)
            .for_each(|count| *count += 1);
    }
}

/// What every part of the user agent shares.
pub struct Local {
    pub traffic: Traffic,
    pub settings: Settings,
    /// Drained by the driver after each input, which is its bound.
    pub outputs: VecDeque<Output>,
    sent_by: Vec<String>,
    contacts: Vec<String>,
    pub sdp_origins: Vec<String>,
    rng: StdRng,
}

impl Local {
    pub fn new(settings: Settings, seed: &mut impl Rng) -> Self {
        let sent_by = (0..settings.listen.len()).map(|listener| settings.sent_by(listener)).collect();
        let contacts =
            (0..settings.listen.len()).map(|listener| format!("<{}>", settings.uri(listener))).collect();
        Self {
            sdp_origins: settings.listen.iter().map(|own| super::sdp::origin(own.address.ip())).collect(),
            traffic: Traffic::default(),
            settings,
            outputs: VecDeque::new(),
            sent_by,
            contacts,
            rng: StdRng::from_rng(seed),
        }
    }

    pub fn random(&mut self) -> u64 {
        self.rng.next_u64()
    }

    /// For Call-IDs and icid-values.
    pub fn unique(&mut self) -> String {
        format!("{:016x}{:016x}", self.random(), self.random())
    }

    pub fn ioi(&self) -> &str {
        self.settings.ioi.as_deref().unwrap_or(&self.settings.domain)
    }

    pub fn sent_by(&self, listener: usize) -> &str {
        &self.sent_by[listener]
    }

    fn address(&self, listener: usize) -> IpAddr {
        self.settings.listen[listener].address.ip()
    }

    pub fn contact(&self, listener: usize) -> &str {
        &self.contacts[listener]
    }

    /// The listener to name in the Contact of a request that goes to `next_hop`.
    pub fn listener_towards(&self, next_hop: Option<&Query>) -> usize {
        let target = self.settings.outbound_proxy.or_else(|| next_hop?.numeric());
        target.and_then(|target| self.hop_to(target, None)).map_or(0, |hop| hop.listener)
    }

    /// How to reach `target`: from a listener of its address family, on the same IP address as
    /// `near` if possible. Where only TCP listens, UDP could get no answer, so TCP is used.
    pub fn hop_to(&self, target: Endpoint, near: Option<usize>) -> Option<Hop> {
        let near = near.map(|listener| self.address(listener));
        let listeners = self.settings.listen.iter().enumerate();
        let (listener, own) = listeners
            .filter(|(_, own)| own.address.is_ipv4() == target.address.is_ipv4())
            .min_by_key(|(_, own)| {
                (
                    own.transport != target.transport,
                    own.transport == Transport::Tls,
                    Some(own.address.ip()) != near,
                )
            })?;
        let transport = if target.transport.is_reliable() { target.transport } else { own.transport };
        Some(Hop { transport, listener, address: target.address, connection: None })
    }
}
