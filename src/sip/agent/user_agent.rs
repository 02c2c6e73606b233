//! The [`Agent`] struct, its accessors, and the helpers that the rest of this folder shares.

use std::collections::VecDeque;
use std::time::Instant;

use rand::Rng;

use super::event::Event;
use super::session::{Session, State};
use super::subscription::Subscription;
use crate::sip::label::Label;
use crate::sip::local::Local;
use crate::sip::transaction::{ClientTransactions, ServerTransactions};
use crate::sip::{
    Draft, Endpoint, Header, Message, Output, SessionId, Settings, SubscriptionId, Ticket, Traffic,
};
use crate::util::table::Table;

/// The value of Allow in our INVITEs, and in our 200 responses to INVITE and UPDATE.
const ALLOW_IN_SESSION: &str = "INVITE, ACK, CANCEL, BYE, INFO, UPDATE, OPTIONS";

/// The content that the application supports, which the agent advertises to peers.
#[derive(Clone, Copy)]
pub struct Profile {
    /// The media types to list in Accept.
    pub accept: &'static str,
    /// The only info package (RFC 6086) that is sent and accepted.
    pub info_package: &'static str,
}

/// The part of the agent that started a client transaction, and that receives the transaction's outcome.
#[derive(Clone, Copy)]
pub enum Owner {
    Session(SessionId),
    Subscription(SubscriptionId),
    Register,
}

/// Counts of the messages that the agent did not serve.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// The messages that were discarded without a response: data that is not SIP, requests without a
    /// usable Via, malformed or untrusted responses and ACKs, and messages that the sockets dropped.
    pub dropped: u64,
    /// The requests that were refused with a failure response.
    pub refused: u64,
}

/// A SIP user agent, acting as both UAC and UAS. `T` is the data that the application stores with each
/// session.
pub struct Agent<T> {
    pub(super) local: Local,
    pub(super) profile: Profile,
    pub(super) server_transactions: ServerTransactions,
    pub(super) client_transactions: ClientTransactions<Owner>,
    pub(super) subscriptions: Table<SubscriptionId, Subscription>,
    pub(super) sessions: Table<SessionId, Session<T>>,
    /// The events that wait for [`Self::poll_event`].
    pub(super) events: VecDeque<Event>,
    pub(super) counters: Counters,
    /// Whether the server is shutting down. If it is, an OPTIONS outside a dialog gets 503, so that
    /// proxies which probe with OPTIONS send their traffic elsewhere.
    pub is_draining: bool,
}

impl<T> Agent<T> {
    /// Creates an agent. `seed` seeds the generator of its tags, branches and Call-IDs.
    pub fn new(settings: Settings, profile: Profile, seed: &mut impl Rng) -> Self {
        let mut local = Local::new(settings, seed);
        Self {
            server_transactions: ServerTransactions::new(&mut local),
            local,
            profile,
            client_transactions: ClientTransactions::default(),
            sessions: Table::default(),
            subscriptions: Table::default(),
            events: VecDeque::new(),
            counters: Counters::default(),
            is_draining: false,
        }
    }

    /// Reserves room for this many sessions, so that the table need not grow under load.
    pub fn reserve(&mut self, sessions: usize) {
        self.sessions.reserve(sessions);
    }

    pub fn settings(&self) -> &Settings {
        &self.local.settings
    }

    /// Replaces the settings. The new settings must have the same listeners as the old settings.
    pub fn configure(&mut self, settings: Settings) {
        self.local.settings = settings;
    }

    /// Whether any session still exists, or any request still waits for its final response.
    pub fn is_busy(&self) -> bool {
        self.sessions.len() > 0 || self.client_transactions.has_pending()
    }

    pub fn traffic(&self) -> &Traffic {
        &self.local.traffic
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Returns the Contact value of our first listener: its URI in angle brackets.
    pub fn contact(&self) -> String {
        self.local.contact(0).to_owned()
    }

    /// Returns the application's data for a session, or `None` once the application has hung up.
    pub fn data(&mut self, id: SessionId) -> Option<&mut T> {
        self.sessions.get_mut(id)?.data.as_mut()
    }

    /// Returns the same value as [`Self::data`], for reading only.
    pub fn data_ref(&self, id: SessionId) -> Option<&T> {
        self.sessions.get(id)?.data.as_ref()
    }

    /// Returns the session's IMS charging identifier, or an empty string if the session does not exist.
    pub fn icid(&self, id: SessionId) -> &str {
        self.sessions.get(id).map_or("", |session| &session.icid)
    }

    /// Returns the URI from the peer's Contact, or `None` if the session has no dialog yet.
    pub fn remote_target(&self, id: SessionId) -> Option<&str> {
        Some(self.sessions.get(id)?.dialog.as_ref()?.remote_target())
    }

    /// Takes the result of the DNS lookup that [`Output::Locate`] asked for. `found` lists the endpoints
    /// in the order in which to try them, and is empty if the lookup failed.
    pub fn handle_located(&mut self, now: Instant, ticket: Ticket, found: &[Endpoint]) {
        self.client_transactions.handle_located(now, &mut self.local, ticket, found);
    }

    /// Takes the report that the sockets could not send the request with this ticket.
    pub fn handle_send_failure(&mut self, now: Instant, ticket: Ticket) {
        self.client_transactions.handle_send_failure(now, &mut self.local, ticket);
    }

    /// Returns the next command for the sockets.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.local.outputs.pop_front()
    }

    /// Finds the session whose dialog a request belongs to (RFC 3261 12.2.2). Our tag contains the
    /// session's key, so no search is needed.
    pub(super) fn find_session(&self, request: &Message) -> Option<SessionId> {
        let tag = Label::parse(request.recipient_tag())?;
        let session = self.sessions.get(tag.key()).filter(|session| session.secret == tag.secret)?;
        let dialog = session.dialog.as_ref().filter(|_| !matches!(session.state, State::Terminated))?;
        (*dialog.call_id == *request.call_id() && *dialog.remote_tag == *request.sender_tag())
            .then(|| tag.key())
    }

    /// Reports what became of the session's BYE, if the application has asked and has not yet been told.
    pub(super) fn report_bye(&mut self, id: SessionId, is_delivered: bool) {
        if let Some(token) = self.sessions.get_mut(id).and_then(|session| session.bye_token.take()) {
            self.events.push_back(Event::ByeFinished { token, is_delivered });
        }
    }

    /// Removes a session. A BYE that has not yet been reported counts as undelivered.
    pub(super) fn remove_session(&mut self, id: SessionId) {
        self.report_bye(id, false);
        self.sessions.remove(id);
    }

    /// Adds Allow, Accept and Recv-Info to a draft. Allow lists the methods that a session supports.
    pub(super) fn with_session_capabilities(&self, draft: Draft) -> Draft {
        self.with_capabilities(draft, ALLOW_IN_SESSION)
    }

    /// Adds Allow, Accept and Recv-Info to a draft. Allow lists `methods`.
    pub(super) fn with_capabilities(&self, draft: Draft, methods: &str) -> Draft {
        draft
            .with_text(Header::Allow, methods)
            .with_text(Header::Accept, self.profile.accept)
            .with_text(Header::RecvInfo, self.profile.info_package)
    }

    /// Returns a measure of the state that is held. It is zero only if no transaction, session or
    /// subscription is left, so tests use it to detect leaks.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.server_transactions.footprint()
            + self.client_transactions.footprint()
            + self.sessions.len()
            + self.subscriptions.len()
    }
}
