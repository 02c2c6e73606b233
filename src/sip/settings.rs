use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;

use super::syntax::host_and_port;
use super::{Endpoint, Transport};
use crate::net::dscp::Dscp;
use crate::net::tls::Tls;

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
    /// TLS cannot share a port, so beside other listeners it is advertised with its own.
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
