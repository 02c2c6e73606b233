//! USSD in deliver_sm and submit_sm, with the vendors' variations.

use rusmpp::pdus::{DeliverSm, SubmitSm};
use rusmpp::tlvs::{MessageDeliveryRequestTlvValue as Tlv, TlvValue};
use rusmpp::types::{AnyOctetString, COctetString, OctetString};
use rusmpp::values::{ItsSessionInfo, MessagePayload, Npi, ServiceType, Ton, UserMessageReference};

use crate::ussd::{Failure, FromApplication, Msisdn, Screen, ScreenKind, Text, gsm7};

/// ussd_service_op (SMPP 3.4, 5.3.2.44).
pub const DIAL: u8 = 1;
pub const ANSWER: u8 = 18;
pub const ACKNOWLEDGED: u8 = 19;
const PROMPT: u8 = 2;
const NOTIFY: u8 = 3;
const FINAL: [u8; 3] = [16, 17, 23];

const UCS2: u8 = 8;
const MAX_SHORT_MESSAGE: usize = 254;
const MAX_PAYLOAD: usize = 60_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alphabet {
    /// One septet in each octet.
    Gsm,
    Latin1,
}

/// What names a dialogue beside its MSISDN.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Session {
    number: u8,
    reference: u16,
    pub is_ours: bool,
}

impl Session {
    /// From 32 up, clear of the constants that applications send which keep no count.
    pub fn after(earlier: Option<Self>, count: u16) -> Self {
        let number =
            32 + (earlier.map_or(count, |earlier| u16::from(earlier.number.saturating_sub(31))) % 224) as u8;
        Self { number, reference: count | 0x8000, is_ours: true }
    }
}

pub struct Delivery<'a> {
    pub msisdn: Msisdn,
    pub code: &'a str,
    pub session: Session,
    pub sequence: u8,
    pub is_last: bool,
    pub op: u8,
    pub text: &'a str,
}

impl Delivery<'_> {
    /// `None` if the text is too long.
    pub fn encode(&self, alphabet: Alphabet) -> Option<DeliverSm> {
        let in_one_octet = match alphabet {
            Alphabet::Gsm => gsm7::to_septets(self.text).map(|septets| (0, septets)),
            Alphabet::Latin1 => self
                .text
                .chars()
                .map(|c| u8::try_from(c).ok())
                .collect::<Option<_>>()
                .map(|octets| (3, octets)),
        };
        let in_ucs2 = || (UCS2, self.text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<u8>>());
        let (coding, octets) =
            Some(in_one_octet.unwrap_or_else(in_ucs2)).filter(|(_, octets)| octets.len() <= MAX_PAYLOAD)?;
        let message = DeliverSm::builder()
            .service_type(ServiceType::new("USSD".parse().ok()?))
            .source_addr_ton(Ton::International)
            .source_addr_npi(Npi::Isdn)
            .source_addr(self.msisdn.digits().parse().ok()?)
            .destination_addr(self.code.parse().unwrap_or(COctetString::empty()))
            .data_coding(coding.into())
            .push_tlv(Tlv::UserMessageReference(UserMessageReference::new(self.session.reference)))
            .push_tlv(Tlv::UssdServiceOp(self.op.into()))
            .push_tlv(Tlv::ItsSessionInfo(ItsSessionInfo::new(
                self.session.number,
                self.sequence << 1 | u8::from(self.is_last),
            )));
        Some(if octets.len() <= MAX_SHORT_MESSAGE {
            message.short_message(OctetString::from_vec(octets).ok()?).build()
        } else {
            message
                .push_tlv(Tlv::MessagePayload(MessagePayload::new(AnyOctetString::from_vec(octets))))
                .build()
        })
    }
}

pub struct Submission {
    pub msisdn: Option<Msisdn>,
    pub source: String,
    op: Option<u8>,
    number: Option<u8>,
    reference: Option<u16>,
    is_last: bool,
    /// `None` if it is not text.
    text: Option<String>,
}

fn decode(coding: u8, octets: &[u8], alphabet: Alphabet) -> Option<String> {
    let latin1 = || octets.iter().map(|octet| char::from(*octet)).collect();
    match (coding, alphabet) {
        // Some applications give the cell broadcast values of MAP, 0F and 48.
        (0 | 0x0f | 0xf0..=0xf3, Alphabet::Gsm) if octets.is_ascii() => Some(gsm7::from_septets(octets)),
        (0 | 1 | 3 | 0x0f | 0xf0..=0xf3, _) => Some(latin1()),
        (UCS2 | 0x48, _) => {
            encoding_rs::UTF_16BE.decode_without_bom_handling_and_without_replacement(octets).map(Into::into)
        }
        _ => None,
    }
}

impl Submission {
    pub fn read(submit: &SubmitSm, alphabet: Alphabet) -> Self {
        let msisdn = Msisdn::from_digits(submit.destination_addr.as_str().trim_start_matches('+'));
        let source = submit.source_addr.as_str().to_owned();
        let mut read =
            Self { msisdn, source, op: None, number: None, reference: None, is_last: false, text: None };
        let mut octets: &[u8] = submit.short_message().as_ref();
        for value in submit.tlvs().iter().filter_map(|tlv| tlv.value()) {
            match value {
                TlvValue::UssdServiceOp(op) => read.op = Some((*op).into()),
                TlvValue::ItsSessionInfo(info) => {
                    (read.number, read.is_last) = (Some(info.session_number), info.sequence_number & 1 != 0)
                }
                TlvValue::UserMessageReference(reference) => read.reference = Some(reference.value),
                TlvValue::MessagePayload(payload) => octets = payload.value.as_ref(),
                _ => {}
            }
        }
        Self { text: decode(submit.data_coding.into(), octets, alphabet), ..read }
    }

    pub fn names(&self, session: Session) -> bool {
        self.number
            .filter(|number| *number != 0)
            .map_or(self.reference.filter(|reference| *reference != 0) == Some(session.reference), |number| {
                number == session.number
            })
    }

    pub fn has_session(&self) -> bool {
        self.own_session().is_some()
    }

    /// The one that the application chose, to be echoed in a dialogue that it begins.
    pub fn own_session(&self) -> Option<Session> {
        let session = Session {
            number: self.number.unwrap_or(0),
            reference: self.reference.unwrap_or(0),
            is_ours: false,
        };
        (session.number != 0 || session.reference != 0).then_some(session)
    }

    pub fn turn(&self, release_op: u8) -> FromApplication {
        let Some(text) = self.text.as_deref().map(|text| Text::new(text, None)) else {
            return FromApplication::Failed {
                failure: Failure::UnknownAlphabet,
                reason: "the submit_sm is not text in a known data_coding".to_owned(),
            };
        };
        let show = |kind, text| FromApplication::Show(Screen { kind, text, alerting_pattern: None });
        match self.op {
            Some(op) if op == release_op && text.string.is_empty() => FromApplication::Released,
            Some(op) if op == release_op || FINAL.contains(&op) => FromApplication::Final(text),
            Some(PROMPT | NOTIFY) | None if self.is_last => FromApplication::Final(text),
            Some(PROMPT) => show(ScreenKind::Request, text),
            None if self.number.is_some() => show(ScreenKind::Request, text),
            Some(NOTIFY) => show(ScreenKind::Notify, text),
            Some(op) => FromApplication::failed(format!("unknown ussd_service_op {op}")),
            None => FromApplication::failed("the submit_sm has neither ussd_service_op nor its_session_info"),
        }
    }

    /// The first screen of a push, and whether it is also the last.
    pub fn opening(&self) -> Option<(Screen, bool)> {
        let kind = match (self.op?, self.is_last) {
            (PROMPT, false) => ScreenKind::Request,
            (PROMPT | NOTIFY, _) => ScreenKind::Notify,
            _ => return None,
        };
        let text = self.text.as_deref().filter(|text| !text.is_empty())?;
        Some((Screen { kind, text: Text::new(text, None), alerting_pattern: None }, self.is_last))
    }
}
