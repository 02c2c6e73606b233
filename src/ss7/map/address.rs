//! AddressString and TBCD-STRING (TS 29.002 17.7.8).

use sccp::bcd::{decode_tbcd, encode_tbcd};

use crate::ussd::{Imsi, Msisdn};

/// International number, in the E.164 and the E.212 plan.
const E164: u8 = 0x91;
const E212: u8 = 0x96;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reference {
    Number(Msisdn),
    Imsi(Imsi),
    /// Ericsson's form, with no type octet.
    BareImsi(Imsi),
}

impl Reference {
    pub fn encode(self) -> Vec<u8> {
        let (kind, digits): (&[u8], _) = match &self {
            Self::Number(number) => (&[E164], number.digits()),
            Self::Imsi(imsi) => (&[E212], imsi.digits()),
            Self::BareImsi(imsi) => (&[], imsi.digits()),
        };
        [kind, &encode_tbcd(digits).unwrap_or_default()].concat()
    }

    /// `None` for a national number, which names nobody for certain.
    pub fn decode(octets: &[u8]) -> Option<Self> {
        match octets {
            [E164, digits @ ..] => Msisdn::from_digits(&decode_tbcd(digits)).map(Self::Number),
            [kind, digits @ ..] if kind & 0x8f == E212 & 0x8f => {
                Imsi::from_digits(&decode_tbcd(digits)).map(Self::Imsi)
            }
            _ => None,
        }
    }

    pub fn decode_bare(octets: &[u8]) -> Option<Self> {
        Imsi::from_digits(&decode_tbcd(octets)).map(Self::BareImsi)
    }

    pub fn imsi(self) -> Option<Imsi> {
        if let Self::Imsi(imsi) | Self::BareImsi(imsi) = self { Some(imsi) } else { None }
    }

    pub fn number(self) -> Option<Msisdn> {
        if let Self::Number(number) = self { Some(number) } else { None }
    }
}
