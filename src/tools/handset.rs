//! The handset's side of TS 24.390, for any number of subscribers. It also stands in for the core
//! that would assert who they are, or only for its P-CSCF.

use std::time::Instant;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rand::Rng;

use super::identity::PublicIdentity;
use super::registration::Registration;
use crate::sip::sdp::Media;
use crate::sip::{
    self, Agent, Draft, End, Event, Header, Invitation, Message, Parties, Refusal, Request, SessionId, body,
    syntax,
};
use crate::ussd::{Failure, Imsi, ScreenKind, Text};
use crate::ussi::PROFILE;
use crate::ussi::xml::Document;

const ESCAPED_IN_DIAL_STRING: &AsciiSet = &NON_ALPHANUMERIC.remove(b'*');

/// What the subscriber sees. All but the first two end the dialogue.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Screen {
    Prompt(Text),
    /// A notification, which has been acknowledged.
    Notice(Text),
    Final(Text),
    Error(Failure),
    /// A failure response, and the text of its Warning.
    Refused(u16, Option<String>),
    NoResponse,
}

pub enum News {
    Screen(SessionId, Screen),
    /// The status of the response to a REGISTER, if one came.
    Registered(Option<u16>),
}

#[derive(Default)]
pub struct Call {
    is_pushed: bool,
    /// What the INVITE brought.
    first: Option<Document>,
}

pub struct Handsets {
    pub agent: Agent<Call>,
    /// Of every REGISTER.
    call_id: String,
    registers: u32,
    /// The originating route of an S-CSCF that is talked to as its P-CSCF would.
    pub scscf: Option<String>,
    /// Asserted beside the number.
    pub imsi: Option<Imsi>,
}

impl Handsets {
    pub fn new(settings: sip::Settings, seed: &mut impl Rng) -> Self {
        Self {
            agent: Agent::new(settings, PROFILE, seed),
            call_id: format!("{:016x}", seed.next_u64()),
            registers: 0,
            scscf: None,
            imsi: None,
        }
    }

    /// 4.5.4.1.
    pub fn dial(&mut self, now: Instant, identity: &PublicIdentity, code: Text) -> SessionId {
        let domain = &self.agent.settings().domain;
        let user = utf8_percent_encode(&code.string, ESCAPED_IN_DIAL_STRING);
        let to = format!("sip:{user};phone-context={domain}@{domain};user=dialstring");
        let from = identity.sip_uri(domain);
        // Without a +, only a tel: URI shows that the digits are a number.
        let by_number = identity.tel_uri().filter(|uri| !uri.starts_with("tel:+"));
        // TS 23.003 13.4B.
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

    /// [`News::Registered`] follows.
    pub fn register(&mut self, now: Instant, registration: &Registration) {
        self.registers += 1;
        let request = registration.request(
            &self.agent.settings().domain,
            &self.agent.contact(),
            (&self.call_id, self.registers),
            self.scscf.is_some(),
        );
        self.agent.register(now, request);
    }

    pub fn answer(&mut self, now: Instant, session: SessionId, input: Text) {
        let Some(call) = self.agent.data(session) else { return };
        let marker = call.is_pushed.then_some(ScreenKind::Request);
        self.agent.send_info(now, session, Document { marker, ..Document::of_text(input) }.to_draft());
    }

    pub fn hang_up(&mut self, now: Instant, session: SessionId) {
        if self.agent.data(session).is_some() {
            self.agent.hang_up(now, session, Draft::default());
        }
    }

    pub fn poll_news(&mut self, now: Instant) -> Option<News> {
        loop {
            let (session, screen) = match self.agent.poll_event(now)? {
                Event::Invite(invite) => {
                    self.invited(now, &invite)
                        .unwrap_or_else(|refusal| self.agent.refuse(now, &invite, refusal));
                    continue;
                }
                // 4.5.5.2: the first screen is replied to only after the ACK.
                Event::Established(session) => {
                    let first = self.agent.data(session).and_then(|call| call.first.take());
                    (session, first.and_then(|first| self.display(now, session, first)))
                }
                Event::Info(session, info) => {
                    self.agent.respond(now, &info, 200, Draft::default());
                    self.agent.settle_info(session);
                    (session, self.display(now, session, document(&info)))
                }
                Event::Ended(session, end) => {
                    let screen = self.agent.data(session).map(|_| last_screen(end));
                    self.hang_up(now, session);
                    (session, screen)
                }
                Event::Registered(response) => {
                    return Some(News::Registered(response.and_then(|response| response.status())));
                }
                Event::Register(register) => {
                    self.agent.refuse(now, &register, Refusal::new(405, "this is a handset"));
                    continue;
                }
                Event::Notified(..) | Event::SubscriptionDue(_) | Event::Unsubscribed(..) => continue,
            };
            if let Some(screen) = screen {
                return Some(News::Screen(session, screen));
            }
        }
    }

    fn invited(&mut self, now: Instant, invite: &Request) -> Result<(), Refusal> {
        let parts = body::parts(invite)?;
        let first = Document::find(&parts)?.filter(|document| document.marker.is_some());
        let first = Some(first.ok_or(Refusal::new(415, "this handset takes only USSD"))?);
        self.agent.accept(now, invite, Media::answer(&parts)?, Call { is_pushed: true, first });
        Ok(())
    }

    fn display(&mut self, now: Instant, session: SessionId, document: Document) -> Option<Screen> {
        if document.marker != Some(ScreenKind::Notify) {
            return document.into_text().map(Screen::Prompt);
        }
        self.agent.send_info(
            now,
            session,
            Document { marker: document.marker, ..Document::default() }.to_draft(),
        );
        document.into_text().map(Screen::Notice)
    }
}

fn document(message: &Message) -> Document {
    Document::in_message(message).ok().flatten().unwrap_or_default()
}

fn last_screen(end: End) -> Screen {
    match end {
        End::Bye(bye) => {
            let document = document(&bye);
            document
                .error
                .map_or_else(|| Screen::Final(document.into_text().unwrap_or_default()), Screen::Error)
        }
        End::Refused(response) => {
            let warning = response.header(Header::Warning).and_then(|warning| warning.splitn(3, ' ').nth(2));
            Screen::Refused(
                response.status().unwrap_or_default(),
                warning.map(|text| syntax::unquote(text).to_owned()),
            )
        }
        End::NoAck | End::Undelivered(_) | End::Expired => Screen::NoResponse,
    }
}
