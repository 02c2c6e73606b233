//! IMS as an access network: it turns SIP sessions into subscribers' legs, and passes REGISTER and NOTIFY
//! to the registrar.

use std::time::Instant;

use rand::Rng;
use slotmap::{Key, KeyData};

use super::leg::{self, Leg, SavedLeg, SentInvite, Turn};
use super::registration::{NETWORK_INITIATED_TAG, Policy, Registrar, Target};
use super::xml::Document;
use super::{Dial, PROFILE};
use crate::access::{
    self, AccessEvent, AccessNetwork, Capabilities, Correlation, LegEvent, LegMessage, PushFailure, Release,
    Status, Unreachable,
};
use crate::sip::sdp::Media;
use crate::sip::{
    self, Agent, Draft, Event, Header, Invitation, Parties, Refusal, Request, SessionEnd, SessionId,
};
use crate::ussd::pages::ScreenLimit;
use crate::ussd::{Access, DialogueId, Language, Screen, Subscriber, Text, Whereabouts};
use crate::util::table::earliest;

/// What is shown in place of a blank screen, because handsets misbehave on an empty string in INFO.
const EMPTY_PROMPT: &str = "?";
/// The most bytes of a Call-ID that a record keeps. Refused INVITEs leave records too, and their rate has no
/// limit.
const MAX_RECORDED_CALL_ID: usize = 256;

/// What any leg can show. Android takes every INFO in a dialled dialogue for a prompt, so no notification is sent there.
const CAPABILITIES: Capabilities =
    Capabilities { limit: ScreenLimit::Unlimited, shows_prompts: true, shows_notifications: false };

/// An INVITE with a dial string, which waits for the bridge to accept or refuse it.
pub struct DialRequest {
    invite: Request,
    /// Our answer to the INVITE's SDP offer, if it had an offer.
    media: Option<Media>,
}

/// The IMS side of the server, without its sockets.
pub struct Ims {
    pub agent: Agent<Leg>,
    pub registrar: Registrar,
    /// The language of a text in a user-initiated dialogue whose application names none. TS 24.390 4.5.4.2
    /// requires a language with every string there.
    default_language: Language,
}

impl Ims {
    pub fn new(
        settings: sip::Settings,
        registrar: Registrar,
        default_language: Language,
        seed: &mut impl Rng,
    ) -> Self {
        Self { agent: Agent::new(settings, PROFILE, seed), registrar, default_language }
    }

    /// Takes new settings after a reload.
    pub fn configure(&mut self, settings: sip::Settings, policy: Policy, default_language: Language) {
        self.agent.configure(settings);
        self.registrar.policy = policy;
        self.default_language = default_language;
    }

    /// Answers the REGISTERs that waited for the store, which now has every change up to `revision`.
    pub fn handle_stored(&mut self, now: Instant, revision: u64) {
        self.registrar.handle_stored(now, &mut self.agent, revision);
    }

    /// The USSD body for a text, with the default language if the text has none.
    fn document(&self, text: Text) -> Document {
        Document::of_text(Text { language: text.language.or(Some(self.default_language)), ..text })
    }

    /// The content of the BYE for a release, or `None` if no BYE may be sent.
    fn bye(&self, release: Release) -> Option<Draft> {
        match release {
            Release::WithText(text) => Some(self.document(text).to_draft()),
            Release::WithError(failure) => Some(Document::of_error(failure).to_draft()),
            Release::Plain => Some(Draft::default()),
            // PS data off forbids BYE and CANCEL too (TS 24.390 C.2.2.1). The handset ends the dialog itself
            // (D.2.1.1.2).
            Release::Silent => None,
        }
    }

    /// Handles one event of the SIP agent, and returns what the bridge needs to know of it.
    fn handle(&mut self, now: Instant, event: Event) -> Option<AccessEvent<DialRequest>> {
        let Self { agent, registrar, .. } = self;
        match event {
            Event::Invite(invite) => return self.handle_invite(now, invite),
            Event::Info(session, info) => return self.handle_info(now, session, &info),
            Event::Ended(session, end) => return self.handle_end(now, session, end),
            Event::Register(register) => {
                return Some(AccessEvent::DataOff(registrar.handle_register(now, agent, register)));
            }
            Event::Notified(id, notify) => {
                return Some(AccessEvent::DataOff(registrar.handle_notify(now, agent, id, &notify)));
            }
            Event::InfoDelivered(session) => {
                return Some(AccessEvent::Delivered(agent.data(session)?.dialogue));
            }
            Event::ByeFinished { token, is_delivered } => {
                return Some(AccessEvent::Released {
                    dialogue: KeyData::from_ffi(token).into(),
                    is_delivered,
                });
            }
            Event::Established(session) => match agent.data(session)? {
                // The 2xx to our INVITE shows that the handset has the first screen of the push.
                Leg { dialogue, push: Some(_), .. } => return Some(AccessEvent::Delivered(*dialogue)),
                Leg { push: None, .. } => self.handle_ack(now, session),
            },
            Event::InviteMayHaveArrived(session) => {
                agent.data(session)?.push.as_mut()?.may_have_arrived = true
            }
            Event::SubscriptionDue(id) => registrar.handle_subscription_due(now, agent, id),
            Event::Unsubscribed(id, end) => registrar.handle_subscription_end(now, id, &end),
            // Only the test handset sends a REGISTER.
            Event::Registered(_) => {}
        }
        None
    }

    fn handle_invite(&mut self, now: Instant, invite: Request) -> Option<AccessEvent<DialRequest>> {
        let subscriber = match self.registrar.caller(now, &invite) {
            Ok(subscriber) => subscriber,
            Err(refusal) => {
                self.agent.refuse(now, &invite, refusal);
                return None;
            }
        };
        let call_id = invite.call_id();
        let correlation = Correlation {
            call_id: call_id[..call_id.floor_char_boundary(MAX_RECORDED_CALL_ID)].to_owned(),
            icid: invite.icid().unwrap_or_default().to_owned(),
        };
        Some(match Dial::read(&invite) {
            Ok(Dial { text, media }) => {
                AccessEvent::Dialled { request: DialRequest { invite, media }, subscriber, correlation, text }
            }
            Err(refusal) => {
                let reason = refusal.cause.to_string();
                self.agent.refuse(now, &invite, refusal);
                AccessEvent::Invalid { access: Access::Ims, subscriber, correlation, reason }
            }
        })
    }

    /// Sends the prompt that waited for the handset's ACK, if there is such a prompt.
    fn handle_ack(&mut self, now: Instant, session: SessionId) {
        let Some(leg) = self.agent.data(session) else { return };
        if let Turn::AwaitingAck(Some(prompt)) = std::mem::replace(&mut leg.turn, Turn::Network) {
            self.show(now, session, prompt);
        }
    }

    fn handle_info(
        &mut self,
        now: Instant,
        session: SessionId,
        info: &Request,
    ) -> Option<AccessEvent<DialRequest>> {
        let event = match self.take_info(session, info) {
            Ok(event) => event,
            Err(refusal) => {
                self.agent.refuse(now, info, refusal);
                return None;
            }
        };
        self.agent.respond(now, info, 200, Draft::default());
        Some(AccessEvent::Leg(self.agent.data(session)?.dialogue, event?))
    }

    /// Applies an INFO to its leg. Returns `None` for a keep-alive.
    fn take_info(&mut self, session: SessionId, info: &Request) -> Result<Option<LegEvent>, Refusal> {
        let Some(document) = leg::read_info(info)? else { return Ok(None) };
        if let Some(failure) = document.error {
            // Android cancels a dialogue with an error code, and its BYE follows at once.
            self.agent.expect_bye(session);
            return Ok(Some(LegEvent::Error(failure)));
        }
        let leg = self.agent.data(session).ok_or_else(leg::no_prompt)?;
        let event = leg.take_reply(document)?;
        self.agent.stop_retransmitting_info(session);
        Ok(Some(event))
    }

    fn handle_end(
        &mut self,
        now: Instant,
        session: SessionId,
        end: SessionEnd,
    ) -> Option<AccessEvent<DialRequest>> {
        let is_taken = self.is_push_taken(session);
        let leg = self.agent.data(session)?;
        let untaken = leg.push.as_ref().filter(|_| !is_taken);
        let event = leg::event_of(end, untaken.is_some());
        if let (LegEvent::PushFailed(PushFailure::Refused(_, Status::Sip(status))), Some(invite)) =
            (&event, untaken)
        {
            self.registrar.handle_push_refused(now, invite.sent_at, &invite.uri, *status);
        }
        Some(AccessEvent::Leg(leg.dialogue, event))
    }
}

impl AccessNetwork for Ims {
    type Request = DialRequest;
    type Target = Target;
    type Leg = SessionId;
    type SavedLeg = SavedLeg;

    const PUSH_CAPABILITIES: Capabilities = CAPABILITIES;

    fn poll_event(&mut self, now: Instant) -> Option<AccessEvent<DialRequest>> {
        while let Some(event) = self.agent.poll_event(now) {
            if let Some(event) = self.handle(now, event) {
                return Some(event);
            }
        }
        None
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.agent.handle_timeout(now);
        self.registrar.handle_timeout(now, &mut self.agent);
    }

    fn next_deadline(&self) -> Option<Instant> {
        earliest([self.agent.next_deadline(), self.registrar.next_deadline()])
    }

    fn reserve(&mut self, legs: usize) {
        self.agent.reserve(legs);
    }

    fn is_busy(&self) -> bool {
        self.agent.is_busy()
    }

    fn whereabouts(&self, now: Instant, request: &DialRequest, subscriber: &Subscriber) -> Whereabouts {
        self.registrar.whereabouts(now, &request.invite, subscriber)
    }

    fn accept(&mut self, now: Instant, request: DialRequest, dialogue: DialogueId) -> SessionId {
        let leg = Leg { dialogue, turn: Turn::AwaitingAck(None), push: None };
        self.agent.accept(now, &request.invite, request.media, leg)
    }

    fn refuse(&mut self, now: Instant, request: DialRequest, refusal: access::Refusal) {
        self.agent.refuse(now, &request.invite, leg::response_to(refusal));
    }

    fn reach(&self, now: Instant, subscriber: &Subscriber) -> Result<Target, Unreachable> {
        self.registrar.reach(now, subscriber)
    }

    /// Sends the INVITE of TS 24.390 4.5.5.1.
    fn push(
        &mut self,
        now: Instant,
        target: Target,
        screen: Screen,
        dialogue: DialogueId,
    ) -> (SessionId, String) {
        let policy = &self.registrar.policy;
        let requirement = if policy.require_feature_tag { ";require;explicit" } else { "" };
        let invite = SentInvite { uri: target.uri.clone(), sent_at: now, may_have_arrived: false };
        let leg = Leg { dialogue, turn: Turn::Handset(screen.kind), push: Some(Box::new(invite)) };
        let invitation = Invitation {
            parties: Parties { from: &policy.identity, to: &target.uri, proxy: Some(&target.scscf) },
            headers: Draft::default()
                .with(Header::PAssertedIdentity, format_args!("<{}>", policy.identity))
                .with(Header::AcceptContact, format_args!("*;{NETWORK_INITIATED_TAG}{requirement}")),
            part: Document::of_screen(not_blank(screen)).to_draft(),
        };
        self.agent.invite(now, invitation, leg)
    }

    fn is_push_taken(&self, session: SessionId) -> bool {
        self.agent.remote_target(session).is_some()
    }

    fn may_fall_back(&self, session: SessionId, failure: &PushFailure) -> bool {
        let invite = self.agent.data_ref(session).and_then(|leg| leg.push.as_ref());
        invite.is_some_and(|invite| !invite.may_have_arrived) && leg::shows_nothing_displayed(failure)
    }

    fn is_blocked(&self, now: Instant, session: SessionId) -> bool {
        let Some(invite) = self.agent.data_ref(session).and_then(|leg| leg.push.as_ref()) else {
            return false;
        };
        let contact = self.agent.remote_target(session).unwrap_or(&invite.uri);
        self.registrar.blocks_dialogue(now, &invite.uri, contact)
    }

    fn capabilities(&self, _: SessionId) -> Capabilities {
        CAPABILITIES
    }

    fn show(&mut self, now: Instant, session: SessionId, screen: Screen) {
        let Some(leg) = self.agent.data(session) else { return };
        if let Turn::AwaitingAck(waiting) = &mut leg.turn {
            *waiting = Some(screen);
            return;
        }
        leg.turn = Turn::Handset(screen.kind);
        let screen = not_blank(screen);
        let document =
            if leg.push.is_some() { Document::of_screen(screen) } else { self.document(screen.text) };
        self.agent.send_info(now, session, document.to_draft());
    }

    fn release(&mut self, now: Instant, session: SessionId, release: Release) {
        if let Release::WithText(_) | Release::WithError(_) = release
            && let Some(leg) = self.agent.data_ref(session)
        {
            self.agent.watch_bye(session, leg.dialogue.data().as_ffi());
        }
        match self.bye(release) {
            Some(bye) => self.agent.hang_up(now, session, bye),
            None => self.agent.abandon(now, session),
        }
    }

    fn can_save(&self, session: SessionId) -> bool {
        self.is_push_taken(session)
    }

    fn save(&self, session: SessionId, service_code: Option<&str>) -> Option<SavedLeg> {
        let push = self.agent.data_ref(session).and_then(|leg| leg.push.as_ref());
        // A handset puts the whole dial string in To, and everything after the service code may be a PIN.
        let is_safe =
            |uri: &str| push.is_some() || service_code.is_some_and(|code| leg::names_only(uri, code));
        let dialog = self.agent.save_dialog(session, is_safe)?;
        Some(SavedLeg { dialog, pushed_to: push.map(|invite| invite.uri.clone()) })
    }

    fn release_saved(&mut self, now: Instant, leg: SavedLeg, icid: &str, release: Release) {
        let SavedLeg { dialog, pushed_to } = leg;
        let is_blocked =
            pushed_to.is_some_and(|uri| self.registrar.blocks_dialogue(now, &uri, &dialog.remote_target));
        if let Some(bye) = self.bye(release).filter(|_| !is_blocked) {
            self.agent.end_saved_dialog(now, dialog, icid, bye);
        }
    }

    fn icid(&self, session: SessionId) -> &str {
        self.agent.icid(session)
    }

    fn message_name(&self, _: SessionId, message: LegMessage) -> &'static str {
        match message {
            LegMessage::Opening => "INVITE",
            LegMessage::Screen(_) | LegMessage::Answer => "INFO",
            LegMessage::Acknowledgement => "INFO, acknowledged",
            LegMessage::Error => "error-code",
            LegMessage::Release => "BYE",
            LegMessage::Failure => "SIP failure",
        }
    }
}

/// Gives a blank screen the text [`EMPTY_PROMPT`].
fn not_blank(mut screen: Screen) -> Screen {
    if screen.text.string.trim().is_empty() {
        EMPTY_PROMPT.clone_into(&mut screen.text.string);
    }
    screen
}
