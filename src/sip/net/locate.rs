//! Locates SIP servers as RFC 3263 describes: NAPTR, SRV, A and AAAA lookups turn a host name into a list
//! of addresses to try.

use std::net::SocketAddr;

use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{RData, RecordType};
use hickory_resolver::{Resolver, TokioResolver};

use crate::sip::{Endpoint, Query, Transport};

/// The NAPTR service and the SRV prefix of each supported transport, in ussid's order of preference.
const SERVICES: [(&str, &str, Transport); 3] = [
    ("SIP+D2U", "_sip._udp", Transport::Udp),
    ("SIP+D2T", "_sip._tcp", Transport::Tcp),
    ("SIPS+D2T", "_sips._tcp", Transport::Tls),
];
/// The most NAPTR records, and the most SRV targets, that one lookup follows.
const MAX_RECORDS: usize = 8;

/// A DNS client for locating SIP servers. It caches each answer for the answer's time to live.
pub struct Locator {
    /// The DNS servers to ask. If the list is empty, the system's configuration is used.
    servers: Vec<SocketAddr>,
    /// The resolver is created on first use, because an IMS core that routes by IP address needs no DNS at
    /// all.
    resolver: Option<TokioResolver>,
}

impl Locator {
    pub fn new(servers: &[SocketAddr]) -> Self {
        Self { servers: servers.to_vec(), resolver: None }
    }

    /// Returns a future that resolves `query` to endpoints in order of preference. The list is empty if the
    /// lookup fails.
    pub fn locate(&mut self, query: Query) -> impl Future<Output = Vec<Endpoint>> + use<> {
        if self.resolver.is_none() {
            self.resolver = build_resolver(&self.servers)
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

fn build_resolver(servers: &[SocketAddr]) -> Result<TokioResolver, hickory_resolver::net::NetError> {
    let name_server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        for connection in &mut server.connections {
            connection.port = address.port();
        }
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

/// Looks up the records of one type for `name`. A failed lookup gives no records.
async fn records(resolver: &TokioResolver, name: &str, kind: RecordType) -> Vec<RData> {
    let Ok(lookup) = resolver.lookup(name, kind).await else { return Vec::new() };
    lookup.answers().iter().map(|record| record.data.clone()).collect()
}

/// Resolves `query` to endpoints (RFC 3263 4.2). If the query has a port or there are no SRV records, the
/// host's own addresses are used.
async fn locate(resolver: &TokioResolver, query: &Query) -> Vec<Endpoint> {
    let mut hosts = Vec::new();
    if query.port.is_none() {
        for (name, transport) in srv_names(resolver, query).await {
            let servers = records(resolver, &name, RecordType::SRV).await.into_iter();
            let servers =
                servers.filter_map(|data| if let RData::SRV(server) = data { Some(server) } else { None });
            hosts.extend(
                sort_srv_records(servers.collect())
                    .iter()
                    .map(|srv| (srv.target.to_ascii(), srv.port, transport)),
            );
        }
    }
    if hosts.is_empty() {
        let transport = query.transport.unwrap_or(Transport::Udp);
        hosts.push((query.host.clone(), query.port.unwrap_or(transport.default_port()), transport));
    }
    let mut found = Vec::new();
    // An SRV target of "." means that the service is not offered (RFC 2782).
    for (host, port, transport) in hosts.into_iter().filter(|(host, ..)| host != ".").take(MAX_RECORDS) {
        if let Ok(addresses) = resolver.lookup_ip(host).await {
            found.extend(
                addresses.iter().map(|ip| Endpoint { transport, address: SocketAddr::new(ip, port) }),
            );
        }
    }
    found
}

/// Returns the SRV names to look up, each with its transport, best first (RFC 3263 4.1). The names come
/// from NAPTR records if the query leaves the transport open and there are any, and otherwise from
/// [`SERVICES`].
async fn srv_names(resolver: &TokioResolver, query: &Query) -> Vec<(String, Transport)> {
    let mut naptr_targets = Vec::new();
    if query.transport.is_none() {
        for data in records(resolver, &query.host, RecordType::NAPTR).await {
            let RData::NAPTR(naptr) = data else { continue };
            let service = SERVICES
                .iter()
                .find(|(service, ..)| service.as_bytes().eq_ignore_ascii_case(&naptr.services));
            if let Some((.., transport)) = service.filter(|_| naptr.flags.eq_ignore_ascii_case(b"s")) {
                naptr_targets.push((
                    (naptr.order, naptr.preference),
                    naptr.replacement.to_ascii(),
                    *transport,
                ));
            }
        }
    }
    naptr_targets.sort_by_key(|(rank, ..)| *rank);
    if !naptr_targets.is_empty() {
        return naptr_targets
            .into_iter()
            .take(MAX_RECORDS)
            .map(|(_, name, transport)| (name, transport))
            .collect();
    }
    let wanted =
        SERVICES.iter().filter(|(.., transport)| query.transport.is_none_or(|only| only == *transport));
    wanted.map(|(_, prefix, transport)| (format!("{prefix}.{}", query.host), *transport)).collect()
}

/// Sorts SRV records by priority, and within a priority at random in proportion to weight (RFC 2782).
fn sort_srv_records(mut servers: Vec<SRV>) -> Vec<SRV> {
    // Each record draws an exponentially distributed number whose rate is the record's weight. The chance
    // of drawing the smallest number is then proportional to the weight.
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
        let servers = [(20, 1000, 1), (10, 90, 2), (10, 10, 3)]
            .map(|(priority, weight, port)| SRV::new(priority, weight, port, Name::root()));
        let orders: Vec<_> = (0..2000).map(|_| sort_srv_records(servers.to_vec())).collect();
        assert!(orders.iter().all(|order| order[2].port == 1));
        // The expected count is 1800, and the margin of 100 is more than seven standard deviations.
        let heavy_first = orders.iter().filter(|order| order[0].port == 2).count();
        assert!((1700..1900).contains(&heavy_first), "{heavy_first}");
    }
}
