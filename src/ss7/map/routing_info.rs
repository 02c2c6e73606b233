//! The argument and result of sendRoutingInfoForSM (TS 29.002 17.7.6), by which a gateway learns an IMSI.

use sccp::bcd::decode_tbcd;

use super::Reference;
use crate::ss7::ber;
use crate::ussd::{Imsi, Msisdn, Number};

// The tags of the argument's members.
const MSISDN: u8 = 0x80;
const PRIORITY: u8 = 0x81;
const SERVICE_CENTRE: u8 = 0x82;
const DELIVERY_NOT_INTENDED: u8 = 0x8a;
/// The value of sm-deliveryNotIntended that asks for the IMSI alone.
const ONLY_IMSI_REQUESTED: u8 = 0;

// The tags of locationInfoWithLMSI in the result, and of networkNode-Number within it.
const LOCATION: u8 = 0xa0;
const NODE_NUMBER: u8 = 0x81;

/// RoutingInfoForSM-Arg: the question that a gateway puts to the HLR.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoutingQuery {
    /// The subscriber's number, or `None` if it cannot be read.
    pub msisdn: Option<Number>,
    /// The number of the node that asks, or `None` if it cannot be read or is not international.
    pub service_centre: Option<Msisdn>,
    /// Whether the query says that no short message will follow. An SMS router then gives the real IMSI
    /// instead of inventing one (TS 29.002 12.1.3). Only version 3 of the context has this member.
    pub wants_only_imsi: bool,
}

/// RoutingInfoForSM-Res: the HLR's answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoutingInfo {
    pub imsi: Imsi,
    /// The number of the node that serves the subscriber.
    pub node: Option<Msisdn>,
}

/// Encodes an optional member that holds a number. An absent number gives no octets.
fn encode_number(tag: u8, number: Option<impl Into<Number>>) -> Vec<u8> {
    number.map(|number| ber::element(tag, &Reference::Number(number.into()).encode())).unwrap_or_default()
}

/// Reads an AddressString that must be an international number.
fn decode_number(octets: &[u8]) -> Option<Msisdn> {
    Reference::decode(octets)?.number()?.international()
}

impl RoutingQuery {
    /// Encodes the argument. It sets sm-RP-PRI, so that the HLR answers even while short messages are
    /// waiting for the subscriber.
    pub fn encode(&self) -> Vec<u8> {
        let members = [
            encode_number(MSISDN, self.msisdn),
            ber::element(PRIORITY, &[0xff]),
            encode_number(SERVICE_CENTRE, self.service_centre),
            if self.wants_only_imsi {
                ber::element(DELIVERY_NOT_INTENDED, &[ONLY_IMSI_REQUESTED])
            } else {
                Vec::new()
            },
        ];
        ber::element(ber::SEQUENCE, &members.concat())
    }

    pub fn decode(parameter: &[u8]) -> Option<Self> {
        let members = ber::sequence(parameter)?;
        Some(Self {
            msisdn: Reference::decode(ber::find(&members, MSISDN)?).and_then(Reference::number),
            service_centre: ber::find(&members, SERVICE_CENTRE).and_then(decode_number),
            wants_only_imsi: ber::find(&members, DELIVERY_NOT_INTENDED) == Some(&[ONLY_IMSI_REQUESTED]),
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
