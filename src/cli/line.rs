//! The flags that connect a handset to a server.

use std::net::ToSocketAddrs;
use std::path::PathBuf;

use clap::Args;

use super::Error;
use crate::net::tls::{self, Tls};
use crate::sip::{Endpoint, Transport, syntax};
use crate::tools::identity::PublicIdentity;
use crate::tools::phone::Phone;

/// Whose handset it is, and where it is connected.
#[derive(Args)]
pub struct Line {
    /// Where to send: udp://, tcp:// or tls://, a host and a port
    #[arg(long, default_value = "udp://127.0.0.1:5060", value_parser = server)]
    server: (Endpoint, String),
    /// The server is an S-CSCF: register with it, and route as its P-CSCF would
    #[arg(long)]
    pub scscf: bool,
    /// For tls://, the authorities to trust in place of the system's
    #[arg(long, value_name = "PEM")]
    ca: Option<PathBuf>,
    /// The subscriber as the HSS has them: a number with or without +, or a sip: URI
    #[arg(long, default_value = "+15550100001", value_name = "IDENTITY")]
    pub from: PublicIdentity,
    /// The home network's domain
    #[arg(long, default_value = "ims.example.org", value_parser = domain)]
    domain: String,
}

impl Line {
    pub fn phone(&self) -> Result<Phone, Error> {
        let (server, host) = self.server.clone();
        let authorities =
            self.ca.as_deref().map(tls::read_certificates).transpose().map_err(Error::Unusable)?;
        let tls = (server.transport == Transport::Tls).then(|| Tls::for_handset(authorities, host));
        let mut phone = Phone::new(server, &self.domain, tls.transpose().map_err(Error::Failed)?)?;
        phone.handsets.scscf = self.scscf.then(|| format!("sip:orig@{}", server.address));
        Ok(phone)
    }
}

fn server(text: &str) -> Result<(Endpoint, String), String> {
    let (scheme, authority) = text.split_once("://").unwrap_or(("udp", text));
    let (Some(transport), Some((host, port))) =
        (Transport::from_name(scheme), syntax::host_and_port(authority))
    else {
        return Err("write it like udp://127.0.0.1:5060".to_owned());
    };
    let host = host.trim_matches(['[', ']']);
    let addresses = (host, port.unwrap_or(transport.default_port()))
        .to_socket_addrs()
        .map_err(|error| error.to_string())?;
    let address = addresses.min_by_key(std::net::SocketAddr::is_ipv6).ok_or("the host has no address")?;
    Ok((Endpoint { transport, address }, host.to_owned()))
}

fn domain(text: &str) -> Result<String, &'static str> {
    syntax::host_and_port(text).map(|(host, _)| host.to_owned()).ok_or("write a domain name")
}
