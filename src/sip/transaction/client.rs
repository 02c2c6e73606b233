//! Client transactions, with failover between a name's addresses. An INVITE's transaction also
//! sends its CANCEL, PRACKs and ACKs, so these go out even when nobody waits for it any more.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::targets::Targets;
use super::{Backoff, LIFETIME, T2, Undelivered};
use crate::sip::compose::Unsent;
use crate::sip::dialog::Dialog;
use crate::sip::label::Label;
use crate::sip::local::Local;
use crate::sip::syntax::number;
use crate::sip::{Draft, Endpoint, Header, Hop, Message, Output, Query, Ticket, Transport};
use crate::util::table::Table;

const MAGIC_COOKIE: &str = "z9hG4bK";
/// How long a silent address is tried while others remain. A live proxy sends 100 within T2
/// (RFC 4320), and waiting out timer B or F would use up the subscriber's patience.
const FAILOVER_AFTER: Duration = Duration::from_secs(8);
const MAX_FORKS: usize = 16;
const MAX_PRACKS: u32 = 64;
const MAX_TRANSACTIONS: usize = crate::util::bound::scaled(2_000_000, 1000);

slotmap::new_key_type! { pub struct ClientKey; }

pub struct Outgoing {
    pub request: Unsent,
    /// `None` if the URI cannot be reached by any of our transports.
    pub next_hop: Option<Query>,
    pub prefer: Option<Hop>,
}

pub enum Outcome {
    /// Once for each fork that accepts an initial INVITE. The ACK has been sent. The draft
    /// holds the INVITE's P-Charging-Vector, for a BYE when nobody wants the dialog.
    Answered(Box<Dialog>, Draft),
    Final(Message, Hop),
    Undelivered(Undelivered),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Locating,
    Calling,
    Proceeding,
    /// An INVITE has its final response, and repeats of that are acknowledged.
    Completed,
}

struct Client<O> {
    owner: Option<O>,
    request: Unsent,
    state: State,
    /// The name that is being looked up.
    host: Box<str>,
    required: Option<Transport>,
    prefer: Option<Hop>,
    targets: Targets,
    /// Changes with each target, as the branch must.
    attempt: u64,
    sent: Option<(Hop, Arc<[u8]>)>,
    backoff: Backoff,
    invite: Option<Box<Invite>>,
}

#[derive(Default)]
struct Invite {
    is_initial: bool,
    next_hop: Option<Query>,
    cancelled: bool,
    cancel: Option<ClientKey>,
    forks: Vec<Fork>,
    pracks: u32,
}

struct Fork {
    tag: Box<str>,
    rseq: Option<u32>,
    accepted: bool,
}

impl Invite {
    fn fork(&mut self, tag: &str) -> Option<&mut Fork> {
        if self.forks.len() < MAX_FORKS && !self.forks.iter().any(|fork| *fork.tag == *tag) {
            self.forks.push(Fork { tag: tag.into(), rseq: None, accepted: false });
        }
        self.forks.iter_mut().find(|fork| *fork.tag == *tag)
    }
}

fn stamp(local: &Local, request: &Unsent, hop: Hop, branch: Label) -> Arc<[u8]> {
    let (transport, sent_by) = (hop.transport.name(), local.sent_by(hop.listener));
    request.with_via(format_args!("SIP/2.0/{transport} {sent_by};branch={MAGIC_COOKIE}{branch};rport"))
}

/// `O` says who hears the outcome.
pub struct Clients<O> {
    table: Table<ClientKey, Client<O>>,
    outcomes: VecDeque<(O, ClientKey, Outcome)>,
}

impl<O> Default for Clients<O> {
    fn default() -> Self {
        Self { table: Table::default(), outcomes: VecDeque::new() }
    }
}

impl<O: Copy> Clients<O> {
    pub fn send(
        &mut self,
        now: Instant,
        local: &mut Local,
        outgoing: Outgoing,
        owner: Option<O>,
    ) -> ClientKey {
        let Outgoing { request, next_hop, prefer } = outgoing;
        let invite = (request.method == "INVITE").then(|| {
            Box::new(Invite {
                is_initial: !request.is_reinvite,
                next_hop: next_hop.clone(),
                ..Invite::default()
            })
        });
        let required = next_hop.as_ref().and_then(|query| query.transport);
        let client = Client { required, prefer, invite, ..Client::new(now, request, owner, local.random()) };
        let attempt = client.attempt;
        let key = self.table.insert(client);
        let ticket = Ticket { transaction: key, attempt };
        let known = local.settings.outbound_proxy.or_else(|| next_hop.as_ref()?.numeric());
        match (known, next_hop) {
            _ if self.table.len() > MAX_TRANSACTIONS => self.fail(key, Undelivered::Overloaded),
            (Some(endpoint), _) => self.located(now, local, ticket, &[endpoint]),
            (None, Some(query)) => {
                if let Some(client) = self.table.get_mut(key) {
                    client.host = query.host.as_str().into();
                }
                local.outputs.push_back(Output::Locate { ticket, query });
                self.table.set_deadline(key, now + LIFETIME);
            }
            (None, None) => self.fail(key, Undelivered::UnusableUri),
        }
        key
    }

    fn attempted(&mut self, ticket: Ticket) -> Option<&mut Client<O>> {
        self.table.get_mut(ticket.transaction).filter(|client| client.attempt == ticket.attempt)
    }

    pub fn located(&mut self, now: Instant, local: &mut Local, ticket: Ticket, found: &[Endpoint]) {
        let Some(client) = self.attempted(ticket) else { return };
        client.targets = Targets::new(local, found, client.required, client.prefer);
        let why = match found.first() {
            None => Undelivered::Unresolved(std::mem::take(&mut client.host)),
            Some(target) if local.settings.trusts(target.address.ip()) => Undelivered::NoListener(*target),
            Some(target) => Undelivered::Untrusted(*target),
        };
        self.try_next(now, local, ticket.transaction, why);
    }

    pub fn send_failed(&mut self, now: Instant, local: &mut Local, ticket: Ticket) {
        let Some(client) = self.attempted(ticket).filter(|client| client.state != State::Completed) else {
            return;
        };
        match client.targets.take_fallback() {
            Some(hop) => {
                let data = stamp(local, &client.request, hop, Label::new(ticket.attempt, ticket.transaction));
                self.transmit(now, local, ticket.transaction, hop, data);
            }
            None => {
                let failed = client.sent.as_ref().map(|(hop, _)| Undelivered::SendFailed(hop.endpoint()));
                self.try_next(now, local, ticket.transaction, failed.unwrap_or(Undelivered::Overloaded));
            }
        }
    }

    /// Sends to the next target. If none is left, the request has failed for the reason `why`.
    fn try_next(&mut self, now: Instant, local: &mut Local, key: ClientKey, why: Undelivered) {
        let Some(client) = self.table.get_mut(key) else { return };
        let Some(mut hop) = client.targets.next() else { return self.fail(key, why) };
        client.attempt = local.random();
        let branch = Label::new(client.attempt, key);
        let mut data = stamp(local, &client.request, hop, branch);
        if let Some(stream) = client.targets.upgrade(local, hop, data.len()) {
            (hop, data) = (stream, stamp(local, &client.request, stream, branch));
        }
        self.transmit(now, local, key, hop, data);
    }

    fn transmit(&mut self, now: Instant, local: &mut Local, key: ClientKey, hop: Hop, data: Arc<[u8]>) {
        let Some(client) = self.table.get_mut(key) else { return };
        let ticket = Some(Ticket { transaction: key, attempt: client.attempt });
        local.outputs.push_back(Output::Send { hop, data: data.clone(), ticket });
        if client.request.method == "ACK" {
            self.table.remove(key);
            return;
        }
        let patience = if client.targets.is_empty() { LIFETIME } else { FAILOVER_AFTER };
        client.state = State::Calling;
        client.sent = Some((hop, data));
        client.backoff = Backoff::new(now, !hop.transport.is_reliable(), patience);
        self.arm(now, key);
    }

    fn arm(&mut self, now: Instant, key: ClientKey) {
        let deadline = self.table.get(key).map(|client| client.backoff.deadline(now));
        self.table.set_deadline(key, deadline);
    }

    fn finish(&mut self, key: ClientKey, outcome: Outcome) {
        if let Some(owner) = self.table.remove(key).and_then(|client| client.owner) {
            self.outcomes.push_back((owner, key, outcome));
        }
    }

    fn fail(&mut self, key: ClientKey, why: Undelivered) {
        self.finish(key, Outcome::Undelivered(why));
    }

    /// Stops resending a request whose fate no longer matters.
    pub fn abandon(&mut self, key: ClientKey) {
        self.table.remove(key);
    }

    /// RFC 3261 9.1: the CANCEL waits for a provisional response.
    pub fn cancel(&mut self, now: Instant, local: &mut Local, key: ClientKey) {
        let Some(client) = self.table.get_mut(key) else { return };
        let Some(invite) = client.invite.as_mut().filter(|invite| invite.cancel.is_none()) else { return };
        invite.cancelled = true;
        client.targets = Targets::default();
        match (client.state, &client.sent, client.request.companion("CANCEL", None)) {
            (State::Locating, ..) => self.abandon(key),
            (State::Proceeding, &Some((hop, _)), Some(request)) => {
                client.backoff = Backoff::new(now, false, LIFETIME);
                let data = stamp(local, &request, hop, Label::new(client.attempt, key));
                let cancel = self.table.insert(Client::new(now, request, None, local.random()));
                self.transmit(now, local, cancel, hop, data);
                self.arm(now, key);
                if let Some(invite) = self.table.get_mut(key).and_then(|client| client.invite.as_mut()) {
                    invite.cancel = Some(cancel);
                }
            }
            _ => {}
        }
    }

    pub fn receive(&mut self, now: Instant, local: &mut Local, response: Message) {
        let branch =
            response.top_via().and_then(|via| Label::parse(via.branch().strip_prefix(MAGIC_COOKIE)?));
        let (Some(branch), Some(status)) = (branch, response.status()) else { return };
        let key = branch.key();
        let Some(client) = self.attempted(Ticket { transaction: key, attempt: branch.secret }) else {
            return;
        };
        if response.method() == "CANCEL" {
            if let Some(cancel) =
                client.invite.as_ref().and_then(|invite| invite.cancel).filter(|_| status >= 200)
            {
                self.abandon(cancel);
            }
            return;
        }
        let Some((hop, _)) = client.sent.as_ref().filter(|_| response.method() == client.request.method)
        else {
            return;
        };
        let hop = *hop;
        if client.invite.is_some() && status >= 300 {
            let ack = client.request.companion("ACK", response.header(Header::To));
            let ack =
                ack.map(|ack| Output::Send { hop, data: stamp(local, &ack, hop, branch), ticket: None });
            local.outputs.extend(ack);
        }
        match status {
            503 if client.state != State::Completed && !client.targets.is_empty() => {
                self.try_next(now, local, key, Undelivered::Unfinished)
            }
            _ if client.invite.is_some() => self.receive_for_invite(now, local, key, hop, response),
            ..200 => {
                client.state = State::Proceeding;
                client.backoff.interval = client.backoff.interval.and(Some(T2));
                client.backoff.give_up += if client.targets.is_empty() { Duration::ZERO } else { LIFETIME };
                client.backoff.give_up = client.backoff.give_up.min(now + LIFETIME);
            }
            _ => self.finish(key, Outcome::Final(response, hop)),
        }
    }

    fn receive_for_invite(
        &mut self,
        now: Instant,
        local: &mut Local,
        key: ClientKey,
        hop: Hop,
        response: Message,
    ) {
        let Some(client) = self.table.get_mut(key) else { return };
        let (Some(invite), Some(status)) = (&mut client.invite, response.status()) else { return };
        let previous = client.state;
        if status < 200 {
            if previous == State::Completed {
                return;
            }
            client.state = State::Proceeding;
            let (prack, cancelled) = (prack_for(invite, &client.request, &response, hop), invite.cancelled);
            if previous == State::Calling {
                // A ringing INVITE waits until its owner cancels it.
                let deadline = (!invite.is_initial).then_some(now + LIFETIME);
                client.backoff = Backoff::new(now, false, LIFETIME);
                self.table.set_deadline(key, deadline);
            }
            prack.map(|prack| self.send(now, local, prack, None));
            if cancelled {
                self.cancel(now, local, key);
            }
            return;
        }
        let owner = client.owner;
        let (ack, outcome) = if status >= 300 {
            (None, (previous != State::Completed).then_some(Outcome::Final(response, hop)))
        } else if invite.is_initial {
            let mut dialog = Dialog::answered(&response, hop);
            dialog.local_cseq = dialog.local_cseq.saturating_add(invite.pracks);
            let is_new = invite
                .fork(response.recipient_tag())
                .is_some_and(|fork| !std::mem::replace(&mut fork.accepted, true));
            let ack = dialog.request("ACK", response.cseq(), &client.request.charging());
            (Some(ack), is_new.then(|| Outcome::Answered(Box::new(dialog), client.request.charging())))
        } else {
            let ack = client.request.companion("ACK", None);
            let ack =
                ack.map(|request| Outgoing { request, next_hop: invite.next_hop.clone(), prefer: Some(hop) });
            (ack, (previous != State::Completed).then_some(Outcome::Final(response, hop)))
        };
        if previous != State::Completed {
            client.state = State::Completed;
            client.backoff = Backoff::new(now, false, LIFETIME);
            self.arm(now, key);
        }
        ack.map(|ack| self.send(now, local, ack, None));
        self.outcomes.extend(owner.zip(outcome).map(|(owner, outcome)| (owner, key, outcome)));
    }

    pub fn handle_timeout(&mut self, now: Instant, local: &mut Local) {
        while let Some(key) = self.table.pop_due(now) {
            let Some(client) = self.table.get_mut(key) else { continue };
            match (client.state, &client.sent) {
                (State::Completed, _) => self.abandon(key),
                (_, Some((hop, data))) if now < client.backoff.give_up => {
                    if client.backoff.interval.is_some() {
                        local.outputs.push_back(Output::Send { hop: *hop, data: data.clone(), ticket: None });
                    }
                    local.traffic.resent += 1;
                    client.backoff.double(if client.invite.is_some() { LIFETIME } else { T2 });
                    self.arm(now, key);
                }
                (State::Calling, &Some((hop, _))) => {
                    self.try_next(now, local, key, Undelivered::Silent(hop.endpoint()))
                }
                (State::Locating, _) => {
                    let host = std::mem::take(&mut client.host);
                    self.fail(key, Undelivered::Unresolved(host));
                }
                _ => self.fail(key, Undelivered::Unfinished),
            }
        }
    }

    /// Whether any request still waits for its final response.
    pub fn is_waiting(&self) -> bool {
        self.table.iter().any(|(_, client)| client.state != State::Completed)
    }

    pub fn poll_outcome(&mut self) -> Option<(O, ClientKey, Outcome)> {
        self.outcomes.pop_front()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.table.next_deadline()
    }

    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.table.len()
    }
}

impl<O> Client<O> {
    fn new(now: Instant, request: Unsent, owner: Option<O>, attempt: u64) -> Self {
        Self {
            owner,
            request,
            state: State::Locating,
            host: Box::default(),
            required: None,
            prefer: None,
            targets: Targets::default(),
            attempt,
            sent: None,
            backoff: Backoff::new(now, false, LIFETIME),
            invite: None,
        }
    }
}

/// RFC 3262 clause 4: each reliable provisional response is acknowledged once, in order.
fn prack_for(invite: &mut Invite, request: &Unsent, response: &Message, hop: Hop) -> Option<Outgoing> {
    let is_reliable =
        invite.is_initial && invite.pracks < MAX_PRACKS && response.lists(Header::Require, "100rel");
    let rseq: u32 = number(response.header(Header::RSeq).filter(|_| is_reliable)?)?;
    let fork = invite.fork(response.recipient_tag())?;
    if fork.rseq.is_some_and(|last| last.checked_add(1) != Some(rseq)) {
        return None;
    }
    fork.rseq = Some(rseq);
    invite.pracks = invite.pracks.saturating_add(1);
    let draft = request.charging().with(Header::RAck, format_args!("{rseq} {} INVITE", response.cseq()));
    Some(Dialog::answered(response, hop).request(
        "PRACK",
        response.cseq().saturating_add(invite.pracks),
        &draft,
    ))
}
