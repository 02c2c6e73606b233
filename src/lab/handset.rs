//! The handset's side of TS 24.390, for any number of subscribers. It also stands in for the core
//! that would assert who they are.

use std::time::Instant;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rand::Rng;

use crate::sip::{self, Agent, Draft, End, Event, Header, Invitation, Message, Refusal, SessionId, syntax};
use crate::ussd::{Failure, Msisdn, Text};
use crate::ussi::PROFILE;
use crate::ussi::xml::Document;

const ESCAPED_IN_DIAL_STRING: &AsciiSet = &NON_ALPHANUMERIC.remove(b'*');

/// What the subscriber sees. All but a prompt end the dialogue.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Screen {
    Prompt(Text),
    Final(Text),
    Error(Failure),
    /// A failure response, and the text of its Warning.
    Refused(u16, Option<String>),
    NoResponse,
}

pub struct Handsets {
    pub agent: Agent<()>,
}

impl Handsets {
    pub fn new(settings: sip::Settings, seed: &mut impl Rng) -> Self {
        Self { agent: Agent::new(settings, PROFILE, seed) }
    }

    /// 4.5.4.1.
    pub fn dial(&mut self, now: Instant, from: Msisdn, code: Text) -> SessionId {
        let domain = &self.agent.settings().domain;
        let user = utf8_percent_encode(&code.string, ESCAPED_IN_DIAL_STRING);
        let (to, from) = (
            format!("sip:{user};phone-context={domain}@{domain};user=dialstring"),
            format!("sip:{from}@{domain}"),
        );
        let invitation = Invitation {
            from: &from,
            to: &to,
            proxy: None,
            headers: Draft::default().with(Header::PAssertedIdentity, format_args!("<{from}>")),
            part: Document::of_text(code)
                .to_draft()
                .with(Header::ContentDisposition, "render;handling=optional"),
        };
        self.agent.invite(now, invitation, ())
    }

    pub fn answer(&mut self, now: Instant, session: SessionId, input: Text) {
        self.agent.send_info(now, session, Document::of_text(input).to_draft());
    }

    pub fn hang_up(&mut self, now: Instant, session: SessionId) {
        self.agent.hang_up(now, session, Draft::default());
    }

    pub fn poll_screen(&mut self, now: Instant) -> Option<(SessionId, Screen)> {
        loop {
            match self.agent.poll_event(now)? {
                Event::Invite(invite) => {
                    self.agent.refuse(now, &invite, Refusal::new(486, "this handset only dials"))
                }
                Event::Established(_) => {}
                Event::Info(session, info) => match document(&info).into_text() {
                    Some(text) => {
                        self.agent.respond(now, &info, 200, Draft::default());
                        self.agent.settle_info(session);
                        return Some((session, Screen::Prompt(text)));
                    }
                    None => self.agent.refuse(now, &info, Refusal::new(400, "a prompt needs a ussd-string")),
                },
                Event::Ended(session, _) if self.agent.data(session).is_none() => {}
                Event::Ended(session, end) => {
                    self.hang_up(now, session);
                    return Some((session, last_screen(end)));
                }
            }
        }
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
        End::NoAck | End::Unreachable | End::Expired => Screen::NoResponse,
    }
}
