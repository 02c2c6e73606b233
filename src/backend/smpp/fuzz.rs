use std::time::{Duration, Instant};

use bytes::BytesMut;
use rusmpp::decode::DecodeWithLength;
use rusmpp::{Command, Pdu};

use super::account::Account;
use super::coding::Alphabet;
use super::router::{Closing, Routed, Router};
use super::session::SessionInfo;
use super::submit::{Operation, Submission};

/// The PDUs of one application, each without its length. They come a second apart.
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
        &Account { alphabet: Alphabet::Utf8, session_info: SessionInfo::Constant, ..Account::example() },
    );
}

/// A push opens a dialogue, and a refusal releases it.
fn submit_all(pdus: &[&[u8]], account: &Account) {
    let mut router = Router::new();
    let mut now = Instant::now();
    let mut dialogue = None;
    for pdu in pdus {
        now += Duration::from_secs(1);
        router.handle_timeout(now);
        let Some(submission) = read(pdu, account) else { continue };
        let key = ("bank".into(), submission.destination.msisdn);
        match router.handle_submission(now, &key, account, submission) {
            Ok(Routed::Accepted) => {}
            Ok(Routed::Push(message)) => {
                let _ = message.opening();
                dialogue = Some(router.open(now, &key, message.envelope.session.own_session()));
            }
            Err(_) => {
                if let Some((session, _)) = dialogue.take() {
                    router.close(now, &key, session, Closing::ReleasedOwingReply);
                }
            }
        }
    }
}

fn read(pdu: &[u8], account: &Account) -> Option<Submission> {
    let operation = Operation::from_command_id(u32::from_be_bytes(*pdu.first_chunk()?))?;
    Submission::read(operation, pdu.get(12..)?, account)
}
