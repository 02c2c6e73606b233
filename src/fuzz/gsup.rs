//! Fuzzes both of ussid's roles towards osmo-hlr: the `gsup` back end, and the external USSD entity.

use super::server::{CS_SETTINGS, Server};
use crate::bridge::Record;
use crate::gsup::ctrl::read_reply;
use crate::gsup::wire::{self, Frame, MAX_COMPONENT_LEN};

/// The variable that a reply from the control interface is taken to answer.
pub const VARIABLE: &str = "subscriber.by-imsi-001010123456789.msisdn";

/// Decodes `data` as the stream of IPA frames from the HLR, once for each role.
pub fn gsup(data: &[u8]) {
    crate::backend::gsup::fuzz::gsup(data);
    run_euse(data);
}

/// Gives the frames to a server with `[cs.euse]`, and returns its records.
///
/// A reply from the control interface gives the number for the next message. A ping advances the clock by 20 s, and
/// an identity request stands for a connection that has failed. After any other frame, the send queue is full for
/// the next message.
pub fn run_euse(data: &[u8]) -> Vec<Record> {
    let mut server = Server::with(&CS_SETTINGS[0]);
    let mut unread = data.to_vec();
    let mut number = None;
    let mut is_queue_full = false;
    for frame in std::iter::from_fn(|| wire::take_frame(&mut unread)).take(super::MAX_MESSAGES) {
        let is_other = matches!(frame, Frame::Other);
        match frame {
            Frame::Gsup(message) => server.bridge.networks.cs.handle_gsup(server.now, message, number.take()),
            Frame::Ctrl(reply) => number = read_reply(&reply, VARIABLE).and_then(Result::ok).flatten(),
            Frame::Ping => server.wait(20),
            Frame::IdentityRequest => server.bridge.networks.cs.handle_gsup_disconnected(),
            Frame::Other => {}
        }
        server.settle();
        while let Some((session, mut sent)) = server.bridge.networks.cs.poll_gsup() {
            let Some(Frame::Gsup(message)) = wire::take_frame(&mut sent) else {
                panic!("a frame that the server sent must parse as GSUP")
            };
            assert!(message.component.is_some_and(|component| component.len() <= MAX_COMPONENT_LEN));
            if is_queue_full {
                server.bridge.networks.cs.handle_gsup_unsent(session);
                server.settle();
            }
        }
        is_queue_full = is_other;
    }
    server.finish()
}
