//! Applies the outcome of one of our requests (INVITE, INFO, UPDATE or BYE) to the session that sent it.

use std::time::Instant;

use super::event::{Event, SessionEnd};
use super::session::State;
use super::user_agent::Agent;
use crate::sip::SessionId;
use crate::sip::keys::ClientKey;
use crate::sip::transaction::{Outcome, T4};

impl<T> Agent<T> {
    /// Handles the outcome of the client transaction `key`. The session may already have been removed.
    pub(super) fn handle_session_outcome(
        &mut self,
        now: Instant,
        id: SessionId,
        key: ClientKey,
        outcome: Outcome,
    ) {
        let session = self.sessions.get_mut(id);
        let (result, hop) = match outcome {
            Outcome::Accepted(mut dialog, charging) => {
                if let Some(session) =
                    session.filter(|session| matches!(session.state, State::AwaitingAnswer { .. }))
                {
                    session.state = State::Established;
                    session.dialog = Some(*dialog);
                    return self.events.push_back(Event::Established(id));
                }
                // The 2xx is from a second fork, or it crossed our CANCEL. The dialog is not wanted, so we
                // end it with a BYE (RFC 3261 13.2.2.4).
                let bye = dialog.next_request("BYE", &charging);
                self.client_transactions.send(now, &mut self.local, bye, None);
                return;
            }
            Outcome::MayHaveArrived => return self.events.push_back(Event::InviteMayHaveArrived(id)),
            Outcome::Final(response, hop) => (Ok(response), Some(hop)),
            Outcome::Undelivered(reason) => (Err(reason), None),
        };
        let Some(session) = session else { return };
        if let Some(dialog) = &mut session.dialog {
            dialog.last_hop = hop.or(dialog.last_hop);
        }
        let was_refresh = session.pending_refresh.take_if(|refresh| *refresh == key).is_some();
        let was_info = session.pending_info.take_if(|info| *info == key).is_some();
        let status = result.as_ref().ok().and_then(|response| response.status());
        match (&session.state, status, result) {
            // A closing session waits for the outcome of its BYE, not of an earlier refresh.
            (State::Closing, ..) if was_refresh => {}
            (State::Closing, ..) => {
                let expects_bye = session.expects_bye;
                self.report_bye(id, matches!(status, Some(..300)));
                if expects_bye { self.sessions.set_deadline(id, now + T4) } else { self.remove_session(id) }
            }
            // Our INVITE failed, or the peer does not know the dialog. No BYE is needed in either case.
            (State::AwaitingAnswer { .. }, _, result) | (_, Some(481), result) => {
                self.terminate_session(id, result.map_or_else(SessionEnd::Undelivered, SessionEnd::Refused));
            }
            // A 408 to a refresh ends the session (RFC 4028 clause 10), so it is left to the last arm.
            (_, Some(status), Ok(response)) if was_refresh && status != 408 => {
                self.handle_refresh_response(now, id, &response)
            }
            (_, Some(..300), _) if was_info => self.events.push_back(Event::InfoDelivered(id)),
            (_, Some(..300), _) => {}
            (_, _, result) => self.events.push_back(Event::Ended(
                id,
                result.map_or_else(SessionEnd::Undelivered, SessionEnd::Refused),
            )),
        }
    }
}
