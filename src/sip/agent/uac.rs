//! The UAC side of the agent: sending INVITE, INFO and REGISTER, and ending a session with BYE or CANCEL.

use std::time::Instant;

use super::session::{Session, State};
use super::user_agent::{Agent, Owner};
use crate::sip::compose::{Envelope, UnsentRequest};
use crate::sip::dialog::{Dialog, SavedDialog};
use crate::sip::keys::ClientKey;
use crate::sip::label::Label;
use crate::sip::outgoing::Outgoing;
use crate::sip::sdp::Media;
use crate::sip::transaction::TRANSACTION_TIMEOUT;
use crate::sip::{Draft, Header, Query, SessionId, Uri, body, charging};

/// The URIs that address a request outside any dialog.
#[derive(Clone, Copy)]
pub struct Parties<'a> {
    /// The URI for From.
    pub from: &'a str,
    /// The URI for To, which is also the Request-URI.
    pub to: &'a str,
    /// The URI of a proxy to send the request through. It is put in Route as a loose route.
    pub proxy: Option<&'a str>,
}

/// The parts of an initial INVITE that the application chooses.
pub struct Invitation<'a> {
    pub parties: Parties<'a>,
    /// Header fields to send in addition to the agent's own.
    pub headers: Draft,
    /// A body part to send beside the SDP offer, in a multipart body.
    pub part: Draft,
}

impl<T> Agent<T> {
    /// Chooses the listener to name in the Contact of a request to these parties.
    pub(super) fn listener_for(&self, parties: Parties<'_>) -> usize {
        self.local.listener_towards(Query::for_uri(parties.proxy.unwrap_or(parties.to)).as_ref())
    }

    /// Sends a request outside any dialog, with `tag` as its From tag. Returns the request's transaction
    /// and its new Call-ID.
    pub(super) fn send_initial(
        &mut self,
        now: Instant,
        method: &'static str,
        parties: Parties<'_>,
        tag: Label,
        draft: &Draft,
        owner: Owner,
    ) -> (ClientKey, String) {
        let Parties { from, to, proxy } = parties;
        let call_id = self.local.unique_id();
        let envelope = Envelope {
            method,
            uri: to,
            route: &proxy.map(loose_route).unwrap_or_default(),
            from: &format!("<{from}>;tag={tag}"),
            to: &format!("<{to}>"),
            call_id: &call_id,
            cseq: 1,
        };
        let outgoing = Outgoing {
            request: UnsentRequest::new(envelope, draft),
            next_hop: Query::for_uri(proxy.unwrap_or(to)),
            preferred_hop: None,
        };
        (self.client_transactions.send(now, &mut self.local, outgoing, Some(owner)), call_id)
    }

    /// Sends an initial INVITE. Returns the new session and its Call-ID.
    pub fn invite(&mut self, now: Instant, invitation: Invitation<'_>, data: T) -> (SessionId, String) {
        let Invitation { parties, headers, part } = invitation;
        let listener = self.listener_for(parties);
        // The state is a placeholder. The INVITE's transaction cannot start until the session has its key,
        // because the From tag contains that key.
        let session = Session::new(&mut self.local, State::Terminated, listener, None, Media::offer(), data);
        let draft =
            self.with_session_capabilities(headers.with(Header::Contact, self.local.contact(listener)));
        let draft = charging::add_to_request(
            draft.with(Header::Supported, "100rel"),
            &session.icid,
            self.local.ioi(),
        );
        let draft = body::with_parts(draft, &[session.with_sdp(&self.local, Draft::default()), part]);
        let secret = session.secret;
        let id = self.sessions.insert(session);
        let (invite, call_id) =
            self.send_initial(now, "INVITE", parties, Label::new(secret, id), &draft, Owner::Session(id));
        if let Some(session) = self.sessions.get_mut(id) {
            session.state = State::AwaitingAnswer { invite };
        }
        (id, call_id)
    }

    /// Sends a simulated handset's REGISTER to the outbound proxy. The result is `Event::Registered`.
    pub fn register(&mut self, now: Instant, request: UnsentRequest) {
        self.client_transactions.send(
            now,
            &mut self.local,
            Outgoing { request, next_hop: None, preferred_hop: None },
            Some(Owner::Register),
        );
    }

    /// Sends a request within a session's dialog. Returns its transaction, or `None` if there is no dialog.
    pub(super) fn send_in_session(
        &mut self,
        now: Instant,
        id: SessionId,
        method: &'static str,
        draft: Draft,
    ) -> Option<ClientKey> {
        let session = self.sessions.get_mut(id)?;
        let draft = charging::add_to_request(draft, &session.icid, self.local.ioi());
        let outgoing = session.dialog.as_mut()?.next_request(method, &draft);
        Some(self.client_transactions.send(now, &mut self.local, outgoing, Some(Owner::Session(id))))
    }

    /// Sends an INFO of our info package. Any earlier INFO of the session is no longer retransmitted.
    pub fn send_info(&mut self, now: Instant, id: SessionId, content: Draft) {
        self.stop_retransmitting_info(id);
        let draft = content.with_text(Header::InfoPackage, self.profile.info_package);
        let info = self.send_in_session(
            now,
            id,
            "INFO",
            draft.with_text(Header::ContentDisposition, "Info-Package"),
        );
        if let Some(session) = self.sessions.get_mut(id) {
            session.pending_info = info;
        }
    }

    /// Stops retransmitting our last INFO and stops waiting for its response. The application calls this
    /// when the peer has evidently received the INFO, so that a lost 200 does not end the session.
    pub fn stop_retransmitting_info(&mut self, id: SessionId) {
        if let Some(info) = self.sessions.get_mut(id).and_then(|session| session.pending_info.take()) {
            self.client_transactions.terminate(info);
        }
    }

    /// Notes that the peer is about to send a BYE. The session is then kept for T4 after our own BYE has
    /// finished, so that the peer's BYE gets 200 and not 481.
    pub fn expect_bye(&mut self, id: SessionId) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.expects_bye = true;
        }
    }

    /// Asks for an `Event::ByeFinished` with `token` after the next call of [`Self::hang_up`].
    pub fn watch_bye(&mut self, id: SessionId, token: u64) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.bye_token = Some(token);
        }
    }

    /// Returns what another process would need to end the session's dialog, or `None` if it has no dialog.
    /// `may_keep` is asked about our own URI in the dialog, as [`Dialog::save`] describes.
    pub fn save_dialog(&self, id: SessionId, may_keep: impl FnOnce(&str) -> bool) -> Option<SavedDialog> {
        Some(self.sessions.get(id)?.dialog.as_ref()?.save(may_keep))
    }

    /// Sends a BYE in a dialog that another process saved. Its outcome is not reported.
    pub fn end_saved_dialog(&mut self, now: Instant, saved: SavedDialog, icid: &str, bye: Draft) {
        let bye = charging::add_to_request(bye, icid, self.local.ioi());
        let outgoing = Dialog::from(saved).next_request("BYE", &bye);
        self.client_transactions.send(now, &mut self.local, outgoing, None);
    }

    /// Ends the session and drops the application's data. Depending on the session's state, this sends a
    /// CANCEL, a BYE or nothing. `bye` holds the header fields and the body for the BYE.
    pub fn hang_up(&mut self, now: Instant, id: SessionId, bye: Draft) {
        self.stop_retransmitting_info(id);
        self.sessions.set_deadline(id, None);
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.data = None;
        match &mut session.state {
            State::AwaitingAnswer { invite } => {
                self.client_transactions.cancel(now, &mut self.local, *invite);
                self.remove_session(id);
            }
            State::AwaitingAck { bye: deferred } => *deferred = Some(Box::new(bye)),
            State::Established => {
                session.state = State::Closing;
                self.send_in_session(now, id, "BYE", bye);
            }
            State::Terminated => self.remove_session(id),
            State::Closing => {}
        }
    }

    /// Ends the session without a BYE or a CANCEL, and stops retransmitting its requests. The session is
    /// kept for 64 × T1, so that a BYE from the peer still gets 200.
    pub fn abandon(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        if let State::AwaitingAnswer { invite } = session.state {
            self.client_transactions.terminate(invite);
        }
        for key in [session.pending_info.take(), session.pending_refresh.take()].into_iter().flatten() {
            self.client_transactions.terminate(key);
        }
        session.data = None;
        session.state = State::Closing;
        self.sessions.set_deadline(id, now + TRANSACTION_TIMEOUT);
    }
}

/// Returns the Route value for a proxy's URI, adding the `lr` parameter if the URI lacks it.
fn loose_route(proxy: &str) -> String {
    let is_loose = Uri::parse(proxy).is_some_and(|uri| uri.params.has("lr"));
    format!("<{proxy}{}>", if is_loose { "" } else { ";lr" })
}
