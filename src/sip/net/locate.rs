//! RFC 3263: from a host name to the addresses to try, by NAPTR, SRV, A and AAAA.

use std::net::SocketAddr;

use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{RData, RecordType};
use hickory_resolver::{Resolver, TokioResolver};

use crate::sip::{Endpoint, Query, Transport};

/// NAPTR service, SRV prefix and transport, in our order of preference.
const SERVICES: [(&str, &str, Transport); 3] = [
    ("SIP+D2U", "_sip._udp", Transport::Udp),
    ("SIP+D2T", "_sip._tcp", Transport::Tcp),
    ("SIPS+D2T", "_sips._tcp", Transport::Tls),
];
const MAX_RECORDS: usize = 8;

/// Answers are cached for as long as their time to live says.
pub struct Locator {
    servers: Vec<SocketAddr>,
    /// Made on first use: a core that routes by IP address needs no DNS at all.
    resolver: Option<TokioResolver>,
}

impl Locator {
    pub fn new(servers: &[SocketAddr]) -> Self {
        Self { servers: servers.to_vec(), resolver: None }
    }

    pub fn locate(&mut self, query: Query) -> impl Future<Output = Vec<Endpoint>> + use<> {
        if self.resolver.is_none() {
            self.resolver = resolver(&self.servers)
                .inspect_err(|error| tracing::error!(%error, "DNS is not usable"))
                .ok();
        }
        let resolver = self.resolver.clone();
        async move {
            let Some(resolver) = resolver else { return Vec::new() };
            let found = locate(&resolver, &query).await;
            if found.is_empty() {
                tracing::warn!(host = query.host, "DNS has no address for a next hop");
            }
            found
        }
    }
}

fn resolver(servers: &[SocketAddr]) -> Result<TokioResolver, hickory_resolver::net::NetError> {
    let name_server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let mut builder = match servers {
        [] => Resolver::builder_tokio()?,
        _ => Resolver::builder_with_config(
            ResolverConfig::from_name_servers(servers.iter().map(name_server).collect()),
            TokioRuntimeProvider::default(),
        ),
    };
    builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    builder.options_mut().timeout = std::time::Duration::from_secs(2);
    builder.build()
}

async fn records(resolver: &TokioResolver, name: &str, kind: RecordType) -> Vec<RData> {
    let Ok(lookup) = resolver.lookup(name, kind).await else { return Vec::new() };
    lookup.answers().iter().map(|record| record.data.clone()).collect()
}

async fn locate(resolver: &TokioResolver, query: &Query) -> Vec<Endpoint> {
    let mut hosts = Vec::new();
    if query.port.is_none() {
        for (name, transport) in service_names(resolver, query).await {
            let servers = records(resolver, &name, RecordType::SRV).await.into_iter();
            let servers =
                servers.filter_map(|data| if let RData::SRV(server) = data { Some(server) } else { None });
            hosts.extend(
                in_order(servers.collect()).iter().map(|srv| (srv.target.to_ascii(), srv.port, transport)),
            );
        }
    }
    if hosts.is_empty() {
        let transport = query.transport.unwrap_or(Transport::Udp);
        hosts.push((query.host.clone(), query.port.unwrap_or(transport.default_port()), transport));
    }
    let mut found = Vec::new();
    // A target of "." says that the service is not offered (RFC 2782).
    for (host, port, transport) in hosts.into_iter().filter(|(host, ..)| host != ".").take(MAX_RECORDS) {
        if let Ok(addresses) = resolver.lookup_ip(host).await {
            found.extend(
                addresses.iter().map(|ip| Endpoint { transport, address: SocketAddr::new(ip, port) }),
            );
        }
    }
    found
}

/// 4.1: the SRV names to ask for, best first.
async fn service_names(resolver: &TokioResolver, query: &Query) -> Vec<(String, Transport)> {
    let mut pointers = Vec::new();
    if query.transport.is_none() {
        for data in records(resolver, &query.host, RecordType::NAPTR).await {
            let RData::NAPTR(naptr) = data else { continue };
            let service = SERVICES
                .iter()
                .find(|(service, ..)| service.as_bytes().eq_ignore_ascii_case(&naptr.services));
            if let Some((.., transport)) = service.filter(|_| naptr.flags.eq_ignore_ascii_case(b"s")) {
                pointers.push(((naptr.order, naptr.preference), naptr.replacement.to_ascii(), *transport));
            }
        }
    }
    pointers.sort_by_key(|(rank, ..)| *rank);
    if !pointers.is_empty() {
        return pointers
            .into_iter()
            .take(MAX_RECORDS)
            .map(|(_, name, transport)| (name, transport))
            .collect();
    }
    let wanted =
        SERVICES.iter().filter(|(.., transport)| query.transport.is_none_or(|only| only == *transport));
    wanted.map(|(_, prefix, transport)| (format!("{prefix}.{}", query.host), *transport)).collect()
}

/// RFC 2782: by priority, then at random in proportion to weight.
fn in_order(mut servers: Vec<SRV>) -> Vec<SRV> {
    // The smallest of exponential draws falls to each in proportion to its rate.
    let draw = |weight: u16| -(1.0 - rand::random::<f64>()).ln() / (f64::from(weight) + 0.001);
    servers.sort_by_cached_key(|server| (server.priority, draw(server.weight).abs().to_bits()));
    servers
}

#[cfg(test)]
mod tests {
    use hickory_resolver::proto::rr::Name;

    use super::*;

    #[test]
    fn priority_comes_first_and_weight_shares_the_load() {
        let servers =
            [(20, 1000, 1), (10, 90, 2), (10, 10, 3)].map(|(p, w, port)| SRV::new(p, w, port, Name::root()));
        let orders: Vec<_> = (0..2000).map(|_| in_order(servers.to_vec())).collect();
        assert!(orders.iter().all(|order| order[2].port == 1));
        // Expected 1800, and 100 is more than seven standard deviations.
        let heavy_first = orders.iter().filter(|order| order[0].port == 2).count();
        assert!((1700..1900).contains(&heavy_first), "{heavy_first}");
    }
}
