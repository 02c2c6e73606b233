//! The subscriber's legs: SIP sessions, spoken to in the vocabulary of [`crate::ussd`].

use std::time::Instant;

use rand::Rng;

use super::registration::{NETWORK_INITIATED_TAG, Policy, Registrar, Target};
use super::xml::{self, Document};
use super::{Dial, PROFILE};
use crate::sip::{
    self, Agent, Draft, End, Event, Header, Invitation, Parties, Refusal, Request, SessionId, Undelivered,
};
use crate::ussd::{DialogueId, Failure, Language, Screen, ScreenKind, Subscriber, Text};
use crate::util::table::earliest;

/// Handsets misbehave on an empty string in INFO.
const EMPTY_PROMPT: &str = "?";

#[expect(clippy::large_enum_variant, reason = "never stored, so boxing would only add an allocation")]
pub enum LegEvent {
    /// To be answered with [`Legs::accept`] or [`Legs::refuse`].
    Dialled(Request, Subscriber, Result<Dial, Refusal>),
    Heard(DialogueId, Heard),
    /// A contact of each of these may no longer be sent requests.
    DataOff(Vec<Subscriber>),
}

/// After any but the first two, the leg waits for [`Legs::release`].
pub enum Heard {
    Answer(Text),
    Acknowledged,
    Error(Failure),
    HungUp,
    Lost(Lost),
}

/// How the SIP dialog failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Lost {
    Refused(u16),
    NoAck,
    Undelivered(Undelivered),
    SessionExpired,
}

/// What the BYE says.
pub enum Farewell {
    Text(Text),
    Error(Failure),
    /// A network-initiated dialogue ends without a body.
    Plain,
    /// No request at all may be sent.
    Silent,
}

/// One INFO a turn (TS 24.390 5.1.2.1).
enum Turn {
    /// Before the ACK, with the prompt that waits for it.
    AwaitingAck(Option<Screen>),
    Ours,
    Theirs(ScreenKind),
}

pub struct Leg {
    dialogue: DialogueId,
    is_network_initiated: bool,
    turn: Turn,
}

pub struct Legs {
    pub agent: Agent<Leg>,
    pub registrar: Registrar,
    /// 4.5.4.2 wants a language with every string, and applications need not name one.
    default_language: Language,
}

impl Legs {
    pub fn new(
        settings: sip::Settings,
        registrar: Registrar,
        default_language: Language,
        seed: &mut impl Rng,
    ) -> Self {
        Self { agent: Agent::new(settings, PROFILE, seed), registrar, default_language }
    }

    pub fn configure(&mut self, settings: sip::Settings, policy: Policy, default_language: Language) {
        self.agent.configure(settings);
        (self.registrar.policy, self.default_language) = (policy, default_language);
    }

    pub fn accept(
        &mut self,
        now: Instant,
        invite: &Request,
        dial: &mut Dial,
        dialogue: DialogueId,
    ) -> SessionId {
        let leg = Leg { dialogue, is_network_initiated: false, turn: Turn::AwaitingAck(None) };
        self.agent.accept(now, invite, dial.media.take(), leg)
    }

    pub fn refuse(&mut self, now: Instant, invite: &Request, refusal: Refusal) {
        self.agent.refuse(now, invite, refusal);
    }

    /// 4.5.5.1. Returns the session and its Call-ID.
    pub fn call(
        &mut self,
        now: Instant,
        target: &Target,
        screen: Screen,
        dialogue: DialogueId,
    ) -> (SessionId, String) {
        let policy = &self.registrar.policy;
        let insistence = if policy.require_feature_tag { ";require;explicit" } else { "" };
        let leg = Leg { dialogue, is_network_initiated: true, turn: Turn::Theirs(screen.kind) };
        let invitation = Invitation {
            parties: Parties { from: &policy.identity, to: &target.uri, proxy: Some(&target.scscf) },
            headers: Draft::default()
                .with(Header::PAssertedIdentity, format_args!("<{}>", policy.identity))
                .with(Header::AcceptContact, format_args!("*;{NETWORK_INITIATED_TAG}{insistence}")),
            part: Document::of_screen(visible(screen)).to_draft(),
        };
        self.agent.invite(now, invitation, leg)
    }

    pub fn show(&mut self, now: Instant, session: SessionId, screen: Screen) {
        let Some(leg) = self.agent.data(session) else { return };
        if let Turn::AwaitingAck(waiting) = &mut leg.turn {
            *waiting = Some(screen);
            return;
        }
        leg.turn = Turn::Theirs(screen.kind);
        let screen = visible(screen);
        let document =
            if leg.is_network_initiated { Document::of_screen(screen) } else { self.document(screen.text) };
        self.agent.send_info(now, session, document.to_draft());
    }

    pub fn release(&mut self, now: Instant, session: SessionId, farewell: Farewell) {
        let bye = match farewell {
            Farewell::Text(text) => self.document(text).to_draft(),
            Farewell::Error(failure) => Document::of_error(failure).to_draft(),
            Farewell::Plain => Draft::default(),
            Farewell::Silent => return self.agent.desert(now, session),
        };
        self.agent.hang_up(now, session, bye);
    }

    fn document(&self, text: Text) -> Document {
        Document::of_text(Text { language: text.language.or(Some(self.default_language)), ..text })
    }

    pub fn poll_event(&mut self, now: Instant) -> Option<LegEvent> {
        while let Some(event) = self.agent.poll_event(now) {
            if let Some(event) = self.handle(now, event) {
                return Some(event);
            }
        }
        None
    }

    fn handle(&mut self, now: Instant, event: Event) -> Option<LegEvent> {
        let Self { agent, registrar, .. } = self;
        let (session, heard) = match event {
            Event::Invite(invite) => return self.invited(now, invite),
            Event::Info(session, info) => (session, self.answer_info(now, session, &info)?),
            Event::Ended(session, end) => (session, ending(end)),
            Event::Register(register) => {
                return Some(LegEvent::DataOff(registrar.register(now, agent, register)));
            }
            Event::Notified(id, notify) => {
                return Some(LegEvent::DataOff(registrar.notified(now, agent, id, &notify)));
            }
            news => {
                match news {
                    Event::Established(session) => self.established(now, session),
                    Event::SubscriptionDue(id) => registrar.subscription_due(now, agent, id),
                    Event::Unsubscribed(id, end) => registrar.unsubscribed(now, id, &end),
                    _ => {}
                }
                return None;
            }
        };
        Some(LegEvent::Heard(self.agent.data(session)?.dialogue, heard))
    }

    fn invited(&mut self, now: Instant, invite: Request) -> Option<LegEvent> {
        let caller = self.registrar.caller(now, &invite);
        let subscriber = caller.map_err(|refusal| self.agent.refuse(now, &invite, refusal)).ok()?;
        let dial = Dial::read(&invite);
        Some(LegEvent::Dialled(invite, subscriber, dial))
    }

    fn established(&mut self, now: Instant, session: SessionId) {
        let Some(leg) = self.agent.data(session).filter(|leg| !leg.is_network_initiated) else { return };
        if let Turn::AwaitingAck(Some(prompt)) = std::mem::replace(&mut leg.turn, Turn::Ours) {
            self.show(now, session, prompt);
        }
    }

    fn answer_info(&mut self, now: Instant, session: SessionId, info: &Request) -> Option<Heard> {
        let heard =
            self.read_info(session, info).map_err(|refusal| self.agent.refuse(now, info, refusal)).ok()?;
        self.agent.respond(now, info, 200, Draft::default());
        heard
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
        let Some(Leg { turn: turn @ Turn::Theirs(_), .. }) = self.agent.data(session) else {
            // It must not become the answer to a prompt that the subscriber has not yet seen.
            return Err(Refusal::new(400, "no prompt is waiting for an answer"));
        };
        // Handsets misplace or omit the marker, so what we sent decides what this is.
        let heard = match turn {
            Turn::Theirs(ScreenKind::Notify) => Heard::Acknowledged,
            _ if document.string.is_none() && document.marker == Some(ScreenKind::Notify) => {
                return Err(Refusal::new(400, "a prompt needs an answer, not an acknowledgement"));
            }
            // Android leaves the element out where nothing was typed.
            _ => Heard::Answer(Text::new(document.string.unwrap_or_default(), document.language)),
        };
        *turn = Turn::Ours;
        self.agent.settle_info(session);
        Ok(Some(heard))
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.agent.handle_timeout(now);
        self.registrar.handle_timeout(now, &mut self.agent);
    }

    pub fn handle_stored(&mut self, now: Instant, revision: u64) {
        self.registrar.handle_stored(now, &mut self.agent, revision);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.agent.next_deadline(), self.registrar.next_deadline()])
    }
}

fn visible(mut screen: Screen) -> Screen {
    if screen.text.string.trim().is_empty() {
        EMPTY_PROMPT.clone_into(&mut screen.text.string);
    }
    screen
}

fn ending(end: End) -> Heard {
    match end {
        End::Bye(bye) => {
            let error = Document::in_message(&bye).ok().flatten().and_then(|document| document.error);
            error.map_or(Heard::HungUp, Heard::Error)
        }
        End::Refused(response) => Heard::Lost(Lost::Refused(response.status().unwrap_or_default())),
        End::NoAck => Heard::Lost(Lost::NoAck),
        End::Undelivered(why) => Heard::Lost(Lost::Undelivered(why)),
        End::Expired => Heard::Lost(Lost::SessionExpired),
    }
}
