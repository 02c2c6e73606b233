//! The legs whose bearer is a GSUP session, in which ussid is osmo-hlr's external USSD entity (EUSE).
//!
//! Only dialled dialogues are carried, because osmo-hlr 1.5 crashes on the answer to a push.

use std::time::Instant;

use super::machine::Cs;
use super::output::{Bearer, LegKey, Session};
use crate::access::{LegEvent, LegFailure};
use crate::gsup::wire::{SessionState, SsMessage};
use crate::ss7::map::{Component, Open, Reference, error};
use crate::ss7::tcap;
use crate::ussd::Number;

fn failed(reason: impl Into<String>) -> LegEvent {
    LegEvent::Failed(LegFailure::Undelivered(reason.into()))
}

impl Cs {
    /// Handles a message from osmo-hlr. `number` is the subscriber's number, if the message begins a session and
    /// the HLR has a number for them.
    pub fn handle_gsup(&mut self, now: Instant, message: SsMessage, number: Option<Number>) {
        let session = Session { imsi: message.imsi, id: message.session_id };
        let known = self.sessions.get(&session).copied();
        let component = message.component.as_deref().and_then(tcap::decode_component);
        let component = component.map(|component| Component::from_tcap(&component));
        match (known, message.cause, message.state) {
            // The HLR does not pass a hang-up on. It shows one only by refusing our next screen.
            (Some(key), Some(cause), _) => self.handle_loss(
                key,
                failed(format!("the session has ended at the HLR: GSUP cause {cause:#04x}")),
            ),
            (None, Some(_), _) | (None, None, SessionState::End) => {}
            (_, None, SessionState::Begin) => {
                // An MSC that has restarted may use a session ID again.
                if let Some(key) = known {
                    self.handle_loss(key, LegEvent::HungUp);
                }
                let bearer = Bearer::Gsup(session);
                let open = Open {
                    destination: Some(Reference::Imsi(session.imsi)),
                    msisdn: number,
                    ..Open::default()
                };
                match component {
                    Some(Ok(component)) => {
                        if let Some(key) = self.handle_dial(bearer, open, &[component]) {
                            self.sessions.insert(session, key);
                        }
                    }
                    Some(Err(reject)) => self.outputs.end(bearer, Component::Reject(reject)),
                    None => self.end_unknown(session),
                }
            }
            (None, None, SessionState::Continue) => self.end_unknown(session),
            (Some(key), None, state) => match component {
                Some(Ok(component)) if state == SessionState::Continue => {
                    self.handle_components(now, key, vec![component])
                }
                _ if state == SessionState::Continue => {
                    self.end_unknown(session);
                    self.handle_loss(key, failed("the handset's component cannot be read"));
                }
                last => self.handle_last_components(key, Vec::from_iter(last.and_then(Result::ok))),
            },
        }
    }

    /// Ends a session that no leg can serve, so that its handset does not wait. The HLR replaces the invoke ID.
    fn end_unknown(&mut self, session: Session) {
        self.outputs.end(Bearer::Gsup(session), Component::Error { id: 0, code: error::SYSTEM_FAILURE });
    }

    /// Takes the next frame for osmo-hlr. If it cannot be sent, call [`Self::handle_gsup_unsent`].
    pub fn poll_gsup(&mut self) -> Option<(Session, Vec<u8>)> {
        self.outputs.gsup.pop_front()
    }

    pub fn handle_gsup_unsent(&mut self, session: Session) {
        if let Some(&key) = self.sessions.get(&session) {
            self.handle_loss(key, failed("the connection to the HLR takes no more messages"));
        }
    }

    /// Ends every GSUP session, because the connection has failed and messages may have been lost with it.
    pub fn handle_gsup_disconnected(&mut self) {
        let over_gsup = self.legs.iter().filter(|(_, leg)| matches!(leg.bearer, Bearer::Gsup(_)));
        for key in over_gsup.map(|(key, _)| key).collect::<Vec<LegKey>>() {
            self.handle_loss(key, failed("the connection to the HLR was lost"));
        }
    }
}
