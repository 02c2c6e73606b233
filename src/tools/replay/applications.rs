//! Plays the HTTP, SMPP and GSUP applications from a trace that has their legs.

use std::sync::Arc;

use rusmpp::decode::DecodeWithLength;
use rusmpp::{Command, Pdu};
use tokio::sync::mpsc;

use super::script::Script;
use crate::backend::TaskLinks;
use crate::backend::traced::{Message, Protocol, StandIn, Turn};
use crate::config::Config;

pub struct Applications {
    stand_in: StandIn,
    /// What the fresh server sends to the applications.
    sent: mpsc::Receiver<Message>,
    /// The way into the fresh server for a push, once that server has started.
    pub links: Option<TaskLinks>,
}

impl Applications {
    /// Connects the back ends in `config` to the replay, if the script has an application's leg. All of them are
    /// then connected, so that a changed route cannot lead a dialogue to a real application.
    pub fn take_over(config: &mut Config, script: &Script) -> Self {
        let messages = || script.entries.iter().filter_map(|entry| entry.step.content.application());
        let dials = messages().filter(|message| message.dial_string().is_some());
        let (stand_in, sent) = StandIn::new(dials.map(|message| message.label.clone()).collect());
        let has_legs = messages().next().is_some();
        for backend in config.backends.all.iter_mut().filter(|_| has_legs) {
            let Some(played) = stand_in.replace(backend).map(Arc::new) else { continue };
            let routed = config.bridge.routes.iter_mut().flat_map(|route| &mut route.backends);
            routed.filter(|routed| routed.name == played.name).for_each(|routed| *routed = played.clone());
            *backend = played;
        }
        Self { stand_in, sent, links: None }
    }

    /// Gives the fresh server one of an application's messages.
    pub fn send(&self, message: &Message) {
        if let Some(links) = &self.links {
            self.stand_in.play(links, message.clone());
        }
    }

    /// Waits for the fresh server's next message to an application. It is cancel safe.
    pub async fn receive(&mut self) -> Message {
        match self.sent.recv().await {
            Some(message) => message,
            None => std::future::pending().await,
        }
    }
}

/// Writes the fresh server's message as the recorder would have, so that it can be compared with `expected`.
pub fn finish_like(actual: &mut Message, expected: &Message) {
    if expected.is_masked {
        actual.finish_masked(str::to_owned);
    } else {
        actual.finish();
    }
    if expected.wire.is_empty() {
        actual.wire.clear();
    }
}

/// Whether the original server may never have sent this message, because the application's last one came first. An
/// SMPP or GSUP application need not wait for the acknowledgement of its notification.
pub fn may_be_overtaken(message: &Message) -> bool {
    message.label.protocol != Protocol::Http && message.turns == [Turn::Acknowledged]
}

/// Returns the parts of a message that are compared beside its turns, as lines.
pub fn compared_fields(message: &Message) -> Vec<String> {
    let wire = match message.label.protocol {
        Protocol::Http => String::from_utf8_lossy(&message.wire).lines().map(str::to_owned).collect(),
        Protocol::Smpp => deliver_sm_fields(&message.wire).unwrap_or_default(),
        // No setting changes how a turn is sent to an HLR.
        Protocol::Gsup => Vec::new(),
    };
    [format!("to backend.{}", message.label.backend)].into_iter().chain(wire).collect()
}

fn deliver_sm_fields(wire: &[u8]) -> Option<Vec<String>> {
    let mut frame = bytes::BytesMut::from(wire.get(4..)?);
    let length = frame.len();
    let (command, _) = <Command as DecodeWithLength>::decode(&mut frame, length).ok()?;
    let Some(Pdu::DeliverSm(pdu)) = command.pdu() else { return None };
    let op = pdu.tlvs().iter().find_map(|tlv| {
        if let Some(rusmpp::tlvs::TlvValue::UssdServiceOp(op)) = tlv.value() {
            Some(u8::from(*op))
        } else {
            None
        }
    });
    Some(vec![
        format!("source_addr {}", pdu.source_addr),
        format!("data_coding {}", u8::from(pdu.data_coding)),
        format!("ussd_service_op {}", op?),
    ])
}
