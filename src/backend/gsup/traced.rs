//! Writes the GSUP messages that stand for a dialogue's turns in a trace.

use std::sync::Arc;

use crate::backend::map::leg::DIAL_INVOKE_ID;
use crate::backend::traced::{Message, Turn, Writer};
use crate::gsup::wire::{self, SessionState};
use crate::ss7::map::{Component, Operation, Reply, UssdArg, error};
use crate::ussd::{Failure, dcs};

/// The invoke ID of every screen. The HLR's own is not kept.
const SCREEN_INVOKE_ID: i8 = DIAL_INVOKE_ID + 1;

pub fn writer(session_id: u32) -> Writer {
    Arc::new(move |message| write(session_id, message).unwrap_or_default())
}

fn write(session_id: u32, message: &Message) -> Option<Vec<u8>> {
    let imsi = message.label.imsi?;
    let coded = |text: &str| dcs::encode(text, None);
    let argument = |text: &str| UssdArg::new(coded(text));
    let screen = |operation| Component::Invoke { id: SCREEN_INVOKE_ID, operation };
    let answer = |text: &str| Component::Result { id: SCREEN_INVOKE_ID, reply: Reply::Request(coded(text)) };
    let (state, component) = match message.turns.first()? {
        Turn::Dial(text) => (
            SessionState::Begin,
            Component::Invoke { id: DIAL_INVOKE_ID, operation: Operation::ProcessRequest(argument(text)) },
        ),
        Turn::Answer(text) => (SessionState::Continue, answer(text)),
        Turn::Acknowledged => (SessionState::Continue, answer("")),
        Turn::Prompt(text) => (SessionState::Continue, screen(Operation::Request(argument(text)))),
        Turn::Notify(text) => (SessionState::Continue, screen(Operation::Notify(argument(text)))),
        Turn::Final(text) => (
            SessionState::End,
            Component::Result { id: DIAL_INVOKE_ID, reply: Reply::ProcessRequest(coded(text)) },
        ),
        Turn::Declined(code) => (
            SessionState::End,
            Component::Error {
                id: DIAL_INVOKE_ID,
                code: error::from_failure(Failure::from_error_code(*code)),
            },
        ),
        Turn::End(_) | Turn::Release => {
            return Some(wire::encode_request(imsi, session_id, SessionState::End, None));
        }
        Turn::Failed(_) | Turn::NoReply | Turn::Unavailable | Turn::Unaddressable | Turn::InputTooLong => {
            return None;
        }
    };
    let octets = Some(component.to_tcap().encode()).filter(|octets| octets.len() <= u8::MAX.into())?;
    Some(match state {
        SessionState::End => wire::encode_result(imsi, session_id, &octets),
        SessionState::Begin | SessionState::Continue => {
            wire::encode_request(imsi, session_id, state, Some(&octets))
        }
    })
}
