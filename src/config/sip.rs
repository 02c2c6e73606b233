//! Reads `[sip]`, which configures the listeners, the home domain and the trusted peers.

use std::net::SocketAddr;
use std::path::Path;

use crate::net::dscp::Dscp;
use crate::sip::{Endpoint, Settings, Transport, syntax};
use crate::util::toml::{Section, SettingError, Value};

/// The keys that `[sip]` may have. `scscf` and `reg_event` are read with the registration policy.
const KEYS: &[&str] = &[
    "listen",
    "domain",
    "advertise",
    "trusted_peers",
    "ioi",
    "dns_servers",
    "scscf",
    "reg_event",
    "dscp",
    "tls",
];

pub fn settings(root: &Section<'_>, folder: &Path) -> Result<Settings, SettingError> {
    let section = root.section("sip", KEYS)?;
    let mut settings =
        Settings { advertise: section.optional("advertise", host_and_port)?, ..Settings::default() };
    let is_advertised = settings.advertise.is_some();
    section.set("listen", &mut settings.listen, |value| listeners(value, is_advertised))?;
    section.set("domain", &mut settings.domain, domain)?;
    section
        .set("trusted_peers", &mut settings.trusted_peers, |value| value.each(crate::net::config::network))?;
    section.set("dns_servers", &mut settings.dns_servers, |value| value.each(name_server))?;
    settings.dscp = section.optional("dscp", dscp)?;
    let ioi = section.optional("ioi", Value::string)?;
    settings.ioi =
        ioi.map(|ioi| if syntax::is_token(ioi) { ioi.to_owned() } else { syntax::Quoted(ioi).to_string() });
    settings.tls = section.optional("tls", |value| crate::net::config::tls(value, folder))?;
    if settings.tls.is_none() && settings.listen.iter().any(|listener| listener.transport == Transport::Tls) {
        return Err(section.error("listen", "a tls:// listener needs [sip.tls] with its certificate and key"));
    }
    Ok(settings)
}

/// Reads a DSCP, with which outgoing packets are marked. `[ss7]` has the same key.
pub fn dscp(value: &Value<'_>) -> Result<Dscp, SettingError> {
    value.number(0..=Dscp::MAX).map(Dscp)
}

/// Reads `sip.listen`. A wildcard address cannot be put in Contact, so it is allowed only if `is_advertised`
/// says that `sip.advertise` is set.
fn listeners(value: &Value<'_>, is_advertised: bool) -> Result<Vec<Endpoint>, SettingError> {
    let mut listeners = Vec::new();
    for member in value.members() {
        let listener: Endpoint = member.parse()?;
        if listener.address.ip().is_unspecified() && !is_advertised {
            return Err(member
                .error("this address cannot stand in Contact: listen on one address, or set sip.advertise"));
        }
        if listeners.contains(&listener) {
            return Err(member.error(format_args!("{listener} is listed twice: keep one")));
        }
        listeners.push(listener);
    }
    if listeners.is_empty() {
        Err(value.error("list at least one, such as \"udp://127.0.0.1:5060\""))
    } else {
        Ok(listeners)
    }
}

/// Reads `sip.advertise`, which is a host with an optional port.
fn host_and_port(value: &Value<'_>) -> Result<String, SettingError> {
    let text = value.string()?;
    let is_valid = !text.contains(char::is_whitespace) && syntax::host_and_port(text).is_some();
    let remedy = "write a host and an optional port, such as \"ussi.ims.example.org:5060\"";
    if is_valid { Ok(text.to_owned()) } else { Err(value.error(remedy)) }
}

/// Reads `sip.domain`, and returns it in lower case.
fn domain(value: &Value<'_>) -> Result<String, SettingError> {
    let text = value.string()?;
    match syntax::host_and_port(text) {
        Some((host, None)) if host == text => Ok(host.to_ascii_lowercase()),
        _ => Err(value.error("write a domain name, such as \"ims.example.org\"")),
    }
}

/// Reads the address of a DNS server. The port is 53 by default.
fn name_server(value: &Value<'_>) -> Result<SocketAddr, SettingError> {
    let text = value.string()?.trim();
    let address = text.parse().ok().or_else(|| text.parse().ok().map(|ip| SocketAddr::new(ip, 53)));
    address.ok_or_else(|| value.error("write an IP address and an optional port, such as \"192.0.2.53\""))
}
