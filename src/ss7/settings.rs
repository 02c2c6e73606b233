use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;

use crate::net::dscp::Dscp;

#[derive(Clone, Debug)]
pub struct Settings {
    pub point_code: PointCode,
    /// Without one, we answer under whichever address was called.
    pub global_title: Option<GlobalTitle>,
    pub title_format: TitleFormat,
    pub ssn: u8,
    /// Q.704 14.2.2: 0 is international and 2 national.
    pub network_indicator: u8,
    /// Without one, ASPAC names none, and the links share the load.
    pub traffic_mode: Option<TrafficMode>,
    pub links: Vec<LinkSettings>,
}

/// RFC 4666 3.7.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrafficMode {
    /// One link is active, and the others stand by.
    Override = 1,
    Loadshare = 2,
}

#[derive(Clone, Debug)]
pub struct LinkSettings {
    /// The peer's, or the one that we listen on.
    pub address: LinkAddress,
    /// If the peer connects to us, the addresses that it may come from.
    pub accepts_from: Option<Vec<IpNet>>,
    /// Ours. Empty leaves them to the system.
    pub local_addresses: Vec<SocketAddr>,
    pub remote_point_code: PointCode,
    /// Whether the peer passes messages on. Left out, it does unless it is one of our nodes.
    pub transfer_point: Option<bool>,
    pub routing_context: Option<u32>,
    pub asp_id: Option<u32>,
    pub network_appearance: Option<u32>,
    /// A link that is silent for this long is sent a BEAT, and closed after as long again.
    pub heartbeat: Duration,
    pub dscp: Option<Dscp>,
}

impl LinkSettings {
    pub fn new(address: LinkAddress, remote_point_code: PointCode) -> Self {
        Self {
            address,
            local_addresses: Vec::new(),
            remote_point_code,
            accepts_from: None,
            transfer_point: None,
            routing_context: None,
            asp_id: None,
            network_appearance: None,
            heartbeat: Duration::from_secs(10),
            dscp: None,
        }
    }
}

/// An ITU point code: 14 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PointCode(pub u32);

impl PointCode {
    pub const UNKNOWN: Self = Self(0);
}

impl FromStr for PointCode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts: Option<Vec<u32>> = text.split(['.', '-']).map(|part| part.parse().ok()).collect();
        match parts.as_deref() {
            Some(&[code @ ..0x4000]) => Ok(Self(code)),
            Some(&[zone @ ..8, area @ ..256, point @ ..8]) => Ok(Self(zone << 11 | area << 3 | point)),
            _ => Err("write an ITU point code: a number up to 16383, or the 3-8-3 form such as \"0.12.5\""),
        }
    }
}

/// What an SCCP address says of its global title's digits (Q.713 3.4.2.3.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TitleFormat {
    pub translation_type: u8,
    pub numbering_plan: u8,
    pub nature_of_address: u8,
}

impl TitleFormat {
    pub const E164: u8 = 1;
    pub const E212: u8 = 6;
    pub const E214: u8 = 7;
    pub const NATIONAL: u8 = 3;
    pub const INTERNATIONAL: u8 = 4;
}

impl Default for TitleFormat {
    fn default() -> Self {
        Self { translation_type: 0, numbering_plan: Self::E164, nature_of_address: Self::INTERNATIONAL }
    }
}

/// The digits of a global title.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GlobalTitle(String);

impl GlobalTitle {
    pub fn digits(&self) -> &str {
        &self.0
    }
}

impl FromStr for GlobalTitle {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.strip_prefix('+').unwrap_or(text);
        let is_valid = (1..=15).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit());
        is_valid
            .then(|| Self(digits.to_owned()))
            .ok_or("write a number of up to 15 digits, such as \"15550109001\"")
    }
}

/// Written `tcp://192.0.2.1:2905`, or `sctp://192.0.2.1,198.51.100.1:2905` with each of a host's addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkAddress {
    Tcp(SocketAddr),
    Sctp(Vec<SocketAddr>),
}

impl LinkAddress {
    pub fn is_loopback(&self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().is_loopback(),
            Self::Sctp(addresses) => addresses.iter().all(|address| address.ip().is_loopback()),
        }
    }

    /// IP addresses between commas, and then the port that they share.
    pub fn parse_hosts(text: &str) -> Option<Vec<SocketAddr>> {
        let (hosts, port) = text.rsplit_once(':')?;
        hosts.split(',').map(|host| format!("{}:{port}", host.trim()).parse().ok()).collect()
    }
}

impl FromStr for LinkAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = match text.split_once("://") {
            Some(("tcp", address)) => address.parse().ok().map(Self::Tcp),
            Some(("sctp", hosts)) => Self::parse_hosts(hosts).map(Self::Sctp),
            _ => None,
        };
        address.ok_or("write sctp:// or tcp://, an IP address and a port, such as \"sctp://192.0.2.1:2905\"")
    }
}

impl fmt::Display for LinkAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "tcp://{address}"),
            Self::Sctp(addresses) => {
                let mut hosts: Vec<String> = addresses.iter().map(SocketAddr::to_string).collect();
                hosts.iter_mut().rev().skip(1).for_each(|host| host.truncate(host.rfind(':').unwrap_or(0)));
                write!(f, "sctp://{}", hosts.join(","))
            }
        }
    }
}
