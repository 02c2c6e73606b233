//! The subscriber's legs: SIP sessions, spoken to in the vocabulary of [`crate::ussd`].

use std::time::Instant;

use rand::Rng;

use super::xml::{self, Document};
use super::{Dial, PROFILE};
use crate::sip::{self, Agent, Draft, End, Event, Header, Refusal, Request, SessionId};
use crate::ussd::{DialogueId, Failure, Language, Text};

/// Handsets misbehave on an empty string in INFO.
const EMPTY_PROMPT: &str = "?";

#[expect(clippy::large_enum_variant, reason = "never stored, so boxing would only add an allocation")]
pub enum LegEvent {
    /// To be answered with [`Legs::accept`] or [`Legs::refuse`].
    Dialled(Request, Dial),
    Heard(DialogueId, Heard),
}

/// After any but the first, the leg waits for [`Legs::release`].
pub enum Heard {
    Answer(Text),
    Error(Failure),
    HungUp,
    Lost(Lost),
}

/// How the SIP dialog failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lost {
    Refused(u16),
    NoAck,
    Unreachable,
    SessionExpired,
}

/// What the BYE says.
pub enum Farewell {
    Text(Text),
    Error(Failure),
}

/// One INFO a turn (TS 24.390 5.1.2.1).
enum Turn {
    /// Before the ACK, with the prompt that waits for it.
    AwaitingAck(Option<Text>),
    Ours,
    Theirs,
}

pub struct Leg {
    dialogue: DialogueId,
    turn: Turn,
}

pub struct Legs {
    pub agent: Agent<Leg>,
    /// 4.5.4.2 wants a language with every string, and applications need not name one.
    default_language: Language,
}

impl Legs {
    pub fn new(settings: sip::Settings, default_language: Language, seed: &mut impl Rng) -> Self {
        Self { agent: Agent::new(settings, PROFILE, seed), default_language }
    }

    pub fn accept(
        &mut self,
        now: Instant,
        invite: &Request,
        dial: &mut Dial,
        dialogue: DialogueId,
    ) -> SessionId {
        self.agent.accept(now, invite, dial.media.take(), Leg { dialogue, turn: Turn::AwaitingAck(None) })
    }

    pub fn refuse(&mut self, now: Instant, invite: &Request, refusal: Refusal) {
        self.agent.refuse(now, invite, refusal);
    }

    pub fn prompt(&mut self, now: Instant, session: SessionId, mut text: Text) {
        let Some(leg) = self.agent.data(session) else { return };
        if let Turn::AwaitingAck(waiting) = &mut leg.turn {
            *waiting = Some(text);
            return;
        }
        leg.turn = Turn::Theirs;
        if text.string.trim().is_empty() {
            EMPTY_PROMPT.clone_into(&mut text.string);
        }
        let content = self.document(text).to_draft();
        self.agent.send_info(now, session, content);
    }

    pub fn release(&mut self, now: Instant, session: SessionId, farewell: Farewell) {
        let document = match farewell {
            Farewell::Text(text) => self.document(text),
            Farewell::Error(failure) => Document::of_error(failure),
        };
        self.agent.hang_up(now, session, document.to_draft());
    }

    fn document(&self, text: Text) -> Document {
        Document::of_text(Text { language: text.language.or(Some(self.default_language)), ..text })
    }

    pub fn poll_event(&mut self, now: Instant) -> Option<LegEvent> {
        while let Some(event) = self.agent.poll_event(now) {
            let (session, heard) = match event {
                Event::Invite(invite) => match Dial::read(&invite) {
                    Ok(dial) => return Some(LegEvent::Dialled(invite, dial)),
                    Err(refusal) => {
                        self.agent.refuse(now, &invite, refusal);
                        continue;
                    }
                },
                Event::Established(session) => {
                    self.established(now, session);
                    continue;
                }
                Event::Info(session, info) => (session, self.answer_info(now, session, &info)),
                Event::Ended(session, end) => (session, Some(ending(end))),
            };
            if let (Some(leg), Some(heard)) = (self.agent.data(session), heard) {
                return Some(LegEvent::Heard(leg.dialogue, heard));
            }
        }
        None
    }

    fn established(&mut self, now: Instant, session: SessionId) {
        let Some(leg) = self.agent.data(session) else { return };
        if let Turn::AwaitingAck(Some(prompt)) = std::mem::replace(&mut leg.turn, Turn::Ours) {
            self.prompt(now, session, prompt);
        }
    }

    fn answer_info(&mut self, now: Instant, session: SessionId, info: &Request) -> Option<Heard> {
        match self.read_info(session, info) {
            Ok(heard) => {
                self.agent.respond(now, info, 200, Draft::default());
                heard
            }
            Err(refusal) => {
                self.agent.refuse(now, info, refusal);
                None
            }
        }
    }

    fn read_info(&mut self, session: SessionId, info: &Request) -> Result<Option<Heard>, Refusal> {
        let document = match Document::in_message(info)? {
            Some(document) => document,
            // A bare INFO is a keep-alive (RFC 6086 4.2.2).
            None if info.body().is_empty() && info.header(Header::InfoPackage).is_none() => return Ok(None),
            None => {
                return Err(Refusal::new(415, "INFO needs a USSD body").with(Header::Accept, xml::MEDIA_TYPE));
            }
        };
        if let Some(failure) = document.error {
            // This is how Android cancels, and its BYE follows at once.
            self.agent.expect_bye(session);
            return Ok(Some(Heard::Error(failure)));
        }
        let Some(leg) = self.agent.data(session).filter(|leg| matches!(leg.turn, Turn::Theirs)) else {
            // It must not become the answer to a prompt that the subscriber has not yet seen.
            return Err(Refusal::new(400, "no prompt is waiting for an answer"));
        };
        let answer = document
            .into_text()
            .ok_or(Refusal::new(400, "an answer needs a ussd-string or an error-code"))?;
        leg.turn = Turn::Ours;
        self.agent.settle_info(session);
        Ok(Some(Heard::Answer(answer)))
    }
}

fn ending(end: End) -> Heard {
    match end {
        End::Bye(bye) => {
            let error = Document::in_message(&bye).ok().flatten().and_then(|document| document.error);
            error.map_or(Heard::HungUp, Heard::Error)
        }
        End::Refused(response) => Heard::Lost(Lost::Refused(response.status().unwrap_or_default())),
        End::NoAck => Heard::Lost(Lost::NoAck),
        End::Unreachable => Heard::Lost(Lost::Unreachable),
        End::Expired => Heard::Lost(Lost::SessionExpired),
    }
}
