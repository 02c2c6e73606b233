//! Our own side: settings, the names we go by, and the randomness behind tags and branches.

use std::collections::VecDeque;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use slotmap::{Key, KeyData};

use super::syntax::host_and_port;
use super::{Endpoint, Hop, Output, Query, Transport};
use crate::tls::Tls;

#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: Vec<Endpoint>,
    pub domain: String,
    /// Host and optional port for Via and Contact, in place of the listening address.
    pub advertise: Option<String>,
    /// Requests are taken from these and sent to these, and no others.
    pub trusted_peers: Vec<IpNet>,
    /// Our inter-operator identifier in P-Charging-Vector, in place of the domain.
    pub ioi: Option<String>,
    /// Name servers to use in place of the system's.
    pub dns_servers: Vec<SocketAddr>,
    /// Where every request goes, whatever its URI says. Only a handset and a replay have one.
    pub outbound_proxy: Option<Endpoint>,
    /// Without it, nothing goes over TLS.
    pub tls: Option<Tls>,
}

impl Default for Settings {
    fn default() -> Self {
        let address = (Ipv4Addr::LOCALHOST, Transport::Udp.default_port()).into();
        Self {
            listen: [Transport::Udp, Transport::Tcp].map(|transport| Endpoint { transport, address }).into(),
            domain: "localhost".to_owned(),
            advertise: None,
            trusted_peers: vec![
                IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8).trunc(),
                IpAddr::from(Ipv6Addr::LOCALHOST).into(),
            ],
            ioi: None,
            dns_servers: Vec::new(),
            outbound_proxy: None,
            tls: None,
        }
    }
}

impl Settings {
    /// TLS cannot share a port, so beside other listeners it is advertised with its own.
    fn sent_by(&self, listener: usize) -> String {
        let Endpoint { transport, address } = self.listen[listener];
        let Some(advertised) = &self.advertise else { return address.to_string() };
        let has_own_port =
            transport == Transport::Tls && self.listen.iter().any(|other| other.transport != transport);
        match host_and_port(advertised) {
            Some((host, _)) if has_own_port => format!("{host}:{}", address.port()),
            _ => advertised.clone(),
        }
    }

    /// How that listener is reached.
    pub fn uri(&self, listener: usize) -> String {
        let transport = match self.listen[listener].transport {
            Transport::Udp => "",
            Transport::Tcp => ";transport=tcp",
            Transport::Tls => ";transport=tls",
        };
        ["sip:", &self.sent_by(listener), transport].concat()
    }

    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_peers.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

/// A tag or a branch: a random number that proves it is ours, and the key of what it names.
/// So matching a message to its session or transaction takes no search.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub secret: u64,
    key: u64,
}

impl Label {
    pub fn new(secret: u64, key: impl Key) -> Self {
        Self { secret, key: key.data().as_ffi() }
    }

    pub fn unkeyed(secret: u64) -> Self {
        Self { secret, key: 0 }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (secret, key) = text.split_at_checked(16)?;
        Some(Self { secret: u64::from_str_radix(secret, 16).ok()?, key: u64::from_str_radix(key, 16).ok()? })
    }

    pub fn key<K: Key>(self) -> K {
        KeyData::from_ffi(self.key).into()
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:x}", self.secret, self.key)
    }
}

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
    rng: StdRng,
}

impl Local {
    pub fn new(settings: Settings, seed: &mut impl Rng) -> Self {
        let sent_by = (0..settings.listen.len()).map(|listener| settings.sent_by(listener)).collect();
        let contacts =
            (0..settings.listen.len()).map(|listener| format!("<{}>", settings.uri(listener))).collect();
        Self {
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

    pub fn address(&self, listener: usize) -> IpAddr {
        self.settings.listen[listener].address.ip()
    }

    pub fn contact(&self, listener: usize) -> String {
        self.contacts[listener].clone()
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
