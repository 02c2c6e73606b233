//! The settings of the SS7 stack, and the address types that appear in them.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;

use crate::net::dscp::Dscp;

/// Our own SS7 addresses, and the M3UA links that connect us to the network.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Our own point code.
    pub point_code: PointCode,
    /// Our own global title. If there is none, we reply from whichever address was called.
    pub global_title: Option<GlobalTitle>,
    /// How our own global title is labelled in SCCP addresses.
    pub title_format: GlobalTitleFormat,
    /// Our own subsystem number (SSN).
    pub ssn: u8,
    /// The network indicator (NI) of the messages that we send: 0 is international and 2 is national (Q.704
    /// 14.2.2).
    pub network_indicator: u8,
    /// The traffic mode requested in ASPAC. If there is none, ASPAC omits the parameter and the links share
    /// the load.
    pub traffic_mode: Option<TrafficMode>,
    pub links: Vec<LinkSettings>,
}

/// How traffic is distributed over the links. The values are those of the Traffic Mode Type parameter (RFC
/// 4666 3.7.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrafficMode {
    /// One link is active, and the others stand by.
    Override = 1,
    /// All links are active, and each carries a share of the dialogues.
    Loadshare = 2,
}

/// The settings of one M3UA link.
#[derive(Clone, Debug)]
pub struct LinkSettings {
    /// The address that we connect to, or the address that we listen on if `accepts_from` is set.
    pub address: LinkAddress,
    /// The IP networks from which the far end may connect to us. `None` means that we connect to the far end.
    pub accepts_from: Option<Vec<IpNet>>,
    /// The local addresses that we connect from. If the list is empty, the operating system chooses.
    pub local_addresses: Vec<SocketAddr>,
    /// The point code of the far end.
    pub remote_point_code: PointCode,
    /// Whether the far end is a signalling transfer point (STP), which relays messages to other points. By
    /// default the far end counts as an STP unless its point code is that of a back end's node.
    pub transfer_point: Option<bool>,
    /// The Routing Context that identifies our AS to the far end. By default none is sent.
    pub routing_context: Option<u32>,
    /// The ASP Identifier to send in ASPUP. By default none is sent.
    pub asp_id: Option<u32>,
    /// The Network Appearance to send in DATA and SSNM messages. When it is set, received messages that name
    /// a different Network Appearance are refused. By default none is sent.
    pub network_appearance: Option<u32>,
    /// How long the link may be silent before we send a BEAT. After a second silent interval, we close the
    /// association. The default is 10 s.
    pub heartbeat: Duration,
    /// The DSCP with which the association's packets are marked. By default they are not marked.
    pub dscp: Option<Dscp>,
}

impl LinkSettings {
    /// Creates the default settings for a link on which we connect to `address`.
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

/// A 14-bit ITU point code. It is parsed from a decimal number or from the 3-8-3 form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct PointCode(pub u32);

impl PointCode {
    /// A placeholder for a point code that has not been learnt yet.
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

/// The fields of an SCCP global title that say how to interpret its digits (Q.713 3.4.2.3.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GlobalTitleFormat {
    pub translation_type: u8,
    pub numbering_plan: u8,
    pub nature_of_address: u8,
}

impl GlobalTitleFormat {
    /// The numbering plan for telephone numbers (ISDN/telephony).
    pub const E164: u8 = 1;
    /// The numbering plan for IMSIs (land mobile).
    pub const E212: u8 = 6;
    /// The numbering plan for mobile global titles, which are derived from IMSIs (ISDN/mobile).
    pub const E214: u8 = 7;
    /// The nature of address of a national significant number.
    pub const NATIONAL: u8 = 3;
    /// The nature of address of an international number.
    pub const INTERNATIONAL: u8 = 4;
}

impl Default for GlobalTitleFormat {
    fn default() -> Self {
        Self { translation_type: 0, numbering_plan: Self::E164, nature_of_address: Self::INTERNATIONAL }
    }
}

/// The digits of a global title: from 1 to 15, without a leading `+`.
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

/// The transport and IP address of one end of a link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkAddress {
    /// A TCP address, written `tcp://192.0.2.1:2905`.
    Tcp(SocketAddr),
    /// All the addresses of an SCTP host, which may be multi-homed, written
    /// `sctp://192.0.2.1,198.51.100.1:2905`.
    Sctp(Vec<SocketAddr>),
}

impl LinkAddress {
    /// Returns true if every IP address is a loopback address.
    pub fn is_loopback(&self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().is_loopback(),
            Self::Sctp(addresses) => addresses.iter().all(|address| address.ip().is_loopback()),
        }
    }

    /// Parses comma-separated IP addresses followed by the port that they share, such as
    /// `192.0.2.1,198.51.100.1:2905`.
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
                // The addresses share a port, so only the last address keeps it.
                for host in hosts.iter_mut().rev().skip(1) {
                    host.truncate(host.rfind(':').unwrap_or(0));
                }
                write!(f, "sctp://{}", hosts.join(","))
            }
        }
    }
}
