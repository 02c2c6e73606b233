//! Simulates the handset's side of TS 24.390 for any number of subscribers. This state machine does no
//! I/O, and `phone` connects it to sockets.
//!
//! When it talks directly to an application server, it also plays the IMS core: it asserts the subscriber's
//! identity and sends third-party REGISTERs. When it talks to a real S-CSCF, it plays only the handset and
//! the P-CSCF.

use std::time::Instant;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rand::Rng;

use super::identity::PublicIdentity;
use super::registration::{RegisterContext, Registration};
use crate::sip::sdp::Media;
use crate::sip::{
    self, Agent, Draft, Event, Header, Invitation, Message, Parties, Refusal, Request, SessionEnd, SessionId,
    body, syntax,
};
use crate::ussd::{Failure, Imsi, ScreenKind, Text};
use crate::ussi::PROFILE;
use crate::ussi::xml::Document;

/// The characters that are percent-encoded when a dial string is put in a URI: all except letters, digits
/// and `*`.
const ESCAPED_IN_DIAL_STRING: &AsciiSet = &NON_ALPHANUMERIC.remove(b'*');

/// What the handset shows to the subscriber.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Screen {
    /// A screen that waits for the subscriber's answer.
    Prompt(Text),
    /// A notification, which the handset has already acknowledged.
    Notification(Text),
    /// The text in the network's BYE. It is empty if the BYE had no text.
    Final(Text),
    /// The error code in the network's BYE.
    Error(Failure),
    /// The status of a SIP failure response, and the text of its Warning header.
    Refused(u16, Option<String>),
    /// A request could not be delivered or had no response, the ACK never came, or the session expired.
    NoResponse,
    /// The MAP error that answered a 2G dial string.
    MapError(i64),
    /// A 2G dialogue ended for this reason before the server had accepted it.
    NotAccepted(String),
    /// The server, the network or the handset gave up a 2G dialogue for this reason.
    Aborted(String),
}

impl Screen {
    pub fn ends_dialogue(&self) -> bool {
        match self {
            Self::Prompt(_) | Self::Notification(_) => false,
            Self::Final(_)
            | Self::Error(_)
            | Self::Refused(..)
            | Self::NoResponse
            | Self::MapError(_)
            | Self::NotAccepted(_)
            | Self::Aborted(_) => true,
        }
    }
}

/// An event that [`Handsets`] reports to its user.
pub enum HandsetEvent {
    /// A session has a new screen to show.
    Screen(SessionId, Screen),
    /// A REGISTER has finished. The value is the status of the response, or `None` if no response came.
    Registered(Option<u16>),
}

/// The handset's state for one SIP session.
#[derive(Default)]
pub struct Call {
    /// Whether the network started the dialogue.
    is_pushed: bool,
    /// The USSD document of a network-initiated INVITE, which is kept until the ACK arrives.
    first_screen: Option<Document>,
}

/// Any number of simulated handsets that share one SIP user agent.
pub struct Handsets {
    /// The SIP user agent. The owner of the handsets passes messages and timeouts to it, and sends its
    /// output.
    pub agent: Agent<Call>,
    /// The Call-ID that all REGISTER requests share.
    register_call_id: String,
    /// The CSeq number of the latest REGISTER.
    register_cseq: u32,
    /// The URI that routes originating requests to a real S-CSCF. If it is set, the handsets talk to that
    /// S-CSCF as a P-CSCF would. Otherwise they talk directly to the application server.
    pub scscf: Option<String>,
    /// An IMSI to put in P-Asserted-Identity beside the subscriber's own identity.
    pub imsi: Option<Imsi>,
}

impl Handsets {
    pub fn new(settings: sip::Settings, seed: &mut impl Rng) -> Self {
        Self {
            agent: Agent::new(settings, PROFILE, seed),
            register_call_id: format!("{:016x}", seed.next_u64()),
            register_cseq: 0,
            scscf: None,
            imsi: None,
        }
    }

    /// Starts a dialogue by sending an INVITE with the dial string `code` (TS 24.390 4.5.4.1).
    pub fn dial(&mut self, now: Instant, identity: &PublicIdentity, code: Text) -> SessionId {
        let domain = &self.agent.settings().domain;
        let user = utf8_percent_encode(&code.string, ESCAPED_IN_DIAL_STRING);
        let to = format!("sip:{user};phone-context={domain}@{domain};user=dialstring");
        let from = identity.sip_uri(domain);
        // A number without a `+` is also asserted as a tel: URI, because in a SIP URI its digits could be
        // a user name.
        let by_number = identity.tel_uri().filter(|uri| !uri.starts_with("tel:+"));
        // The IMSI is asserted as a temporary public user identity (TS 23.003 13.4B).
        let by_imsi = self.imsi.map(|imsi| {
            let (mcc, mnc) = imsi.usual_network().split_at(3);
            format!("sip:{}@ims.mnc{mnc:0>3}.mcc{mcc}.3gppnetwork.org", imsi.digits())
        });
        let aliases: String = by_number.into_iter().chain(by_imsi).map(|uri| format!(", <{uri}>")).collect();
        let invitation = Invitation {
            parties: Parties { from: &from, to: &to, proxy: self.scscf.as_deref() },
            headers: Draft::default().with(Header::PAssertedIdentity, format_args!("<{from}>{aliases}")),
            part: Document::of_text(code)
                .to_draft()
                .with(Header::ContentDisposition, "render;handling=optional"),
        };
        self.agent.invite(now, invitation, Call::default()).0
    }

    /// Sends a REGISTER. Its result is reported later as [`HandsetEvent::Registered`].
    pub fn register(&mut self, now: Instant, registration: &Registration) {
        self.register_cseq += 1;
        let request = registration.request(RegisterContext {
            domain: &self.agent.settings().domain,
            contact: &self.agent.contact(),
            call_id: &self.register_call_id,
            cseq: self.register_cseq,
            is_third_party: self.scscf.is_none(),
        });
        self.agent.register(now, request);
    }

    /// Sends the subscriber's answer to a prompt in an INFO. Does nothing if the session has ended.
    pub fn answer(&mut self, now: Instant, session: SessionId, input: Text) {
        let Some(call) = self.agent.data(session) else { return };
        let marker = call.is_pushed.then_some(ScreenKind::Request);
        self.agent.send_info(now, session, Document { marker, ..Document::of_text(input) }.to_draft());
    }

    /// Ends a session from the handset's side. Does nothing if the session has already ended.
    pub fn hang_up(&mut self, now: Instant, session: SessionId) {
        if self.agent.data(session).is_some() {
            self.agent.hang_up(now, session, Draft::default());
        }
    }

    /// Handles the SIP agent's events until there is something to report, and returns it. Returns `None`
    /// when the agent has no more events.
    pub fn poll_event(&mut self, now: Instant) -> Option<HandsetEvent> {
        loop {
            let (session, screen) = match self.agent.poll_event(now)? {
                Event::Invite(invite) => {
                    if let Err(refusal) = self.handle_invite(now, &invite) {
                        self.agent.refuse(now, &invite, refusal);
                    }
                    continue;
                }
                // The handset replies to a pushed first screen only after the ACK (TS 24.390 4.5.5.2).
                Event::Established(session) => {
                    let first = self.agent.data(session).and_then(|call| call.first_screen.take());
                    (session, first.and_then(|first| self.handle_document(now, session, first)))
                }
                Event::Info(session, info) => {
                    self.agent.respond(now, &info, 200, Draft::default());
                    self.agent.stop_retransmitting_info(session);
                    (session, self.handle_document(now, session, ussd_document(&info)))
                }
                Event::Ended(session, end) => {
                    let screen = self.agent.data(session).map(|_| last_screen(end));
                    self.hang_up(now, session);
                    (session, screen)
                }
                Event::Registered(response) => {
                    return Some(HandsetEvent::Registered(response.and_then(|response| response.status())));
                }
                Event::Register(register) => {
                    self.agent.refuse(now, &register, Refusal::new(405, "this is a handset"));
                    continue;
                }
                Event::InfoDelivered(_)
                | Event::InviteMayHaveArrived(_)
                | Event::ByeFinished { .. }
                | Event::Notified(..)
                | Event::SubscriptionDue(_)
                | Event::Unsubscribed(..) => continue,
            };
            if let Some(screen) = screen {
                return Some(HandsetEvent::Screen(session, screen));
            }
        }
    }

    /// Accepts a network-initiated INVITE. Returns the refusal to send if the INVITE has no USSD request or
    /// notification, or if its body is unusable.
    fn handle_invite(&mut self, now: Instant, invite: &Request) -> Result<(), Refusal> {
        let parts = body::parts(invite)?;
        let pushed = Document::find(&parts)?.filter(|document| document.marker.is_some());
        let first_screen = Some(pushed.ok_or(Refusal::new(415, "this handset takes only USSD"))?);
        self.agent.accept(now, invite, Media::answer(&parts)?, Call { is_pushed: true, first_screen });
        Ok(())
    }

    /// Turns a USSD document from the network into a screen, if the document has text. A notification is
    /// acknowledged at once with an INFO.
    fn handle_document(&mut self, now: Instant, session: SessionId, document: Document) -> Option<Screen> {
        if document.marker != Some(ScreenKind::Notify) {
            return document.into_text().map(Screen::Prompt);
        }
        self.agent.send_info(
            now,
            session,
            Document { marker: document.marker, ..Document::default() }.to_draft(),
        );
        document.into_text().map(Screen::Notification)
    }
}

/// Returns the USSD document in a message, or an empty document if it is missing or malformed.
fn ussd_document(message: &Message) -> Document {
    Document::in_message(message).ok().flatten().unwrap_or_default()
}

/// Returns the screen that tells the subscriber how the session ended.
fn last_screen(end: SessionEnd) -> Screen {
    match end {
        SessionEnd::Bye(bye) => {
            let document = ussd_document(&bye);
            document
                .error
                .map_or_else(|| Screen::Final(document.into_text().unwrap_or_default()), Screen::Error)
        }
        SessionEnd::Refused(response) => {
            let warning = response.header(Header::Warning).and_then(|warning| warning.splitn(3, ' ').nth(2));
            Screen::Refused(
                response.status().unwrap_or_default(),
                warning.map(|text| syntax::unquote(text).to_owned()),
            )
        }
        SessionEnd::NoAck | SessionEnd::Undelivered(_) | SessionEnd::Expired => Screen::NoResponse,
    }
}
