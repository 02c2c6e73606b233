//! The fuzz target for what an ESME sends.

use std::time::{Duration, Instant};

use bytes::BytesMut;
use rusmpp::decode::DecodeWithLength;
use rusmpp::{Command, Pdu};

use super::account::Account;
use super::coding::Alphabet;
use super::router::{Closing, Routed, Router};
use super::session::{DialogueKey, SessionInfoMode};
use super::submit::{Submission, SubmitCommand};

/// Decodes the PDUs of one ESME, and routes them under two different accounts. Each PDU is given without its
/// command_length.
pub fn smpp(pdus: &[&[u8]]) {
    for pdu in pdus {
        if let Ok((command, _)) = <Command as DecodeWithLength>::decode(&mut BytesMut::from(*pdu), pdu.len())
            && let Some(Pdu::BindTransceiver(bind)) = command.pdu()
        {
            let _ = (bind.system_id.as_str(), bind.password.as_str());
        }
    }
    submit_all(pdus, &Account::example());
    submit_all(
        pdus,
        &Account { alphabet: Alphabet::Utf8, session_info: SessionInfoMode::Constant, ..Account::example() },
    );
}

/// Gives the PDUs to a new router, one second apart. A push opens a dialogue, and a refused PDU releases that
/// dialogue.
fn submit_all(pdus: &[&[u8]], account: &Account) {
    let mut router = Router::new();
    let mut now = Instant::now();
    let mut dialogue = None;
    for pdu in pdus {
        now += Duration::from_secs(1);
        router.handle_timeout(now);
        let Some(submission) = read(pdu, account) else { continue };
        let key = DialogueKey { backend: "bank".into(), msisdn: submission.destination.msisdn };
        match router.handle_submission(now, &key, account, submission) {
            Ok(Routed::Accepted) => {}
            Ok(Routed::Push(message)) => {
                let _ = message.push_opening();
                dialogue = Some(router.open(now, &key, message.envelope.session.to_esme_session()));
            }
            Err(_) => {
                if let Some((session, _)) = dialogue.take() {
                    router.close(now, &key, session, Closing::ReleasedOwingReply);
                }
            }
        }
    }
}

/// Decodes a submit_sm or data_sm. Returns `None` for any other PDU, and for a PDU that names no subscriber.
fn read(pdu: &[u8], account: &Account) -> Option<Submission> {
    let command = SubmitCommand::from_command_id(u32::from_be_bytes(*pdu.first_chunk()?))?;
    Submission::read(command, pdu.get(12..)?, account)
}
