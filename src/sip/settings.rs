//! The settings of the SIP user agent and its sockets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;

use super::syntax::host_and_port;
use super::{Endpoint, Transport};
use crate::net::dscp::Dscp;
use crate::net::tls::Tls;

/// The SIP settings. By default the agent listens on the loopback address and trusts no other host.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The endpoints to listen on. A `listener` elsewhere in this module is an index into this list. The
    /// default is UDP and TCP on 127.0.0.1:5060.
    pub listen: Vec<Endpoint>,
    /// The home network's domain. The default is `localhost`.
    pub domain: String,
    /// The host and optional port to write in Via and Contact. The default is the listening address.
    pub advertise: Option<String>,
    /// The only networks that we accept requests from and send requests to. The default is loopback.
    pub trusted_peers: Vec<IpNet>,
    /// Our inter-operator identifier in P-Charging-Vector. The default is `domain`.
    pub ioi: Option<String>,
    /// The DNS servers to query. If the list is empty, the system's servers are used.
    pub dns_servers: Vec<SocketAddr>,
    /// A proxy to which every request is sent, whatever its URI says. Only the simulated handset and the
    /// replay tool set an outbound proxy.
    pub outbound_proxy: Option<Endpoint>,
    /// The certificates for TLS. If this is `None`, nothing is sent or received over TLS.
    pub tls: Option<Tls>,
    /// The DSCP with which to mark the packets that we send. By default they are not marked.
    pub dscp: Option<Dscp>,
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
            dscp: None,
        }
    }
}

impl Settings {
    /// Returns the host and port that Via and Contact give for a listener.
    ///
    /// TLS cannot share a port with plain SIP. If there are listeners of both kinds, a TLS listener
    /// therefore uses the advertised host with the port that it listens on.
    pub(super) fn sent_by(&self, listener: usize) -> String {
        let Endpoint { transport, address } = self.listen[listener];
        let Some(advertised) = &self.advertise else { return address.to_string() };
        let has_own_port =
            transport == Transport::Tls && self.listen.iter().any(|other| other.transport != transport);
        match host_and_port(advertised) {
            Some((host, _)) if has_own_port => format!("{host}:{}", address.port()),
            _ => advertised.clone(),
        }
    }

    /// Returns the SIP URI at which peers reach a listener.
    pub fn uri(&self, listener: usize) -> String {
        let transport = match self.listen[listener].transport {
            Transport::Udp => "",
            Transport::Tcp => ";transport=tcp",
            Transport::Tls => ";transport=tls",
        };
        ["sip:", &self.sent_by(listener), transport].concat()
    }

    /// Whether `address` is in `trusted_peers`. An IPv4-mapped IPv6 address is treated as IPv4.
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_peers.iter().any(|network| network.contains(&address.to_canonical()))
    }
}
