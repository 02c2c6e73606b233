//! Runs session timers (RFC 4028): sends our refresh requests, and ends a session that was not refreshed.

use std::time::Instant;

use super::event::{Event, SessionEnd};
use super::session::State;
use super::session_timer::{MIN_SE_SECONDS, SessionTimer, session_expires};
use super::user_agent::Agent;
use crate::sip::{Draft, Header, Message, SessionId};

impl<T> Agent<T> {
    /// Restarts the session timer, or stops it if `timer` is `None`.
    pub(super) fn set_session_timer(&mut self, now: Instant, id: SessionId, timer: Option<SessionTimer>) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.timer = timer;
        }
        self.sessions.set_deadline(id, timer.map(|timer| now + timer.delay()));
    }

    /// Acts on a session whose deadline has passed. A closing session is removed. Any other session is
    /// refreshed if we are the refresher, and otherwise has expired.
    pub(super) fn handle_session_timeout(&mut self, now: Instant, id: SessionId) {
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
                    ("INVITE", session.with_sdp(&self.local, self.with_session_capabilities(draft)))
                };
                let refresh = self.send_in_session(now, id, method, draft);
                if let Some(session) = self.sessions.get_mut(id) {
                    session.pending_refresh = refresh;
                }
            }
            _ => self.events.push_back(Event::Ended(id, SessionEnd::Expired)),
        }
    }

    /// Handles the final response to our refresh request. A 2xx restarts the session timer. After a failure
    /// response we stop refreshing, and the peer has the second half of the interval in which to refresh.
    pub(super) fn handle_refresh_response(&mut self, now: Instant, id: SessionId, response: &Message) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let Some(old) = session.timer else { return };
        let Some(dialog) = &mut session.dialog else { return };
        let timer = if response.status() < Some(300) {
            dialog.refresh_target(response);
            match session_expires(response) {
                Some((Some(seconds), params)) => SessionTimer {
                    seconds: seconds.max(MIN_SE_SECONDS),
                    we_refresh: !params.has_value("refresher", "uas"),
                },
                _ => old,
            }
        } else if old.we_refresh {
            SessionTimer { seconds: old.seconds / 2, we_refresh: false }
        } else {
            return;
        };
        self.set_session_timer(now, id, Some(timer));
    }
}
