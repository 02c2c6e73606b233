//! The five UDCP PDUs and their header fields (7.9 and 7.10).
//!
//! The top three bits of a PDU's first octet give its type. The rest of that octet holds the version flag,
//! and either the More To Send flag or an error or release code.

use std::net::IpAddr;

use crate::ussd::Msisdn;

/// The version bit of a PDU's first octet. It must be clear, because only version 0 exists (7.10.3).
const VERSION_FLAG: u8 = 0x08;
/// The More To Send (MTS) bit of a Data or Data_Long PDU's first octet (7.10.1).
const MORE_TO_SEND: u8 = 0x04;

/// The address of an external node, such as a WAP gateway (7.10.2). It is the destination in a PDU from the
/// mobile, and the source in a PDU to the mobile.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Ip(IpAddr),
    /// An MSISDN, as a GSM 03.40 address field. A received field is only ever echoed, so it is not decoded.
    Msisdn(Vec<u8>),
}

impl Address {
    /// Encodes an MSISDN as a GSM 03.40 address field: the number of digits, the type "international E.164",
    /// and the digits in semi-octets.
    pub fn from_msisdn(number: Msisdn) -> Self {
        let digits = number.digits().as_bytes();
        let semi_octets =
            digits.chunks(2).map(|pair| (pair[0] & 0x0f) | pair.get(1).map_or(0xf0, |digit| digit << 4));
        Self::Msisdn([digits.len() as u8, 0x91].into_iter().chain(semi_octets).collect())
    }

    /// Returns the address type from table 4, and the octets of the address.
    pub fn type_and_octets(&self) -> (u8, Vec<u8>) {
        match self {
            Self::Ip(IpAddr::V4(address)) => (0, address.octets().into()),
            Self::Ip(IpAddr::V6(address)) => (1, address.octets().into()),
            Self::Msisdn(field) => (2, field.clone()),
        }
    }

    /// Decodes an Address field, whose first octet holds the address type and length. Returns `None` if the
    /// type is reserved or the length is wrong.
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

/// The code in an Error PDU (table 5). A reserved value is decoded as `Unknown`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorCode {
    /// UNKNOWN: an error that has no code of its own.
    Unknown = 0,
    /// PROTOERR: the received PDU could not be interpreted.
    Protocol = 1,
    /// UDCPVERSIONZERO: the received PDU has another version, and only version 0 is supported.
    VersionZero = 2,
    /// EXTADDRNOTSUPP: a Data_Long PDU was received, but addressing an external node is not supported.
    ExternalAddressingNotSupported = 3,
}

/// The reason in a Release Dialogue PDU (table 6). A reserved value is decoded as `Unknown`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReleaseCode {
    /// UNKNOWN: no particular reason is given.
    Unknown = 0,
    /// UTIMEOUT: the dialogue is released before a USSD timer in the network can expire.
    Timeout = 1,
    /// UIDLE: neither side has had data to send for too long.
    Idle = 2,
    /// USER: the UDCP user asked for the release.
    User = 3,
}

impl ReleaseCode {
    /// Returns true if the release ends only this USSD dialogue, so that the exchange of datagrams may
    /// continue in a new dialogue.
    pub fn is_resumable(self) -> bool {
        matches!(self, Self::Timeout | Self::Idle)
    }
}

/// A UDCP PDU, which is the content of the UDCP information element. User data travels outside the PDU.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pdu {
    /// A Data_Long PDU if there is an address, and otherwise a Data PDU.
    Data {
        /// The MTS flag: the sender has more data, and asks for the turn back at once.
        more: bool,
        address: Option<Address>,
    },
    /// Receive Ready (RR), which passes the turn to the other side without sending data.
    ReceiveReady,
    Error(ErrorCode),
    /// Release Dialogue (RD), which announces or confirms the end of the USSD dialogue.
    Release(ReleaseCode),
}

impl Pdu {
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Data { more, address } => {
                let more = if *more { MORE_TO_SEND } else { 0 };
                let Some((kind, data)) = address.as_ref().map(Address::type_and_octets) else {
                    return vec![more];
                };
                [&[1 << 5 | more, kind << 5 | data.len() as u8], &data[..]].concat()
            }
            Self::ReceiveReady => vec![2 << 5],
            Self::Error(code) => vec![3 << 5 | *code as u8],
            Self::Release(code) => vec![4 << 5 | *code as u8],
        }
    }

    /// Decodes a PDU. On failure, returns the code for the Error PDU that must be sent in reply (table 8).
    pub fn decode(octets: &[u8]) -> Result<Self, ErrorCode> {
        let (first, rest) = octets.split_first().ok_or(ErrorCode::Protocol)?;
        if first & VERSION_FLAG != 0 {
            return Err(ErrorCode::VersionZero);
        }
        let more = first & MORE_TO_SEND != 0;
        let code = usize::from(first & 0x07);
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
