//! The flags that `ussid dial`, `ussid handset` and `ussid load` share to set up their test handset.

use std::net::ToSocketAddrs;
use std::path::PathBuf;

use clap::Args;

use super::error::Error;
use crate::net::tls::{self, Tls};
use crate::sip::{Endpoint, Transport, syntax};
use crate::tools::identity::PublicIdentity;
use crate::tools::phone::Phone;

/// The flags that say which subscriber the handset belongs to, and which server it connects to.
#[derive(Args)]
pub struct PhoneArguments {
    /// The server's SIP address: udp://, tcp:// or tls://, followed by a host and a port
    #[arg(long, default_value = "udp://127.0.0.1:5060", value_parser = parse_server)]
    server: Option<ServerAddress>,
    /// Treat the server as an S-CSCF: register with it, and route requests as a P-CSCF would
    #[arg(long)]
    pub scscf: bool,
    /// For tls://, a file of CA certificates to trust instead of the system's certificates
    #[arg(long, value_name = "PEM")]
    ca: Option<PathBuf>,
    /// The subscriber's public identity as provisioned in the HSS: a number with or without +, or a sip: URI [default: +15550100001]
    #[arg(long, value_name = "IDENTITY")]
    pub from: Option<PublicIdentity>,
    /// The home network's domain
    #[arg(long, default_value = "ims.example.org", value_parser = parse_domain)]
    domain: String,
}

/// The parsed value of `--server`.
#[derive(Clone)]
struct ServerAddress {
    endpoint: Endpoint,
    /// The host as the user wrote it. With TLS, the server's certificate must be valid for this name.
    host: String,
}

impl PhoneArguments {
    /// Returns the value of `--from`, or its default.
    pub fn identity(&self) -> PublicIdentity {
        self.from.clone().unwrap_or_else(|| PublicIdentity::Number("+15550100001".to_owned()))
    }

    /// Creates a phone that talks to the server, and binds its socket.
    pub fn open_phone(&self) -> Result<Phone, Error> {
        let ServerAddress { endpoint: server, host } = self
            .server
            .clone()
            .ok_or(Error::InvalidInput("give the server's address with --server".to_owned()))?;
        let authorities =
            self.ca.as_deref().map(tls::read_certificates).transpose().map_err(Error::InvalidInput)?;
        let tls = (server.transport == Transport::Tls).then(|| Tls::for_handset(authorities, host));
        let mut phone = Phone::new(server, &self.domain, tls.transpose().map_err(Error::Failed)?)?;
        phone.handsets.scscf = self.scscf.then(|| format!("sip:orig@{}", server.address));
        Ok(phone)
    }
}

/// Parses `--server` and resolves its host, preferring an IPv4 address. The default transport is UDP.
fn parse_server(text: &str) -> Result<ServerAddress, String> {
    let (scheme, authority) = text.split_once("://").unwrap_or(("udp", text));
    let Some((transport, (host, port))) = Transport::from_name(scheme).zip(syntax::host_and_port(authority))
    else {
        return Err("write it like udp://127.0.0.1:5060".to_owned());
    };
    let host = host.trim_matches(['[', ']']);
    let addresses = (host, port.unwrap_or(transport.default_port()))
        .to_socket_addrs()
        .map_err(|error| error.to_string())?;
    let address = addresses.min_by_key(std::net::SocketAddr::is_ipv6).ok_or("the host has no address")?;
    Ok(ServerAddress { endpoint: Endpoint { transport, address }, host: host.to_owned() })
}

fn parse_domain(text: &str) -> Result<String, &'static str> {
    syntax::host_and_port(text).map(|(host, _)| host.to_owned()).ok_or("write a domain name")
}
