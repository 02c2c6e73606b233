use bytes::BytesMut;
use rusmpp::decode::DecodeWithLength;
use rusmpp::{Command, Pdu};

use super::pdu::{Alphabet, Submission};

/// A PDU without its length.
pub fn smpp(data: &[u8]) {
    let Ok((command, _)) = <Command as DecodeWithLength>::decode(&mut BytesMut::from(data), data.len())
    else {
        return;
    };
    match command.pdu() {
        Some(Pdu::SubmitSm(submit)) => {
            for alphabet in [Alphabet::Gsm, Alphabet::Latin1] {
                let submission = Submission::read(submit, alphabet);
                let _ = (submission.turn(33), submission.opening(), submission.own_session());
            }
        }
        Some(Pdu::BindTransceiver(bind)) => _ = (bind.system_id.as_str(), bind.password.as_str()),
        _ => {}
    }
}
