//! Writes the PDUs that stand for a dialogue's turns in a trace.
//!
//! An ESME's message becomes one submit_sm with the whole text, however it was split and whichever of the
//! vendors' forms it had. Binds are never traced, so neither is a password.

use std::sync::Arc;

use rusmpp::encode::{Encode, Length};

use super::account::Account;
use super::deliver::{Delivery, PSSR_INDICATION, USSN_CONFIRM, USSR_CONFIRM};
use super::message::{USSN_REQUEST, USSR_REQUEST};
use super::session::SessionId;
use crate::backend::traced::{Message, Turn, Writer};
use crate::net::tap::PacketDirection;
use crate::ussd::typed::masked_dial_string;

/// The ussd_service_op of a final text (SMPP 3.4 5.3.2.44).
const PSSR_RESPONSE: u8 = 17;
const SUBMIT_SM: u32 = 4;
const DELIVER_SM: u32 = 5;
/// The length of the service_type that ussid sends, with its NUL. The two addresses follow it.
const SERVICE_TYPE_LEN: usize = 5;

/// Makes the writer for one dialogue. `storable_code` is the service code in a form that has no input.
pub fn writer(
    account: Arc<Account>,
    session: SessionId,
    code: String,
    storable_code: Option<String>,
) -> Writer {
    // In a push, the code is whatever the ESME wrote as its source_addr.
    let masked_code = storable_code.unwrap_or_else(|| masked_dial_string(&code, &[""; 0]));
    Arc::new(move |message| {
        write(&account, session, if message.is_masked { &masked_code } else { &code }, message)
            .unwrap_or_default()
    })
}

fn write(account: &Account, session: SessionId, code: &str, message: &Message) -> Option<Vec<u8>> {
    let (op, text) = match message.turns.first()? {
        Turn::Dial(text) => (PSSR_INDICATION, &**text),
        Turn::Answer(text) => (USSR_CONFIRM, &**text),
        Turn::Acknowledged => (USSN_CONFIRM, ""),
        Turn::End(_) | Turn::Release => (account.release_op, ""),
        Turn::Prompt(text) => (USSR_REQUEST, &**text),
        Turn::Notify(text) => (USSN_REQUEST, &**text),
        Turn::Final(text) => (PSSR_RESPONSE, &**text),
        Turn::Failed(_)
        | Turn::Declined(_)
        | Turn::NoReply
        | Turn::Unavailable
        | Turn::Unaddressable
        | Turn::InputTooLong => return None,
    };
    let msisdn = message.label.to_subscriber().msisdn?;
    let sequence = (message.sent_before % 128) as u8;
    let pdu = Delivery { msisdn, code, session, sequence, op, text }.encode(account)?;
    let mut body = vec![0; pdu.length()];
    pdu.encode(&mut body);
    let command = match message.direction() {
        PacketDirection::Sent => DELIVER_SM,
        // A submit_sm has the fields of a deliver_sm, so only the addresses change places. Each is a TON, an NPI
        // and a C-Octet String.
        PacketDirection::Received => {
            let source_len = 3 + msisdn.digits().len();
            let destination_len = 3 + memchr::memchr(0, body.get(SERVICE_TYPE_LEN + source_len + 2..)?)?;
            body[SERVICE_TYPE_LEN..][..source_len + destination_len].rotate_left(source_len);
            SUBMIT_SM
        }
    };
    let header = [16 + body.len() as u32, command, 0, message.sent_before.saturating_add(1)];
    Some([header.map(u32::to_be_bytes).concat(), body].concat())
}
