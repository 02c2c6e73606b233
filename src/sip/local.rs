//! The state that all layers of the user agent share: the settings, our own addresses, the queue of
//! outputs, the traffic counters, and the random number generator for tags and branches.

use std::collections::VecDeque;
use std::net::IpAddr;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{Endpoint, Hop, Output, Query, Settings, Transport};

/// Counts of SIP responses and retransmissions, for the metrics.
#[derive(Clone, Default)]
pub struct Traffic {
    /// The responses sent, by status class: index 0 counts 1xx and index 5 counts 6xx.
    pub responses_sent: [u64; 6],
    /// The responses received, indexed like `responses_sent`.
    pub responses_received: [u64; 6],
    /// The requests and responses that we retransmitted because a timer fired.
    pub retransmissions_sent: u64,
    /// The retransmitted requests that we received.
    pub retransmissions_received: u64,
}

impl Traffic {
    /// Adds one to the counter for the class of `status`.
    pub(super) fn count_response(responses: &mut [u64; 6], status: u16) {
        if let Some(count) = responses.get_mut(usize::from(status / 100).saturating_sub(1)) {
            *count += 1;
        }
    }
}

/// The state of our own end, which the agent and its transactions share.
pub struct Local {
    pub traffic: Traffic,
    pub settings: Settings,
    /// The commands that wait for the sockets. The queue needs no limit, because the driver empties it
    /// after each input.
    pub outputs: VecDeque<Output>,
    /// The sent-by value for Via, for each listener.
    sent_by: Vec<String>,
    /// The Contact value, for each listener.
    contacts: Vec<String>,
    /// Our address as SDP writes it, for each listener.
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

    /// Returns 128 random bits in hexadecimal, for use as a Call-ID or an icid-value.
    pub fn unique_id(&mut self) -> String {
        format!("{:016x}{:016x}", self.random(), self.random())
    }

    /// Returns our inter-operator identifier for P-Charging-Vector.
    pub fn ioi(&self) -> &str {
        self.settings.ioi.as_deref().unwrap_or(&self.settings.domain)
    }

    /// Returns the listener's sent-by value for Via: a host and perhaps a port.
    pub fn sent_by(&self, listener: usize) -> &str {
        &self.sent_by[listener]
    }

    fn listener_ip(&self, listener: usize) -> IpAddr {
        self.settings.listen[listener].address.ip()
    }

    /// Returns the listener's Contact value: its URI in angle brackets.
    pub fn contact(&self, listener: usize) -> &str {
        &self.contacts[listener]
    }

    /// Chooses the listener to name in the Contact of a request that goes to `next_hop`. Falls back to the
    /// first listener if the destination's address is not yet known or cannot be reached.
    pub fn listener_towards(&self, next_hop: Option<&Query>) -> usize {
        let target = self.settings.outbound_proxy.or_else(|| next_hop?.numeric_endpoint());
        target.and_then(|target| self.hop_to(target, None)).map_or(0, |hop| hop.listener)
    }

    /// Chooses the listener and the transport for sending to `target`. Returns `None` if no listener has
    /// the target's address family.
    ///
    /// The choice favours, in this order, a listener with the target's transport, a listener without TLS,
    /// and a listener on the same IP address as `preferred_listener`. If only TCP listens, a UDP target
    /// is reached over TCP, because a response over UDP could not be received.
    pub fn hop_to(&self, target: Endpoint, preferred_listener: Option<usize>) -> Option<Hop> {
        let preferred_ip = preferred_listener.map(|listener| self.listener_ip(listener));
        let listeners = self.settings.listen.iter().enumerate();
        let (listener, own) = listeners
            .filter(|(_, own)| own.address.is_ipv4() == target.address.is_ipv4())
            .min_by_key(|(_, own)| {
                (
                    own.transport != target.transport,
                    own.transport == Transport::Tls,
                    Some(own.address.ip()) != preferred_ip,
                )
            })?;
        let transport = if target.transport.is_reliable() { target.transport } else { own.transport };
        Some(Hop { transport, listener, address: target.address, connection: None })
    }
}
