//! The task that serves one dialogue with the HLR.
//!
//! GSUP carries the same USSD components as MAP, one in each message. This file therefore only wraps and
//! unwraps them, and the `map` back end's [`Leg`] decides what they mean.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::client::{Client, Session};
use super::traced;
use crate::backend::map::leg::{DIAL_INVOKE_ID, Leg, declined};
use crate::backend::traced::{LegTrace, Protocol};
use crate::backend::{Dial, LegChannel};
use crate::gsup::wire::{self, MAX_COMPONENT_LEN, SessionState, SsMessage};
use crate::ss7::map::{Component, Operation, Reply, UssdArg};
use crate::ss7::tcap;
use crate::ussd::{FromApplication, FromSubscriber, Imsi, Text};
use crate::util::retry::wait_for;

/// The GSUP causes that count as faults of the HLR: network failure, congestion and protocol error (TS 24.008
/// 10.5.5.14). The other causes concern only one subscriber or message.
const HLR_FAULT_CAUSES: [u8; 3] = [0x11, 0x16, 0x6f];

/// Serves one dialled dialogue from start to end. `client` is `None` if the back end has not been started.
pub(super) async fn serve(name: Arc<str>, client: Option<Arc<Client>>, dial: Dial, mut channel: LegChannel) {
    let session = dial.subscriber.imsi.and(client.as_ref()).and_then(Client::open_session);
    let mut trace = LegTrace::of_dial(channel.tap(), &name, Protocol::Gsup, &dial);
    if let Some((trace, session)) = trace.as_mut().zip(session.as_ref()) {
        trace.writer = traced::writer(session.id);
    }
    channel.trace_dial(trace, &dial);
    let Some(imsi) = dial.subscriber.imsi else {
        return channel
            .send(FromApplication::Unaddressable(
                "the HLR needs the subscriber's IMSI, which is not known".to_owned(),
            ))
            .await;
    };
    let Some(session) = session else {
        return channel.send(FromApplication::Unavailable("the HLR is not connected".to_owned())).await;
    };
    let end = SessionEnd { imsi, session_id: session.id };
    let end_event = channel.end_event(&name);
    end_event.set(&end);
    let mut dialogue = Dialogue {
        session,
        imsi,
        leg: Leg { dial_invoke_id: Some(DIAL_INVOKE_ID), ..Leg::default() },
        is_open: false,
    };
    let invoke = dialogue.leg.encode(&dial.text).map(|string| Component::Invoke {
        id: DIAL_INVOKE_ID,
        operation: Operation::ProcessRequest(UssdArg::new(string)),
    });
    if let Err(last_turn) = dialogue.run(invoke, &mut channel).await {
        channel.send(last_turn).await;
    }
    if dialogue.is_open {
        drop(dialogue);
        end_event.deliver(&end, end.send(client)).await;
    }
}

/// One dialogue with the HLR, in one GSUP session.
struct Dialogue {
    session: Session,
    imsi: Imsi,
    /// Interprets the HLR's components, and remembers which of its invokes await the subscriber.
    leg: Leg,
    /// True while the HLR holds the session open, so that ussid must end it.
    is_open: bool,
}

impl Dialogue {
    /// Begins the session with `invoke`, which holds the dial string, and then relays turns in both
    /// directions.
    ///
    /// Returns `Ok` if the dialogue ended on the subscriber's side. Otherwise the error is the application's
    /// last turn, which the caller must send.
    async fn run(
        &mut self,
        invoke: Option<Component>,
        channel: &mut LegChannel,
    ) -> Result<(), FromApplication> {
        self.send(SessionState::Begin, invoke).await?;
        loop {
            tokio::select! {
                message = self.session.messages.recv() => {
                    let message =
                        message.ok_or(FromApplication::failed("the connection to the HLR was lost"))?;
                    for turn in self.handle_message(message) {
                        match turn {
                            FromApplication::Show(_) => channel.send(turn).await,
                            last => return Err(last),
                        }
                    }
                }
                received = channel.recv() => {
                    // The HLR refuses an empty result, so an acknowledgement is sent as an answer with no
                    // text.
                    let text = match received {
                        Ok(FromSubscriber::Answer(text)) => text,
                        Ok(_) => Text::default(),
                        Err(_) => return Ok(()),
                    };
                    let Some((id, _)) = self.leg.pending.pop_front() else { continue };
                    let reply = self.leg.encode(&text).map(Reply::Request);
                    let result = reply.map(|reply| Component::Result { id, reply });
                    self.send(SessionState::Continue, result).await?;
                }
            }
        }
    }

    /// Sends a component to the HLR. `component` is `None` if the subscriber's text was too long to encode,
    /// which fails with `InputTooLong`, as does a component that is too long for the HLR.
    async fn send(
        &mut self,
        state: SessionState,
        component: Option<Component>,
    ) -> Result<(), FromApplication> {
        let octets = component.map(|component| component.to_tcap().encode());
        let octets =
            octets.filter(|octets| octets.len() <= MAX_COMPONENT_LEN).ok_or(FromApplication::InputTooLong)?;
        self.is_open = true;
        let sent = self
            .session
            .send_queue
            .send(wire::encode_request(self.imsi, self.session.id, state, Some(&octets)))
            .await;
        sent.map_err(|_| FromApplication::failed("the connection to the HLR was lost"))
    }

    /// Translates a message from the HLR into the application's turns. A message for another IMSI is ignored.
    fn handle_message(&mut self, message: SsMessage) -> Vec<FromApplication> {
        if message.imsi != self.imsi {
            return Vec::new();
        }
        let is_end = message.state == SessionState::End;
        self.is_open = !is_end && message.cause.is_none();
        let components = match (message.cause, message.component.map(read_component)) {
            (Some(cause), _) => {
                let reason = format!("GSUP error, cause {cause:#04x}");
                return vec![if HLR_FAULT_CAUSES.contains(&cause) {
                    FromApplication::failed(reason)
                } else {
                    declined(reason)
                }];
            }
            (_, Some(None)) => return vec![FromApplication::failed("the HLR's component cannot be read")],
            // The HLR relays an external application's error with invoke ID 0, so every error is taken as the
            // reply to the dial string.
            (_, Some(Some(Component::Error { code, .. }))) => {
                vec![Component::Error { id: DIAL_INVOKE_ID, code }]
            }
            (_, component) => Vec::from_iter(component.flatten()),
        };
        if is_end {
            self.leg.handle_last_components(components)
        } else {
            self.leg.handle_components(components).turns
        }
    }
}

/// The message that ends a GSUP session, which is this kind's end event. Checkpoints store it under these
/// field names.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct SessionEnd {
    imsi: Imsi,
    session_id: u32,
}

impl SessionEnd {
    /// Makes one attempt to send it. GSUP has no acknowledgement for it.
    pub(super) async fn send(self, client: Option<Arc<Client>>) -> Result<(), String> {
        let queue = wait_for(|| client.as_ref()?.send_queue()).await.ok_or("the HLR is not connected")?;
        let sent =
            queue.send(wire::encode_request(self.imsi, self.session_id, SessionState::End, None)).await;
        sent.map_err(|_| "the connection to the HLR was lost".to_owned())
    }
}

/// Decodes the component in an SS Info element. Returns `None` if the component cannot be decoded.
pub(super) fn read_component(octets: Vec<u8>) -> Option<Component> {
    Component::from_tcap(&tcap::decode_component(&octets)?).ok()
}
