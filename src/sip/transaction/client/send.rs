//! The table of client transactions, and their sending side: starting a transaction, failing over to
//! another target, retransmitting and cancelling.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::invite::InviteState;
use super::state::{ClientTransaction, Outcome, State};
use crate::sip::compose::UnsentRequest;
use crate::sip::keys::ClientKey;
use crate::sip::label::Label;
use crate::sip::local::Local;
use crate::sip::outgoing::Outgoing;
use crate::sip::transaction::targets::Targets;
use crate::sip::transaction::timer::{Backoff, T2, TIMER_B, TIMER_F, TRANSACTION_TIMEOUT};
use crate::sip::{Endpoint, Hop, Output, Ticket, Undelivered};
use crate::util::table::Table;

/// The prefix of every branch that conforms to RFC 3261 (8.1.1.7).
pub const MAGIC_COOKIE: &str = "z9hG4bK";
/// How long to wait for a response from one target while other targets remain. A working proxy sends 100
/// within T2 (RFC 4320), and the subscriber would give up before timer B or F fired.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(8);
/// The most client transactions at one time. Further requests fail with [`Undelivered::Overloaded`].
const MAX_TRANSACTIONS: usize = crate::util::bound::scaled(2_000_000, 1000);

/// Adds our Via for `hop` to a request, and returns the bytes to send.
pub fn add_via(local: &Local, request: &UnsentRequest, hop: Hop, branch: Label) -> Arc<[u8]> {
    let transport = hop.transport.name();
    let sent_by = local.sent_by(hop.listener);
    request.with_via(format_args!("SIP/2.0/{transport} {sent_by};branch={MAGIC_COOKIE}{branch};rport"))
}

/// All client transactions of one user agent. A value of type `O` identifies the owner of a transaction,
/// and is returned with the transaction's outcome.
pub struct ClientTransactions<O> {
    pub(super) table: Table<ClientKey, ClientTransaction<O>>,
    /// The outcomes that wait for [`Self::poll_outcome`].
    pub(super) outcomes: VecDeque<(O, ClientKey, Outcome)>,
}

impl<O> Default for ClientTransactions<O> {
    fn default() -> Self {
        Self { table: Table::default(), outcomes: VecDeque::new() }
    }
}

impl<O: Copy> ClientTransactions<O> {
    /// Starts a transaction. The request is sent at once if the next hop's address is known, and otherwise
    /// after a DNS lookup. Even an immediate failure is reported through [`Self::poll_outcome`].
    pub fn send(
        &mut self,
        now: Instant,
        local: &mut Local,
        outgoing: Outgoing,
        owner: Option<O>,
    ) -> ClientKey {
        let Outgoing { request, next_hop, preferred_hop } = outgoing;
        let invite = (request.method == "INVITE")
            .then(|| Box::new(InviteState::new(!request.is_reinvite, next_hop.clone())));
        let client = ClientTransaction {
            required_transport: next_hop.as_ref().and_then(|query| query.transport),
            preferred_hop,
            invite,
            ..ClientTransaction::new(now, request, owner, local.random())
        };
        let attempt = client.attempt;
        let key = self.table.insert(client);
        let ticket = Ticket { transaction: key, attempt };
        let known_endpoint = local.settings.outbound_proxy.or_else(|| next_hop.as_ref()?.numeric_endpoint());
        if self.table.len() > MAX_TRANSACTIONS {
            self.fail(key, Undelivered::Overloaded);
        } else if let Some(endpoint) = known_endpoint {
            self.handle_located(now, local, ticket, &[endpoint]);
        } else if let Some(query) = next_hop {
            if let Some(client) = self.table.get_mut(key) {
                client.host = query.host.as_str().into();
            }
            local.outputs.push_back(Output::Locate { ticket, query });
            self.table.set_deadline(key, now + TRANSACTION_TIMEOUT);
        } else {
            self.fail(key, Undelivered::UnusableUri);
        }
        key
    }

    /// Returns the ticket's transaction, unless that transaction has ended or begun another attempt.
    pub(super) fn find(&mut self, ticket: Ticket) -> Option<&mut ClientTransaction<O>> {
        self.table.get_mut(ticket.transaction).filter(|client| client.attempt == ticket.attempt)
    }

    /// Takes the endpoints that were found for the next hop, and sends to the first usable endpoint.
    pub fn handle_located(&mut self, now: Instant, local: &mut Local, ticket: Ticket, found: &[Endpoint]) {
        let Some(client) = self.find(ticket) else { return };
        client.targets = Targets::new(local, found, client.required_transport, client.preferred_hop);
        let reason_if_unusable = match found.first() {
            None => Undelivered::Unresolved(std::mem::take(&mut client.host)),
            Some(target) if local.settings.trusts(target.address.ip()) => Undelivered::NoListener(*target),
            Some(target) => Undelivered::Untrusted(*target),
        };
        self.try_next_target(now, local, ticket.transaction, reason_if_unusable);
    }

    /// Handles a transport error. If TCP was chosen only because the request is large, the request is
    /// sent again over UDP (RFC 3261 18.1.1). Otherwise the next target is tried.
    pub fn handle_send_failure(&mut self, now: Instant, local: &mut Local, ticket: Ticket) {
        let Some(client) = self.find(ticket).filter(|client| !client.state.has_final_response()) else {
            return;
        };
        let key = ticket.transaction;
        match client.targets.take_udp_fallback() {
            Some(hop) => {
                let data = add_via(local, &client.request, hop, Label::new(ticket.attempt, key));
                self.transmit(now, local, key, hop, data);
            }
            None => {
                let reason = client.sent.as_ref().map(|(hop, _)| Undelivered::SendFailed(hop.endpoint()));
                self.try_next_target(now, local, key, reason.unwrap_or(Undelivered::Overloaded));
            }
        }
    }

    /// Sends the request to the next target. If no target is left, the transaction fails with `reason`.
    pub(super) fn try_next_target(
        &mut self,
        now: Instant,
        local: &mut Local,
        key: ClientKey,
        reason: Undelivered,
    ) {
        let Some(client) = self.table.get_mut(key) else { return };
        let Some(mut hop) = client.targets.next() else { return self.fail(key, reason) };
        client.attempt = local.random();
        let branch = Label::new(client.attempt, key);
        let mut data = add_via(local, &client.request, hop, branch);
        if let Some(tcp_hop) = client.targets.upgrade_to_tcp(local, hop, data.len()) {
            hop = tcp_hop;
            data = add_via(local, &client.request, hop, branch);
        }
        self.transmit(now, local, key, hop, data);
    }

    /// Sends the request to `hop` for the first time, and starts the transaction's timers.
    fn transmit(&mut self, now: Instant, local: &mut Local, key: ClientKey, hop: Hop, data: Arc<[u8]>) {
        let Some(client) = self.table.get_mut(key) else { return };
        let ticket = Some(Ticket { transaction: key, attempt: client.attempt });
        local.outputs.push_back(Output::Send { hop, data: data.clone(), ticket });
        if client.request.method == "ACK" {
            // An ACK gets no response. It was in the table only so that its next hop could be located.
            self.table.remove(key);
            return;
        }
        let is_invite = client.invite.is_some();
        let full_timeout = if is_invite { TIMER_B } else { TIMER_F };
        let timeout = if client.targets.is_empty() { full_timeout } else { FAILOVER_TIMEOUT };
        client.state = if is_invite { State::Calling } else { State::Trying };
        client.sent = Some((hop, data));
        client.backoff = if hop.transport.is_reliable() {
            Backoff::timeout_only(now, timeout)
        } else {
            Backoff::retransmitting(now, timeout)
        };
        self.arm_timer(now, key);
    }

    /// Sets the transaction's deadline to its next retransmission or its timeout.
    pub(super) fn arm_timer(&mut self, now: Instant, key: ClientKey) {
        let deadline = self.table.get(key).map(|client| client.backoff.deadline(now));
        self.table.set_deadline(key, deadline);
    }

    /// Removes the transaction, and queues the outcome for its owner.
    pub(super) fn finish(&mut self, key: ClientKey, outcome: Outcome) {
        if let Some(owner) = self.table.remove(key).and_then(|client| client.owner) {
            self.outcomes.push_back((owner, key, outcome));
        }
    }

    /// Tells the owner of an initial INVITE, once, that the INVITE may have reached its recipient.
    pub(super) fn note_possible_arrival(&mut self, key: ClientKey) {
        if let Some(ClientTransaction { owner: Some(owner), invite: Some(invite), .. }) =
            self.table.get_mut(key)
            && invite.is_initial
            && !std::mem::replace(&mut invite.may_have_arrived, true)
        {
            self.outcomes.push_back((*owner, key, Outcome::MayHaveArrived));
        }
    }

    fn fail(&mut self, key: ClientKey, reason: Undelivered) {
        self.finish(key, Outcome::Undelivered(reason));
    }

    /// Removes the transaction without reporting an outcome. Its request is no longer retransmitted.
    pub fn terminate(&mut self, key: ClientKey) {
        self.table.remove(key);
    }

    /// Cancels an INVITE. The CANCEL is sent only once a provisional response has arrived (RFC 3261 9.1).
    /// An INVITE that has not yet been sent is simply dropped.
    pub fn cancel(&mut self, now: Instant, local: &mut Local, key: ClientKey) {
        let Some(client) = self.table.get_mut(key) else { return };
        let Some(invite) = client.invite.as_mut().filter(|invite| invite.cancel.is_none()) else { return };
        invite.is_cancelled = true;
        client.targets = Targets::default();
        match client.state {
            State::Locating => self.terminate(key),
            State::Proceeding => {
                let Some((hop, _)) = client.sent else { return };
                let Some(request) = client.request.cancel_or_ack("CANCEL", None) else { return };
                // The INVITE now has 64 × T1 to get its final response.
                client.backoff = Backoff::timeout_only(now, TRANSACTION_TIMEOUT);
                let data = add_via(local, &request, hop, Label::new(client.attempt, key));
                let cancel = self.table.insert(ClientTransaction::new(now, request, None, local.random()));
                self.transmit(now, local, cancel, hop, data);
                self.arm_timer(now, key);
                if let Some(invite) = self.table.get_mut(key).and_then(|client| client.invite.as_mut()) {
                    invite.cancel = Some(cancel);
                }
            }
            State::Calling | State::Trying | State::Accepted | State::Completed => {}
        }
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant, local: &mut Local) {
        while let Some(key) = self.table.pop_due(now) {
            let Some(client) = self.table.get_mut(key) else { continue };
            match (client.state, &client.sent) {
                // Timer M or D has fired.
                (State::Accepted | State::Completed, _) => self.terminate(key),
                // Timer A or E has fired. Only timer E is capped at T2.
                (_, Some((hop, data))) if now < client.backoff.expires_at => {
                    if client.backoff.interval.is_some() {
                        local.outputs.push_back(Output::Send { hop: *hop, data: data.clone(), ticket: None });
                    }
                    local.traffic.retransmissions_sent += 1;
                    client.backoff.double(if client.invite.is_some() { TIMER_B } else { T2 });
                    self.arm_timer(now, key);
                }
                // Timer B, timer F or the failover timeout has fired before any response arrived.
                (State::Calling | State::Trying, &Some((hop, _))) => {
                    self.note_possible_arrival(key);
                    self.try_next_target(now, local, key, Undelivered::NoResponse(hop.endpoint()))
                }
                (State::Locating, _) => {
                    let host = std::mem::take(&mut client.host);
                    self.fail(key, Undelivered::Unresolved(host));
                }
                (State::Proceeding, _) | (State::Calling | State::Trying, None) => {
                    self.fail(key, Undelivered::NoFinalResponse)
                }
            }
        }
    }

    /// Whether any request is still waiting for its final response.
    pub fn has_pending(&self) -> bool {
        self.table.iter().any(|(_, client)| !client.state.has_final_response())
    }

    /// Returns the next outcome, together with the owner and the key of its transaction.
    pub fn poll_outcome(&mut self) -> Option<(O, ClientKey, Outcome)> {
        self.outcomes.pop_front()
    }

    /// Returns the time at which [`Self::handle_timeout`] must next be called.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.table.next_deadline()
    }

    /// Returns the number of transactions. Tests expect zero once every transaction has ended.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.table.len()
    }
}
