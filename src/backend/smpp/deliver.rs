//! Builds the deliver_sm that carries a subscriber's turn to the ESME (SMPP 3.4 4.6.1).

use rusmpp::pdus::DeliverSm;
use rusmpp::tlvs::MessageDeliveryRequestTlvValue as Tlv;
use rusmpp::types::{AnyOctetString, COctetString, OctetString};
use rusmpp::values::{EsmClass, ItsSessionInfo, MessagePayload, Npi, ServiceType, Ton, UserMessageReference};

use super::account::Account;
use super::session::SessionId;
use crate::ussd::Msisdn;

/// The ussd_service_op of the dial string (SMPP 3.4 5.3.2.44).
pub const PSSR_INDICATION: u8 = 1;
/// The ussd_service_op of the subscriber's answer to a prompt.
pub const USSR_CONFIRM: u8 = 18;
/// The ussd_service_op of the handset's acknowledgement of a notification.
pub const USSN_CONFIRM: u8 = 19;

/// How many octets fit in short_message. A longer text goes in the message_payload TLV.
const MAX_SHORT_MESSAGE: usize = 254;
/// How many octets ussid puts in message_payload at most.
const MAX_PAYLOAD: usize = 60_000;

/// The values that differ from one deliver_sm to the next.
pub struct Delivery<'a> {
    /// The subscriber's number, which becomes source_addr.
    pub msisdn: Msisdn,
    /// The service code, which becomes destination_addr. A code that does not fit there is left out.
    pub code: &'a str,
    pub session: SessionId,
    /// The sequence number within its_session_info. It is unrelated to the PDU's sequence_number.
    pub sequence: u8,
    /// The ussd_service_op.
    pub op: u8,
    pub text: &'a str,
}

impl Delivery<'_> {
    /// Builds the deliver_sm. Returns `None` if the text is too long.
    pub fn encode(&self, account: &Account) -> Option<DeliverSm> {
        let (data_coding, octets) = account.alphabet.encode(self.text);
        if octets.len() > MAX_PAYLOAD {
            return None;
        }
        let info =
            self.session.its_session_info(account.session_info, self.sequence, self.op == account.release_op);
        let message = DeliverSm::builder()
            .service_type(ServiceType::new("USSD".parse().ok()?))
            .source_addr_ton(Ton::International)
            .source_addr_npi(Npi::Isdn)
            .source_addr(self.msisdn.digits().parse().ok()?)
            .destination_addr(self.code.parse().unwrap_or(COctetString::empty()))
            // esm_class must be set explicitly. rusmpp defaults to 0x08, a delivery acknowledgement, because
            // its `Ansi41Specific` has no variant for zero. ESMEs would take such a PDU for a delivery
            // receipt.
            .esm_class(EsmClass::from(0))
            .data_coding(data_coding.into())
            .push_tlv(Tlv::UserMessageReference(UserMessageReference::new(self.session.reference)))
            .push_tlv(Tlv::UssdServiceOp(self.op.into()))
            .push_tlv(Tlv::ItsSessionInfo(ItsSessionInfo::new(info[0], info[1])));
        let message = if octets.len() <= MAX_SHORT_MESSAGE {
            message.short_message(OctetString::from_vec(octets).ok()?)
        } else {
            message.push_tlv(Tlv::MessagePayload(MessagePayload::new(AnyOctetString::from_vec(octets))))
        };
        Some(message.build())
    }
}

#[cfg(test)]
mod tests {
    use rusmpp::encode::{Encode, Length};

    use super::*;

    #[test]
    fn every_field_of_a_deliver_sm_has_the_value_of_an_ordinary_message() {
        let delivery = Delivery {
            msisdn: "+15550100001".parse().unwrap(),
            code: "*135#",
            session: SessionId::next_after(None, 1),
            sequence: 3,
            op: USSR_CONFIRM,
            text: "1",
        };
        let message = delivery.encode(&Account::example()).unwrap();
        let mut body = vec![0; message.length()];
        message.encode(&mut body);
        // The expected octets follow the order of the fields in SMPP 3.4 4.6.1.
        let expected: [&[u8]; 10] = [
            b"USSD\0",
            b"\x01\x0115550100001\0",
            b"\0\0*135#\0",
            // esm_class, protocol_id, priority_flag, schedule_delivery_time and validity_period.
            &[0; 5],
            // registered_delivery, replace_if_present_flag, data_coding and sm_default_msg_id.
            &[0; 4],
            &[1],
            b"1",
            &[0x02, 0x04, 0, 2, 0x80, 1],
            &[0x05, 0x01, 0, 1, 18],
            &[0x13, 0x83, 0, 2, 33, 3 << 1],
        ];
        assert_eq!(body, expected.concat());
    }
}
