//! The five PDUs (7.9 and 7.10).

use std::net::IpAddr;

use crate::ussd::Msisdn;

const VERSION: u8 = 0x08;
const MORE_TO_SEND: u8 = 0x04;

/// Of the external node: the destination from a mobile, and the source towards one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Ip(IpAddr),
    /// A GSM 03.40 address field. It is only ever echoed, so it stays as it came.
    Msisdn(Vec<u8>),
}

impl Address {
    /// The count of digits, "international E.164", and the digits in semi-octets.
    pub fn of_number(number: Msisdn) -> Self {
        let digits = number.digits().as_bytes();
        let semi_octets =
            digits.chunks(2).map(|pair| (pair[0] & 0x0f) | pair.get(1).map_or(0xf0, |digit| digit << 4));
        Self::Msisdn([digits.len() as u8, 0x91].into_iter().chain(semi_octets).collect())
    }

    /// The type of table 4, and the address data.
    pub fn parts(&self) -> (u8, Vec<u8>) {
        match self {
            Self::Ip(IpAddr::V4(address)) => (0, address.octets().into()),
            Self::Ip(IpAddr::V6(address)) => (1, address.octets().into()),
            Self::Msisdn(field) => (2, field.clone()),
        }
    }

    fn decode(field: &[u8]) -> Option<Self> {
        let (first, data) =
            field.split_first().filter(|(first, data)| usize::from(*first & 0x1f) == data.len())?;
        match first >> 5 {
            0 => <[u8; 4]>::try_from(data).ok().map(|octets| Self::Ip(octets.into())),
            1 => <[u8; 16]>::try_from(data).ok().map(|octets| Self::Ip(octets.into())),
            2 if !data.is_empty() => Some(Self::Msisdn(data.to_vec())),
            _ => None,
        }
    }
}

/// Table 5. A reserved value is read as unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorCode {
    Unknown = 0,
    Protocol = 1,
    VersionZero = 2,
    ExternalAddressingNotSupported = 3,
}

/// Table 6. A reserved value is read as unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReleaseCode {
    Unknown = 0,
    Timeout = 1,
    Idle = 2,
    User = 3,
}

impl ReleaseCode {
    /// The USSD dialogue ends, but the conversation may go on in another.
    pub fn is_pause(self) -> bool {
        matches!(self, Self::Timeout | Self::Idle)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pdu {
    /// Data_Long with an address, and Data without.
    Data {
        more: bool,
        address: Option<Address>,
    },
    ReceiveReady,
    Error(ErrorCode),
    Release(ReleaseCode),
}

impl Pdu {
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Data { more, address } => {
                let more = if *more { MORE_TO_SEND } else { 0 };
                let Some((kind, data)) = address.as_ref().map(Address::parts) else { return vec![more] };
                [&[1 << 5 | more, kind << 5 | data.len() as u8], &data[..]].concat()
            }
            Self::ReceiveReady => vec![2 << 5],
            Self::Error(code) => vec![3 << 5 | *code as u8],
            Self::Release(code) => vec![4 << 5 | *code as u8],
        }
    }

    /// The error is the one to answer with (table 8).
    pub fn decode(octets: &[u8]) -> Result<Self, ErrorCode> {
        let (first, rest) = octets.split_first().ok_or(ErrorCode::Protocol)?;
        if first & VERSION != 0 {
            return Err(ErrorCode::VersionZero);
        }
        let (more, code) = (first & MORE_TO_SEND != 0, usize::from(first & 0x07));
        match (first >> 5, rest) {
            (0, []) => Ok(Self::Data { more, address: None }),
            (1, field) => {
                Ok(Self::Data { more, address: Some(Address::decode(field).ok_or(ErrorCode::Protocol)?) })
            }
            (2, []) => Ok(Self::ReceiveReady),
            (3, []) => {
                use ErrorCode::*;
                Ok(Self::Error(
                    *[Unknown, Protocol, VersionZero, ExternalAddressingNotSupported]
                        .get(code)
                        .unwrap_or(&Unknown),
                ))
            }
            (4, []) => {
                use ReleaseCode::*;
                Ok(Self::Release(*[Unknown, Timeout, Idle, User].get(code).unwrap_or(&Unknown)))
            }
            _ => Err(ErrorCode::Protocol),
        }
    }
}
