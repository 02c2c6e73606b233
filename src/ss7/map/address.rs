//! Reads and writes numbers and IMSIs as MAP's AddressString and TBCD-STRING (TS 29.002 17.7.8).

use sccp::bcd::{decode_tbcd, encode_tbcd};

use crate::ussd::{Imsi, Msisdn, Nature, Number};

// An address begins with a type octet, which gives its nature and its numbering plan. These three are E.164.
const UNKNOWN: u8 = 0x81;
const INTERNATIONAL: u8 = 0x91;
const NATIONAL: u8 = 0xa1;
/// The type octet of an international number in the E.212 plan, which is an IMSI.
const E212: u8 = 0x96;

/// A number or an IMSI that names a subscriber or a node, as the references in MAP-OPEN do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reference {
    Number(Number),
    Imsi(Imsi),
    /// An IMSI with no type octet, as in MAP's own IMSI type and in Ericsson's older MAP-OPEN.
    BareImsi(Imsi),
}

impl From<Msisdn> for Reference {
    fn from(msisdn: Msisdn) -> Self {
        Self::Number(msisdn.into())
    }
}

impl Reference {
    pub fn encode(self) -> Vec<u8> {
        let (kind, digits): (&[u8], _) = match &self {
            Self::Number(number) => match number.nature {
                Nature::Unknown => (&[UNKNOWN], number.digits()),
                Nature::International => (&[INTERNATIONAL], number.digits()),
                Nature::National => (&[NATIONAL], number.digits()),
            },
            Self::Imsi(imsi) => (&[E212], imsi.digits()),
            Self::BareImsi(imsi) => (&[], imsi.digits()),
        };
        [kind, &encode_tbcd(digits).unwrap_or_default()].concat()
    }

    /// Reads an AddressString. Returns `None` for a nature or plan that we cannot use, such as a number
    /// within an area or a private network.
    pub fn decode(octets: &[u8]) -> Option<Self> {
        let (kind, digits) = octets.split_first()?;
        let digits = decode_tbcd(digits);
        // Setting the lowest bit turns the unknown numbering plan (0) into E.164 (1).
        let nature = match kind | 1 {
            UNKNOWN => Nature::Unknown,
            INTERNATIONAL => Nature::International,
            NATIONAL => Nature::National,
            _ if kind & 0x8f == E212 & 0x8f => return Imsi::from_digits(&digits).map(Self::Imsi),
            _ => return None,
        };
        Number::new(&digits, nature).map(Self::Number)
    }

    /// Reads an IMSI that has no type octet.
    pub fn decode_bare(octets: &[u8]) -> Option<Self> {
        Imsi::from_digits(&decode_tbcd(octets)).map(Self::BareImsi)
    }

    pub fn imsi(self) -> Option<Imsi> {
        if let Self::Imsi(imsi) | Self::BareImsi(imsi) = self { Some(imsi) } else { None }
    }

    pub fn number(self) -> Option<Number> {
        if let Self::Number(number) = self { Some(number) } else { None }
    }
}
