//! The argument and result of sendRoutingInfoForSM (TS 29.002 17.7.6), by which a gateway learns an IMSI.

use sccp::bcd::decode_tbcd;

use super::{Reference, ber};
use crate::ussd::{Imsi, Msisdn};

const MSISDN: u8 = 0x80;
const PRIORITY: u8 = 0x81;
const SERVICE_CENTRE: u8 = 0x82;
const LOCATION: u8 = 0xa0;
const NODE_NUMBER: u8 = 0x81;

/// Numbers that are not international are read as `None`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoutingQuery {
    pub msisdn: Option<Msisdn>,
    pub service_centre: Option<Msisdn>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoutingInfo {
    pub imsi: Imsi,
    pub node: Option<Msisdn>,
}

fn encode_number(tag: u8, number: Option<Msisdn>) -> Vec<u8> {
    number.map(|number| ber::element(tag, &Reference::Number(number).encode())).unwrap_or_default()
}

fn decode_number(octets: &[u8]) -> Option<Msisdn> {
    Reference::decode(octets)?.number()
}

impl RoutingQuery {
    /// With priority, so that the HLR answers even while it has messages waiting for the subscriber.
    pub fn encode(&self) -> Vec<u8> {
        let members = [
            encode_number(MSISDN, self.msisdn),
            ber::element(PRIORITY, &[0xff]),
            encode_number(SERVICE_CENTRE, self.service_centre),
        ];
        ber::element(ber::SEQUENCE, &members.concat())
    }

    pub fn decode(parameter: &[u8]) -> Option<Self> {
        let members = ber::sequence(parameter)?;
        Some(Self {
            msisdn: decode_number(ber::find(&members, MSISDN)?),
            service_centre: ber::find(&members, SERVICE_CENTRE).and_then(decode_number),
        })
    }
}

impl RoutingInfo {
    pub fn encode(&self) -> Vec<u8> {
        let imsi = ber::element(ber::OCTET_STRING, &Reference::BareImsi(self.imsi).encode());
        ber::element(
            ber::SEQUENCE,
            &[imsi, ber::element(LOCATION, &encode_number(NODE_NUMBER, self.node))].concat(),
        )
    }

    pub fn decode(parameter: &[u8]) -> Option<Self> {
        let members = ber::sequence(parameter)?;
        let location = ber::find(&members, LOCATION).and_then(ber::elements).unwrap_or_default();
        Some(Self {
            imsi: Imsi::from_digits(&decode_tbcd(ber::find(&members, ber::OCTET_STRING)?))?,
            node: ber::find(&location, NODE_NUMBER).and_then(decode_number),
        })
    }
}
