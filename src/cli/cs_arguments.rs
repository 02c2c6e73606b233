//! The flags with which `ussid dial` and `ussid load` play an HLR, and the choice of the HLR's link.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use clap::Args;
use socket2::Type;

use super::error::Error;
use crate::backend::Kinds;
use crate::backend::signalling;
use crate::config::Config;
use crate::net::listen;
use crate::sip::{Endpoint, Transport};
use crate::ss7::{self, GlobalTitle, LinkAddress, LinkSettings, PointCode};
use crate::tools::cs_phone;
use crate::ussd::Msisdn;

/// Stands in for the server's configuration if there is none. It has the addresses that `ussid init` suggests.
const ASSUMED: &str = r#"
ss7.point_code = 101
ss7.global_title = "15550109001"
ss7.link = [{ address = "tcp://127.0.0.1:2905", remote_point_code = 102 }]
"#;
/// The HLR's title if there is no configuration. The `dial_from` that `ussid init` suggests allows it.
const ASSUMED_HLR: &str = "15550108801";
/// A loopback address whose port the system chooses.
pub const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// The flags that say how to reach the server over SS7.
#[derive(Args)]
#[command(next_help_heading = "From 2G or 3G")]
pub struct CsArguments {
    /// Dial as a 2G or 3G subscriber, through an HLR that this command plays
    #[arg(long, conflicts_with_all = ["server", "scscf", "ca", "domain"])]
    pub cs: bool,
    /// The server's configuration, which gives the link and the SS7 addresses. If no server is running with it, a temporary one is started
    #[arg(long, short, value_name = "FILE", requires = "cs")]
    config: Option<PathBuf>,
    /// Connect to the M3UA link that listens at this address, such as tcp://127.0.0.1:2905
    #[arg(long, value_name = "ADDRESS", requires = "cs")]
    link: Option<LinkAddress>,
    /// Wait at this address for the server's M3UA link to connect
    #[arg(long, value_name = "ADDRESS", requires = "cs", conflicts_with = "link")]
    listen: Option<LinkAddress>,
    /// Use MAP phase 1, which names the subscriber only by IMSI and has no prompts
    #[arg(long = "phase-1", requires = "cs")]
    is_phase_1: bool,
    /// The HLR's global title [default: one that cs.dial_from allows, or 15550108801]
    #[arg(long, value_name = "DIGITS", requires = "cs", value_parser = parse_hlr_title)]
    hlr_title: Option<Msisdn>,
    /// The HLR's point code [default: the link's remote_point_code, or 102]
    #[arg(long, value_name = "CODE", requires = "cs")]
    hlr_point_code: Option<PointCode>,
    /// The server's global title [default: ss7.global_title, or 15550109001]
    #[arg(long, value_name = "DIGITS", requires = "cs")]
    server_title: Option<GlobalTitle>,
    /// The server's point code [default: ss7.point_code, or 101]
    #[arg(long, value_name = "CODE", requires = "cs")]
    server_point_code: Option<PointCode>,
    /// The M3UA routing context [default: the link's, or none]
    #[arg(long, value_name = "N", requires = "cs")]
    routing_context: Option<u32>,
}

/// The server that the HLR dials.
pub struct Target {
    pub phone: cs_phone::Settings,
    /// The configuration from which a temporary server is to be started, if no server is running.
    pub temporary: Option<Config>,
}

fn parse_hlr_title(text: &str) -> Result<Msisdn, &'static str> {
    Msisdn::from_digits(text.parse::<GlobalTitle>()?.digits())
        .ok_or("write an international number, such as 15550108801")
}

impl CsArguments {
    /// Whether the command line itself names a server, without help from the environment.
    pub fn names_server(&self) -> bool {
        self.config.is_some() || self.names_link()
    }

    fn names_link(&self) -> bool {
        self.link.is_some() || self.listen.is_some()
    }

    /// Reads the configuration, if there is one, and works out how to reach the server.
    pub fn target(&self, kinds: &Kinds) -> Result<Target, Error> {
        let from_environment = || std::env::var_os("USSID_CONFIG").filter(|_| !self.names_link());
        let path = self.config.clone().or_else(|| from_environment().map(PathBuf::from));
        let config = match &path {
            Some(path) => Config::load(path, kinds)?,
            None if self.names_link() => Config::parse(Path::new("ussid.toml"), ASSUMED)?,
            None => {
                let remedy = "--cs needs a server: give its configuration with --config, or its M3UA address with --link";
                return Err(Error::InvalidInput(remedy.to_owned()));
            }
        };
        let in_file = |remedy| {
            Error::InvalidInput(format!("{}: {remedy}", path.as_deref().unwrap_or(Path::new("")).display()))
        };
        let hlr_number = match self.hlr_title {
            _ if path.is_some() => self.allowed_hlr(&config),
            Some(number) => Ok(number),
            None => parse_hlr_title(ASSUMED_HLR).map_err(str::to_owned),
        };
        let hlr_number = hlr_number.map_err(in_file)?;
        let Some(signalling::Settings { ss7, .. }) = &config.backends.signalling else {
            return Err(in_file("there is no [ss7]: add it as the end of `ussid init` shows".to_owned()));
        };
        let is_temporary = !self.names_link() && !is_running(&config);
        let mut phone = self.counterpart(&config, ss7, hlr_number).ok_or_else(|| {
            in_file("[ss7] needs a global_title and a link: see the end of `ussid init`".to_owned())
        })?;
        if is_temporary {
            phone.link = LinkSettings::new(LinkAddress::Tcp(ANY_PORT), ss7.point_code);
            phone.listens = true;
        }
        Ok(Target { phone, temporary: is_temporary.then_some(config) })
    }

    /// Returns a number for the HLR that `cs.dial_from` allows. The error is a remedy.
    fn allowed_hlr(&self, config: &Config) -> Result<Msisdn, String> {
        let allowed = config.backends.signalling.as_ref().map_or(&[][..], |signalling| &signalling.dial_from);
        if allowed.is_empty() {
            return Err(
                "no HLR may pass on a dial string: add a [cs] section with dial_from = [\"155501088*\"], and [ss7] with a link. The end of `ussid init` has both in comments"
                    .to_owned(),
            );
        }
        let is_allowed = |number: &Msisdn| allowed.iter().any(|pattern| pattern.matches(number.digits()));
        if let Some(number) = self.hlr_title {
            let title = number.digits();
            let remedy = format!("cs.dial_from does not list {title}: add it, or leave out --hlr-title");
            return Some(number).filter(is_allowed).ok_or(remedy);
        }
        // A prefix is completed with 01, and a whole title is taken as it is.
        let titles =
            allowed.iter().flat_map(|pattern| ["01", ""].map(|end| [pattern.digits.digits(), end].concat()));
        let found = titles.filter_map(|title| Msisdn::from_digits(&title)).find(is_allowed);
        found.ok_or("cs.dial_from lists no international number for the HLR to take: add one".to_owned())
    }

    /// Returns the settings that make the HLR the far end of one of the server's links.
    ///
    /// A link on which the server listens is preferred, because `ussid node` holds the first link on which it
    /// connects. Among the others, the last is the likeliest to have been added for this command.
    fn counterpart(
        &self,
        config: &Config,
        ss7: &ss7::Settings,
        hlr_number: Msisdn,
    ) -> Option<cs_phone::Settings> {
        let given = self.link.as_ref().or(self.listen.as_ref());
        let theirs = ss7
            .links
            .iter()
            .max_by_key(|link| (Some(&link.address) == given, link.accepts_from.is_some()))?;
        let listens = if given.is_some() { self.listen.is_some() } else { theirs.accepts_from.is_none() };
        let address = given.cloned().unwrap_or_else(|| reachable(theirs.address.clone()));
        let link = LinkSettings {
            routing_context: self.routing_context.or(theirs.routing_context),
            network_appearance: theirs.network_appearance,
            ..LinkSettings::new(address, self.server_point_code.unwrap_or(ss7.point_code))
        };
        Some(cs_phone::Settings {
            link,
            listens,
            point_code: self.hlr_point_code.unwrap_or(theirs.remote_point_code),
            network_indicator: ss7.network_indicator,
            hlr_number,
            server_title: self.server_title.clone().or(ss7.global_title.clone())?,
            server_title_format: ss7.title_format,
            is_phase_1: self.is_phase_1,
            node: config.node.clone(),
        })
    }
}

/// Replaces a wildcard, on which a server listens, with the loopback address of the same family.
fn reachable(mut address: LinkAddress) -> LinkAddress {
    let hosts = match &mut address {
        LinkAddress::Tcp(host) => std::slice::from_mut(host),
        LinkAddress::Sctp(hosts) => hosts,
    };
    for host in hosts.iter_mut().filter(|host| host.ip().is_unspecified()) {
        host.set_ip(if host.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            std::net::Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}

/// Whether a server may be running with `config`. That is so if an address on which it would listen for SIP
/// or M3UA is taken, or belongs to another machine.
fn is_running(config: &Config) -> bool {
    let sip = config.sip.listen.iter().map(|Endpoint { transport, address }| {
        (*address, if *transport == Transport::Udp { Type::DGRAM } else { Type::STREAM })
    });
    let m3ua = config.backends.links().iter().filter_map(|link| match link.address {
        LinkAddress::Tcp(address) => link.accepts_from.is_some().then_some((address, Type::STREAM)),
        LinkAddress::Sctp(_) => None,
    });
    let mut errors = sip.chain(m3ua).filter_map(|(address, kind)| listen::socket(address, kind, None).err());
    errors.any(|error| matches!(error.kind(), io::ErrorKind::AddrInUse | io::ErrorKind::AddrNotAvailable))
}
