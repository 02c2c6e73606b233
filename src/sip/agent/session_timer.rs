//! RFC 4028. We ask for no timer ourselves: the bridge's own end every dialogue.

use std::time::{Duration, Instant};

use super::session::State;
use super::{Agent, End, Event, SessionId};
use crate::sip::syntax::{Params, number, value_and_params};
use crate::sip::{Draft, Header, Message, Refusal};

const MIN_SECONDS: u32 = 90;

#[derive(Clone, Copy)]
pub struct SessionTimer {
    seconds: u32,
    we_refresh: bool,
}

fn session_expires(message: &Message) -> Option<(Option<u32>, Params<'_>)> {
    let (seconds, params) = value_and_params(message.header(Header::SessionExpires)?);
    Some((number(seconds), params))
}

fn supports_timer(request: &Message) -> bool {
    request.lists(Header::Supported, "timer") || request.lists(Header::Require, "timer")
}

impl SessionTimer {
    /// Clause 9. Given the choice, we leave refreshing to the peer.
    pub fn negotiate(request: &Message) -> Result<Option<Self>, Refusal> {
        let Some((seconds, params)) = session_expires(request) else { return Ok(None) };
        let seconds = seconds.ok_or(Refusal::new(400, "malformed Session-Expires"))?;
        if seconds < MIN_SECONDS && supports_timer(request) {
            return Err(
                Refusal::new(422, "Session-Expires is below 90 seconds").with(Header::MinSe, MIN_SECONDS)
            );
        }
        let we_refresh = !supports_timer(request) || params.is("refresher", "uas");
        Ok(Some(Self { seconds: seconds.max(MIN_SECONDS), we_refresh }))
    }

    pub fn on_response(self, draft: Draft, request: &Message) -> Draft {
        let refresher = if self.we_refresh { "uas" } else { "uac" };
        let draft =
            draft.with(Header::SessionExpires, format_args!("{};refresher={refresher}", self.seconds));
        if supports_timer(request) { draft.with(Header::Require, "timer") } else { draft }
    }

    /// Clause 10: refresh at half time, and give up shortly before the end.
    fn delay(self) -> Duration {
        let seconds =
            if self.we_refresh { self.seconds / 2 } else { self.seconds - (self.seconds / 3).min(32) };
        Duration::from_secs(seconds.into())
    }
}

impl<T> Agent<T> {
    pub(super) fn set_session_timer(&mut self, now: Instant, id: SessionId, timer: Option<SessionTimer>) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.timer = timer;
        }
        self.sessions.set_deadline(id, timer.map(|timer| now + timer.delay()));
    }

    pub(super) fn session_due(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(id) else { return };
        match (&session.state, session.timer) {
            (State::Closing, _) => drop(self.sessions.remove(id)),
            (_, Some(SessionTimer { seconds, we_refresh: true })) => {
                let draft = Draft::default()
                    .with(Header::Contact, self.local.contact(session.listener))
                    .with(Header::Supported, "timer")
                    .with(Header::SessionExpires, format_args!("{seconds};refresher=uac"));
                let (method, draft) = if session.peer_allows_update {
                    ("UPDATE", draft)
                } else {
                    ("INVITE", session.with_sdp(&self.local, self.capabilities(draft)))
                };
                let refresh = self.send_in_session(now, id, method, draft);
                if let Some(session) = self.sessions.get_mut(id) {
                    session.refresh = refresh;
                }
            }
            _ => self.events.push_back(Event::Ended(id, End::Expired)),
        }
    }

    /// Our refresh has its response. After a refusal, the peer has the interval's second half.
    pub(super) fn refreshed(&mut self, now: Instant, id: SessionId, response: &Message) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let (Some(old), Some(dialog)) = (session.timer, &mut session.dialog) else { return };
        let timer = match session_expires(response) {
            _ if response.status() >= Some(300) && !old.we_refresh => return,
            _ if response.status() >= Some(300) => {
                SessionTimer { seconds: old.seconds / 2, we_refresh: false }
            }
            Some((Some(seconds), params)) => {
                SessionTimer { seconds: seconds.max(MIN_SECONDS), we_refresh: !params.is("refresher", "uas") }
            }
            _ => old,
        };
        if response.status() < Some(300) {
            dialog.refresh_target(response);
        }
        self.set_session_timer(now, id, Some(timer));
    }
}
