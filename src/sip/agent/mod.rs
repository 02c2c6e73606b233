//! The user agent: screens requests, and runs INVITE sessions for whoever stands above it.

mod inbound;
mod outbound;
mod session;
mod session_timer;
mod subscription;

use std::collections::VecDeque;
use std::time::Instant;

use rand::Rng;

pub use self::outbound::{Invitation, Parties};
use self::session::Session;
use self::subscription::Subscription;
pub use self::subscription::{Package, SubscriptionEnd, SubscriptionId};
use super::local::Local;
use super::syntax::Quoted;
use super::transaction::{Clients, Outcome, Servers, Undelivered};
use super::{Draft, Endpoint, Header, Message, Output, Refusal, Request, Settings, Ticket, charging};
use crate::util::table::{Table, earliest};

slotmap::new_key_type! { pub struct SessionId; }

/// What the layer above understands.
#[derive(Clone, Copy)]
pub struct Profile {
    pub accept: &'static str,
    pub info_package: &'static str,
}

pub enum Event {
    /// An initial INVITE, to be accepted or refused.
    Invite(Request),
    /// The ACK for our 200 has come, or the 200 for our INVITE.
    Established(SessionId),
    /// An INFO of our package, to be answered.
    Info(SessionId, Request),
    /// The session cannot go on, and waits for [`Agent::hang_up`].
    Ended(SessionId, End),
    /// To be answered, now or later.
    Register(Request),
    /// Already answered.
    Notified(SubscriptionId, Message),
    /// To be refreshed or given up.
    SubscriptionDue(SubscriptionId),
    Unsubscribed(SubscriptionId, SubscriptionEnd),
    /// The final response to [`Agent::register`], if one came.
    Registered(Option<Message>),
}

/// Who hears how a request of ours ends.
#[derive(Clone, Copy)]
enum Owner {
    Session(SessionId),
    Subscription(SubscriptionId),
    Register,
}

pub enum End {
    Bye(Message),
    /// The failure response to one of our requests.
    Refused(Message),
    NoAck,
    Undelivered(Undelivered),
    /// The session timer ran out (RFC 4028).
    Expired,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Messages that could not be answered: not SIP, no Via, or a bad or untrusted response or ACK.
    pub dropped: u64,
    pub refused: u64,
}

/// `T` is what the layer above keeps with each session.
pub struct Agent<T> {
    local: Local,
    profile: Profile,
    servers: Servers,
    clients: Clients<Owner>,
    subscriptions: Table<SubscriptionId, Subscription>,
    sessions: Table<SessionId, Session<T>>,
    events: VecDeque<Event>,
    counters: Counters,
    /// Tells those who probe with OPTIONS.
    pub is_draining: bool,
}

impl<T> Agent<T> {
    pub fn new(settings: Settings, profile: Profile, seed: &mut impl Rng) -> Self {
        let mut local = Local::new(settings, seed);
        Self {
            servers: Servers::new(&mut local),
            local,
            profile,
            clients: Clients::default(),
            sessions: Table::default(),
            subscriptions: Table::default(),
            events: VecDeque::new(),
            counters: Counters::default(),
            is_draining: false,
        }
    }

    pub fn reserve(&mut self, sessions: usize) {
        self.sessions.reserve(sessions);
    }

    pub fn settings(&self) -> &Settings {
        &self.local.settings
    }

    /// Whether there is still a message to deliver or to wait for.
    pub fn is_busy(&self) -> bool {
        self.sessions.len() > 0 || self.clients.is_waiting()
    }

    /// With the same listeners.
    pub fn configure(&mut self, settings: Settings) {
        self.local.settings = settings;
    }

    pub fn traffic(&self) -> &super::Traffic {
        &self.local.traffic
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// `None` once the session has been hung up.
    pub fn data(&mut self, id: SessionId) -> Option<&mut T> {
        self.sessions.get_mut(id)?.data.as_mut()
    }

    pub fn handle_located(&mut self, now: Instant, ticket: Ticket, found: &[Endpoint]) {
        self.clients.located(now, &mut self.local, ticket, found);
    }

    pub fn handle_send_failure(&mut self, now: Instant, ticket: Ticket) {
        self.clients.send_failed(now, &mut self.local, ticket);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(id) = self.servers.handle_timeout(now, &mut self.local) {
            self.stop_awaiting_ack(now, id, Event::Ended(id, End::NoAck));
        }
        self.clients.handle_timeout(now, &mut self.local);
        while let Some(id) = self.sessions.pop_due(now) {
            self.session_due(now, id);
        }
        while let Some(id) = self.subscriptions.pop_due(now) {
            self.events.push_back(Event::SubscriptionDue(id));
        }
    }

    pub fn poll_event(&mut self, now: Instant) -> Option<Event> {
        while let Some((owner, key, outcome)) = self.clients.poll_outcome() {
            match (owner, outcome) {
                (Owner::Session(id), outcome) => self.request_finished(now, id, key, outcome),
                (Owner::Subscription(id), outcome) => self.subscribe_finished(now, id, outcome),
                (Owner::Register, Outcome::Final(response, _)) => {
                    self.events.push_back(Event::Registered(Some(response)))
                }
                (Owner::Register, _) => self.events.push_back(Event::Registered(None)),
            }
        }
        self.events.pop_front()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.local.outputs.pop_front()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([
            self.servers.next_deadline(),
            self.clients.next_deadline(),
            self.sessions.next_deadline(),
            self.subscriptions.next_deadline(),
        ])
    }

    /// A final response that opens no dialog.
    pub fn respond(&mut self, now: Instant, request: &Request, status: u16, draft: Draft) {
        let icid =
            self.find_session(request).and_then(|id| self.sessions.get(id)).map(|session| &*session.icid);
        let draft = charging::on_response(draft, request, icid, self.local.ioi());
        let of_invite = (request.method() == "CANCEL").then(|| self.servers.cancelled_tag(request));
        let tag = of_invite.flatten().unwrap_or(request.stateless_tag());
        self.servers.respond(now, &mut self.local, request, (status, tag, &draft), None);
    }

    pub fn refuse(&mut self, now: Instant, request: &Request, refusal: Refusal) {
        let status = refusal.status;
        let draft = self.explain(request, refusal);
        self.respond(now, request, status, draft);
    }

    /// Keeps nothing, so a flood of requests that are refused this way costs no memory.
    fn refuse_statelessly(&mut self, request: &Request, refusal: Refusal) {
        let status = refusal.status;
        let draft = self.explain(request, refusal);
        request.reply(&mut self.local, status, request.stateless_tag(), &draft);
    }

    fn explain(&mut self, request: &Request, refusal: Refusal) -> Draft {
        self.counters.refused += 1;
        tracing::debug!(peer = %request.source.peer, call_id = ?request.call_id(), ?refusal, "request refused");
        refusal.draft.with(Header::Warning, format_args!("399 ussid {}", Quoted(&refusal.cause)))
    }

    fn capabilities(&self, draft: Draft) -> Draft {
        self.capabilities_with(draft, inbound::ALLOWED_IN_SESSION)
    }

    fn capabilities_with(&self, draft: Draft, methods: &str) -> Draft {
        draft
            .with_text(Header::Allow, methods)
            .with_text(Header::Accept, self.profile.accept)
            .with_text(Header::RecvInfo, self.profile.info_package)
    }

    /// Zero when nothing at all is remembered.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.servers.footprint() + self.clients.footprint() + self.sessions.len() + self.subscriptions.len()
    }
}
