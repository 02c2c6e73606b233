use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Settings {
    pub point_code: PointCode,
    /// Without one, we answer under whichever address was called.
    pub global_title: Option<GlobalTitle>,
    pub ssn: u8,
    /// Q.704 14.2.2: 0 is international and 2 national.
    pub network_indicator: u8,
    pub links: Vec<LinkSettings>,
}

#[derive(Clone, Debug)]
pub struct LinkSettings {
    pub address: LinkAddress,
    pub remote_point_code: PointCode,
    pub routing_context: Option<u32>,
    /// A link that is silent for this long is sent a BEAT, and closed after as long again.
    pub heartbeat: Duration,
}

impl LinkSettings {
    pub const HEARTBEAT: Duration = Duration::from_secs(10);
}

/// An ITU point code: 14 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PointCode(pub u32);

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

/// An international E.164 global title.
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
            .ok_or("write an E.164 number of up to 15 digits, such as \"15550109001\"")
    }
}

/// Written `tcp://127.0.0.1:2905`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkAddress {
    Tcp(SocketAddr),
}

impl FromStr for LinkAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = text.strip_prefix("tcp://").and_then(|address| address.parse().ok());
        address
            .map(Self::Tcp)
            .ok_or("write tcp://, an IP address and a port, such as \"tcp://127.0.0.1:2905\"")
    }
}

impl fmt::Display for LinkAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Tcp(address) = self;
        write!(f, "tcp://{address}")
    }
}
