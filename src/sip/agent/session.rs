//! An INVITE session, and the requests that reach it.

use std::time::Instant;

use super::session_timer::SessionTimer;
use super::{Agent, End, Event, SessionId};
use crate::sip::dialog::Dialog;
use crate::sip::label::Label;
use crate::sip::local::Local;
use crate::sip::sdp::{self, Media};
use crate::sip::syntax::value_and_params;
use crate::sip::transaction::ClientKey;
use crate::sip::{Draft, Header, Message, Refusal, Request, body, charging};

pub enum State {
    AwaitingAnswer {
        invite: ClientKey,
    },
    /// A BYE may not be sent before the ACK (RFC 3261 15), so one asked for meanwhile waits here.
    AwaitingAck {
        bye: Option<Box<Draft>>,
    },
    Established,
    /// The peer has no dialog any more, so hanging up sends nothing.
    Gone,
    /// Our BYE is on its way.
    Closing,
}

pub struct Session<T> {
    pub data: Option<T>,
    pub state: State,
    pub secret: u64,
    pub listener: usize,
    /// `None` until our INVITE is answered.
    pub dialog: Option<Dialog>,
    pub icid: Box<str>,
    pub media: Media,
    pub sdp_version: u32,
    pub timer: Option<SessionTimer>,
    pub peer_allows_update: bool,
    pub expects_bye: bool,
    /// Our requests that are under way.
    pub info: Option<ClientKey>,
    pub refresh: Option<ClientKey>,
}

impl<T> Session<T> {
    pub fn new(
        local: &mut Local,
        state: State,
        listener: usize,
        icid: Option<&str>,
        media: Media,
        data: T,
    ) -> Self {
        Self {
            data: Some(data),
            state,
            secret: local.random(),
            listener,
            dialog: None,
            icid: icid.map_or_else(|| local.unique().into(), Box::from),
            media,
            sdp_version: 1,
            timer: None,
            peer_allows_update: false,
            expects_bye: false,
            info: None,
            refresh: None,
        }
    }

    pub fn with_sdp(&self, local: &Local, draft: Draft) -> Draft {
        let id = (self.secret >> 33) as u32;
        draft.with_body(
            sdp::MEDIA_TYPE,
            self.media.describe(&local.sdp_origins[self.listener], id, self.sdp_version),
        )
    }
}

impl<T> Agent<T> {
    /// Answers an initial INVITE with 200. Without `answer`, the 200 carries an offer.
    pub fn accept(&mut self, now: Instant, invite: &Request, answer: Option<Media>, data: T) -> SessionId {
        let (state, media) = (State::AwaitingAck { bye: None }, answer.unwrap_or_else(Media::offer));
        let mut session =
            Session::new(&mut self.local, state, invite.source.listener, invite.icid(), media, data);
        session.peer_allows_update = invite.lists(Header::Allow, "UPDATE");
        let id = self.sessions.insert_with_key(|id| Session {
            dialog: Some(Dialog::answering(invite, Label::new(session.secret, id))),
            ..session
        });
        self.confirm(now, id, invite, SessionTimer::negotiate(invite).unwrap_or_default(), true);
        id
    }

    pub fn icid(&self, id: SessionId) -> &str {
        self.sessions.get(id).map_or("", |session| &session.icid)
    }

    /// The 200 to an INVITE or UPDATE.
    fn confirm(
        &mut self,
        now: Instant,
        id: SessionId,
        request: &Request,
        timer: Option<SessionTimer>,
        with_sdp: bool,
    ) {
        self.set_session_timer(now, id, timer);
        let Some(session) = self.sessions.get(id) else { return };
        let mut draft = self
            .capabilities(Draft::default().with_text(Header::Contact, self.local.contact(session.listener)));
        if let Some(timer) = timer {
            draft = timer.on_response(draft, request);
        }
        draft = charging::on_response(draft, request, Some(&session.icid), self.local.ioi());
        if with_sdp {
            draft = session.with_sdp(&self.local, draft);
        }
        let tag = Label::new(session.secret, id);
        self.servers.respond(now, &mut self.local, request, (200, tag, &draft), Some(id));
    }

    /// The ACK has come or never will. `event` says which.
    pub(super) fn stop_awaiting_ack(&mut self, now: Instant, id: SessionId, event: Event) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        match &mut session.state {
            State::AwaitingAck { bye } => {
                let bye = bye.take();
                session.state = State::Established;
                match bye {
                    Some(bye) => self.hang_up(now, id, *bye),
                    None => self.events.push_back(event),
                }
            }
            // This was a re-INVITE, whose ACK is no news.
            State::Established if matches!(event, Event::Ended(..)) => self.events.push_back(event),
            _ => {}
        }
    }

    pub(super) fn find_session(&self, request: &Message) -> Option<SessionId> {
        let tag = Label::parse(request.recipient_tag())?;
        let session = self.sessions.get(tag.key()).filter(|session| session.secret == tag.secret)?;
        let dialog = session.dialog.as_ref().filter(|_| !matches!(session.state, State::Gone))?;
        (*dialog.call_id == *request.call_id() && *dialog.remote_tag == *request.sender_tag())
            .then(|| tag.key())
    }

    pub(super) fn request_in_session(&mut self, now: Instant, id: SessionId, request: Request) {
        let Some(Session { dialog: Some(dialog), data, .. }) = self.sessions.get_mut(id) else { return };
        let is_hung_up = data.is_none();
        let served = dialog.check_order(&request).and_then(|()| match request.method() {
            "BYE" | "INFO" | "OPTIONS" => Ok(()),
            "PRACK" => Err(Refusal::new(481, "no reliable provisional response was sent")),
            _ if is_hung_up => Err(Refusal::new(481, "the session is ending")),
            _ => self.modify(now, id, &request),
        });
        match (served, request.method()) {
            (Err(refusal), _) => self.refuse(now, &request, refusal),
            (Ok(()), "OPTIONS") => self.answer_options(now, &request),
            (Ok(()), "BYE") => {
                self.respond(now, &request, 200, Draft::default());
                self.peer_gone(id, End::Bye(request.into_message()));
            }
            (Ok(()), "INFO") => match self.check_package(&request) {
                Err(refusal) => self.refuse(now, &request, refusal),
                Ok(()) if is_hung_up => self.respond(now, &request, 200, Draft::default()),
                Ok(()) => self.events.push_back(Event::Info(id, request)),
            },
            (Ok(()), _) => {}
        }
    }

    /// RFC 6086 4.2.2. Some handsets leave Info-Package out.
    fn check_package(&self, info: &Message) -> Result<(), Refusal> {
        let ours = self.profile.info_package;
        match info.header(Header::InfoPackage).map(value_and_params) {
            Some((package, _)) if !package.eq_ignore_ascii_case(ours) => {
                Err(Refusal::new(469, "this info package is not supported").with(Header::RecvInfo, ours))
            }
            _ => Ok(()),
        }
    }

    /// A re-INVITE or an UPDATE: a new target, a refreshed timer, and still no media.
    fn modify(&mut self, now: Instant, id: SessionId, request: &Request) -> Result<(), Refusal> {
        let answer = Media::answer(&body::parts(request)?)?;
        let timer = SessionTimer::negotiate(request)?;
        let with_sdp = answer.is_some() || request.method() == "INVITE";
        let Some(session) = self.sessions.get_mut(id) else { return Ok(()) };
        if with_sdp && session.refresh.is_some() && !session.peer_allows_update {
            return Err(Refusal::new(491, "our own re-INVITE is pending"));
        }
        if let Some(answer) = answer.filter(|answer| *answer != session.media) {
            session.media = answer;
            session.sdp_version += 1;
        }
        if let Some(dialog) = &mut session.dialog {
            dialog.refresh_target(request);
        }
        self.confirm(now, id, request, timer, with_sdp);
        Ok(())
    }

    pub(super) fn peer_gone(&mut self, id: SessionId, why: End) {
        match self.sessions.get_mut(id) {
            Some(session) if session.data.is_some() => {
                session.state = State::Gone;
                self.events.push_back(Event::Ended(id, why));
            }
            _ => drop(self.sessions.remove(id)),
        }
    }
}
