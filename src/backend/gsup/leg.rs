//! The task that serves one dialogue with the HLR.

use std::sync::Arc;

use super::client::{Client, Session};
use super::wire::{self, Message, State};
use crate::backend::map::leg::{DIAL, Leg, refused};
use crate::backend::{Dial, LegChannel};
use crate::ss7::map::{Component, Operation, Reply, UssdArg};
use crate::ss7::tcap;
use crate::ussd::{FromApplication, FromSubscriber, Imsi, Text};

/// Tag, length and 127 octets: osmo-hlr misreads a longer length.
const MAX_COMPONENT: usize = 129;
/// Network failure, congestion and protocol error (TS 24.008 10.5.5.14). The other causes are about
/// the subscriber or the message.
const HLR_FAULTS: [u8; 3] = [0x11, 0x16, 0x6f];

pub(super) async fn serve(client: Option<Arc<Client>>, visit: Dial, mut channel: LegChannel) {
    let Some(imsi) = visit.subscriber.imsi else {
        return channel
            .send(FromApplication::Unaddressable(
                "the HLR needs the subscriber's IMSI, which is not known".to_owned(),
            ))
            .await;
    };
    let Some(session) = client.and_then(|client| client.open()) else {
        return channel.send(FromApplication::Unavailable("the HLR is not connected".to_owned())).await;
    };
    let mut dialogue =
        Dialogue { session, imsi, leg: Leg { dial: Some(DIAL), ..Leg::default() }, is_open: false };
    let dial = dialogue.leg.encode(&visit.text).map(|string| Component::Invoke {
        id: DIAL,
        operation: Operation::ProcessRequest(UssdArg::new(string)),
    });
    let Err(last_turn) = dialogue.run(dial, &mut channel).await else { return dialogue.release().await };
    channel.send(last_turn).await;
    dialogue.release().await;
}

struct Dialogue {
    session: Session,
    imsi: Imsi,
    leg: Leg,
    /// Whether the HLR has a session.
    is_open: bool,
}

impl Dialogue {
    /// `Ok` if the subscriber's leg ended it.
    async fn run(
        &mut self,
        dial: Option<Component>,
        channel: &mut LegChannel,
    ) -> Result<(), FromApplication> {
        self.send(State::Begin, dial).await?;
        loop {
            tokio::select! {
                message = self.session.messages.recv() => {
                    for turn in self.receive(message.ok_or(FromApplication::failed("the connection to the HLR was lost"))?) {
                        match turn {
                            FromApplication::Show(_) => channel.send(turn).await,
                            last => return Err(last),
                        }
                    }
                }
                heard = channel.recv() => {
                    // The HLR refuses an empty result, so an acknowledgement goes as an empty answer.
                    let text = match heard {
                        Ok(FromSubscriber::Answer(text)) => text,
                        Ok(_) => Text::default(),
                        Err(_) => return Ok(()),
                    };
                    let Some((id, _)) = self.leg.pending.pop_front() else { continue };
                    let result = self.leg.encode(&text).map(|string| Component::Result { id, reply: Reply::Request(string) });
                    self.send(State::Continue, result).await?;
                }
            }
        }
    }

    /// `None` is a text that did not fit.
    async fn send(&mut self, state: State, component: Option<Component>) -> Result<(), FromApplication> {
        let octets = component.map(|component| component.to_tcap().encode());
        let octets =
            octets.filter(|octets| octets.len() <= MAX_COMPONENT).ok_or(FromApplication::InputTooLong)?;
        self.is_open = true;
        let sent =
            self.session.queue.send(wire::request(self.imsi, self.session.id, state, Some(&octets))).await;
        sent.map_err(|_| FromApplication::failed("the connection to the HLR was lost"))
    }

    fn receive(&mut self, message: Message) -> Vec<FromApplication> {
        if message.imsi != wire::packed(self.imsi) {
            return Vec::new();
        }
        self.is_open = !message.is_end && message.cause.is_none();
        let components = match (message.cause, message.component.map(read_component)) {
            (Some(cause), _) => {
                let reason = format!("GSUP error, cause {cause:#04x}");
                return vec![if HLR_FAULTS.contains(&cause) {
                    FromApplication::failed(reason)
                } else {
                    refused(reason)
                }];
            }
            (_, Some(None)) => return vec![FromApplication::failed("the HLR's component cannot be read")],
            // It passes an application's error on under invoke ID 0.
            (_, Some(Some(Component::Error { code, .. }))) => vec![Component::Error { id: DIAL, code }],
            (_, component) => Vec::from_iter(component.flatten()),
        };
        if message.is_end { self.leg.receive_last(components) } else { self.leg.receive(components).turns }
    }

    async fn release(self) {
        if self.is_open {
            let _ =
                self.session.queue.send(wire::request(self.imsi, self.session.id, State::End, None)).await;
        }
    }
}

pub(super) fn read_component(octets: Vec<u8>) -> Option<Component> {
    Component::from_tcap(&tcap::decode_component(&octets)?).ok()
}
