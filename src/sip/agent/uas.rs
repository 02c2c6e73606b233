//! The UAS side of a session: accepting an INVITE, waiting for its ACK, and serving the requests that
//! arrive within the dialog.

use std::time::Instant;

use super::event::{Event, SessionEnd};
use super::session::{Session, State};
use super::session_timer::SessionTimer;
use super::user_agent::Agent;
use crate::sip::dialog::Dialog;
use crate::sip::label::Label;
use crate::sip::sdp::Media;
use crate::sip::syntax::value_and_params;
use crate::sip::transaction::FinalResponse;
use crate::sip::{Draft, Header, Message, Refusal, Request, SessionId, body, charging};

impl<T> Agent<T> {
    /// Accepts an initial INVITE with 200, and creates its session. The 200 carries `answer` as its SDP
    /// answer. If `answer` is `None`, the 200 carries an SDP offer instead.
    pub fn accept(&mut self, now: Instant, invite: &Request, answer: Option<Media>, data: T) -> SessionId {
        let state = State::AwaitingAck { bye: None };
        let media = answer.unwrap_or_else(Media::offer);
        let mut session =
            Session::new(&mut self.local, state, invite.source.listener, invite.icid(), media, data);
        session.peer_allows_update = invite.has_token(Header::Allow, "UPDATE");
        let id = self.sessions.insert_with_key(|id| Session {
            dialog: Some(Dialog::from_request(invite, Label::new(session.secret, id))),
            ..session
        });
        self.send_ok(now, id, invite, SessionTimer::negotiate(invite).unwrap_or_default(), true);
        id
    }

    /// Sends the 200 to an INVITE or an UPDATE, and restarts the session timer with the negotiated value.
    fn send_ok(
        &mut self,
        now: Instant,
        id: SessionId,
        request: &Request,
        timer: Option<SessionTimer>,
        with_sdp: bool,
    ) {
        self.set_session_timer(now, id, timer);
        let Some(session) = self.sessions.get(id) else { return };
        let mut draft = self.with_session_capabilities(
            Draft::default().with_text(Header::Contact, self.local.contact(session.listener)),
        );
        if let Some(timer) = timer {
            draft = timer.add_to_response(draft, request);
        }
        draft = charging::add_to_response(draft, request, Some(&session.icid), self.local.ioi());
        if with_sdp {
            draft = session.with_sdp(&self.local, draft);
        }
        let tag = Label::new(session.secret, id);
        let response = FinalResponse { status: 200, tag, draft: &draft, session: Some(id) };
        self.server_transactions.respond(now, &mut self.local, request, response);
    }

    /// Ends the wait for the ACK to our 200. `event` is `Established` if the ACK arrived, and `Ended` if
    /// the wait timed out. If the application has already hung up, its BYE is sent and no event is reported.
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
            // The 200 was for a re-INVITE. The application is told only if the ACK did not arrive.
            State::Established if matches!(event, Event::Ended(..)) => self.events.push_back(event),
            State::Established | State::AwaitingAnswer { .. } | State::Terminated | State::Closing => {}
        }
    }

    /// Serves a request within a session's dialog. Only an INFO is left for the application to answer.
    pub(super) fn handle_in_dialog_request(&mut self, now: Instant, id: SessionId, request: Request) {
        let Some(Session { dialog: Some(dialog), data, .. }) = self.sessions.get_mut(id) else { return };
        let is_hung_up = data.is_none();
        let result = dialog.advance_remote_cseq(&request).and_then(|()| match request.method() {
            "BYE" | "INFO" | "OPTIONS" => Ok(()),
            "PRACK" => Err(Refusal::new(481, "no reliable provisional response was sent")),
            _ if is_hung_up => Err(Refusal::new(481, "the session is ending")),
            _ => self.modify_session(now, id, &request),
        });
        match (result, request.method()) {
            (Err(refusal), _) => self.refuse(now, &request, refusal),
            (Ok(()), "OPTIONS") => self.respond_to_options(now, &request),
            (Ok(()), "BYE") => {
                self.respond(now, &request, 200, Draft::default());
                self.terminate_session(id, SessionEnd::Bye(request.into_message()));
            }
            (Ok(()), "INFO") => match self.check_info_package(&request) {
                Err(refusal) => self.refuse(now, &request, refusal),
                Ok(()) if is_hung_up => self.respond(now, &request, 200, Draft::default()),
                Ok(()) => self.events.push_back(Event::Info(id, request)),
            },
            // `modify_session` has already responded to a re-INVITE or an UPDATE.
            (Ok(()), _) => {}
        }
    }

    /// Refuses an INFO that names another info package (RFC 6086 4.2.2). An INFO without Info-Package is
    /// accepted, because some handsets leave that header field out.
    fn check_info_package(&self, info: &Message) -> Result<(), Refusal> {
        let ours = self.profile.info_package;
        match info.header(Header::InfoPackage).map(value_and_params) {
            Some((package, _)) if !package.eq_ignore_ascii_case(ours) => {
                Err(Refusal::new(469, "this info package is not supported").with(Header::RecvInfo, ours))
            }
            _ => Ok(()),
        }
    }

    /// Serves a re-INVITE or an UPDATE: updates the remote target, refreshes the session timer and sends
    /// 200. Any SDP offer is answered, but the session still carries no media.
    fn modify_session(&mut self, now: Instant, id: SessionId, request: &Request) -> Result<(), Refusal> {
        let answer = Media::answer(&body::parts(request)?)?;
        let timer = SessionTimer::negotiate(request)?;
        let with_sdp = answer.is_some() || request.method() == "INVITE";
        let Some(session) = self.sessions.get_mut(id) else { return Ok(()) };
        if with_sdp && session.pending_refresh.is_some() && !session.peer_allows_update {
            return Err(Refusal::new(491, "our own re-INVITE is pending"));
        }
        if let Some(answer) = answer.filter(|answer| *answer != session.media) {
            session.media = answer;
            session.sdp_version += 1;
        }
        if let Some(dialog) = &mut session.dialog {
            dialog.refresh_target(request);
        }
        self.send_ok(now, id, request, timer, with_sdp);
        Ok(())
    }

    /// Ends a session whose dialog no longer exists at the peer, or was never created. The application is
    /// told, unless it has already hung up, in which case the session is removed.
    pub(super) fn terminate_session(&mut self, id: SessionId, reason: SessionEnd) {
        match self.sessions.get_mut(id) {
            Some(session) if session.data.is_some() => {
                session.state = State::Terminated;
                self.events.push_back(Event::Ended(id, reason));
            }
            _ => self.remove_session(id),
        }
    }
}
