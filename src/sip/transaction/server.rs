//! Server transactions (RFC 3261 17.2).
//!
//! We send no provisional responses and answer most requests at once, so a server transaction needs no
//! state machine. Two tables take its place:
//!
//! - `transactions` remembers each request for 64 × T1 (timers J and L), in order to recognise its
//!   retransmissions. An entry keeps the bytes of the response, but not the parsed request.
//! - `unacknowledged` retransmits a final response to an INVITE (timer G) until the ACK arrives or
//!   timer H fires. The table also retransmits 2xx responses, which RFC 3261 leaves to the UAS core.

use std::collections::VecDeque;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Instant;

use siphasher::sip128::{Hasher128, SipHasher13};

use super::request::{Fingerprint, Request};
use super::timer::{Backoff, T2, TIMER_H, TRANSACTION_TIMEOUT};
use crate::sip::label::Label;
use crate::sip::local::Local;
use crate::sip::{Draft, Hop, Message, Output, SessionId, Source, compose};
use crate::util::index::Index;
use crate::util::table::{Table, earliest};

/// The most memory that remembered transactions may use. Above this limit, the oldest transactions are
/// removed before they expire.
const MAX_BYTES: usize = crate::util::bound::scaled(512 << 20, 32 << 20);
/// The estimated memory that one transaction uses, apart from its response.
const BYTES_PER_ENTRY: usize = 160;
/// The limit on the total size of the responses that await an ACK. Above this limit, a response is sent
/// only once, unless it is a 2xx that creates a session.
const MAX_UNACKNOWLEDGED_BYTES: usize = crate::util::bound::scaled(64 << 20, 8 << 20);

slotmap::new_key_type! { struct UnacknowledgedKey; }

/// How a received request relates to the existing server transactions.
pub enum TransactionMatch {
    /// The request starts a new transaction.
    New,
    /// The request is a retransmission. The stored response, if there is one, has been sent again.
    Retransmission,
    /// The request is a copy of an INVITE that we accepted, and came by another path (RFC 3261 8.2.2.2).
    Merged,
}

/// The parts of a final response that do not come from the request.
pub struct FinalResponse<'a> {
    pub status: u16,
    /// The tag to add to To if the request has no To tag.
    pub tag: Label,
    pub draft: &'a Draft,
    /// The session that a 2xx belongs to. For an INVITE, this session is reported to the agent when the
    /// ACK arrives or fails to arrive.
    pub session: Option<SessionId>,
}

/// What is remembered of a request in order to answer its retransmissions.
struct ServerTransaction {
    /// The request's [`Request::via_hash`].
    via_hash: u64,
    /// The To tag of our response, which the response to a CANCEL repeats.
    tag: Label,
    /// The response to send again when the request is retransmitted. This is `None` while the response
    /// is pending, and also for an accepted INVITE, whose 2xx is retransmitted only by its own timer.
    response: Option<Arc<[u8]>>,
    expires_at: Instant,
}

impl ServerTransaction {
    /// Estimates the memory that this transaction uses.
    fn bytes(&self) -> usize {
        BYTES_PER_ENTRY + self.response.as_ref().map_or(0, |response| response.len())
    }
}

/// A final response to an INVITE, which is retransmitted until its ACK arrives.
struct Unacknowledged {
    /// The fingerprint that the ACK will have.
    ack_id: Fingerprint,
    hop: Hop,
    data: Arc<[u8]>,
    /// Timers G and H.
    backoff: Backoff,
    /// The session that a 2xx belongs to, or `None` for a failure response.
    session: Option<SessionId>,
}

/// All server transactions of one user agent.
pub struct ServerTransactions {
    /// Computes fingerprints. Its key is random, so a peer cannot construct a collision.
    hasher: SipHasher13,
    transactions: Index<Fingerprint, ServerTransaction>,
    /// The expiry time of each transaction, earliest first. All transactions last equally long, so
    /// appending to the queue keeps it sorted.
    expiry: VecDeque<(Instant, Fingerprint)>,
    /// The estimated memory that `transactions` uses.
    bytes: usize,
    unacknowledged: Table<UnacknowledgedKey, Unacknowledged>,
    /// The total size of the responses in `unacknowledged`.
    unacknowledged_bytes: usize,
    /// Finds the entry in `unacknowledged` from the fingerprint of an ACK.
    by_ack: Index<Fingerprint, UnacknowledgedKey>,
}

impl ServerTransactions {
    pub fn new(local: &mut Local) -> Self {
        Self {
            hasher: SipHasher13::new_with_keys(local.random(), local.random()),
            transactions: Index::default(),
            expiry: VecDeque::new(),
            bytes: 0,
            unacknowledged: Table::default(),
            unacknowledged_bytes: 0,
            by_ack: Index::default(),
        }
    }

    fn fingerprint(&self, parts: impl Hash) -> Fingerprint {
        let mut hasher = self.hasher;
        parts.hash(&mut hasher);
        hasher.finish128().as_u64()
    }

    /// Computes the fingerprint that matches a request to its transaction (RFC 3261 17.2.3).
    ///
    /// The fingerprint covers Call-ID, From tag and CSeq as well as the top Via, because RFC 2543 peers
    /// do not send unique branches. For an initial INVITE the Via is left out, so that a copy which came
    /// by another path finds the same transaction.
    fn transaction_id(&self, message: &Message, method: &str, via_hash: u64) -> Fingerprint {
        let is_initial = method == "INVITE" && message.recipient_tag().is_empty();
        let via_hash = if is_initial { 0 } else { via_hash };
        self.fingerprint((method, message.call_id(), message.sender_tag(), message.cseq(), via_hash))
    }

    /// Computes the fingerprint that matches an ACK to our response. `message` is the INVITE or its ACK.
    fn ack_id(&self, message: &Message, to_tag: &str) -> Fingerprint {
        self.fingerprint((message.call_id(), message.sender_tag(), to_tag, message.cseq()))
    }

    /// Turns a received message into a [`Request`]. Returns `None` if the message has no usable Via, in
    /// which case no response can be sent.
    pub fn make_request(&self, message: Message, source: Source) -> Option<Request> {
        let via = message.top_via()?;
        let response_hop = source.response_hop(&via);
        let (via_hash, _) = self.fingerprint((via.branch(), via.host, via.port));
        let transaction_id = self.transaction_id(&message, message.method(), via_hash);
        let needs_received = compose::needs_received(&via, source.peer);
        Some(Request { message, source, response_hop, needs_received, transaction_id, via_hash })
    }

    /// Matches a request against the existing transactions, and answers it if it is a retransmission.
    pub fn handle_request(&mut self, local: &mut Local, request: &Request) -> TransactionMatch {
        match self.transactions.get(&request.transaction_id) {
            Some(ServerTransaction { via_hash, response, .. }) if *via_hash == request.via_hash => {
                if let Some(data) = response.clone() {
                    local.outputs.push_back(Output::Send { hop: request.response_hop, data, ticket: None });
                }
                local.traffic.retransmissions_received += 1;
                TransactionMatch::Retransmission
            }
            Some(ServerTransaction { response: None, .. }) => TransactionMatch::Merged,
            _ => TransactionMatch::New,
        }
    }

    /// Finds the INVITE that a CANCEL refers to, and returns the To tag of our response to that INVITE.
    pub fn cancelled_invite_tag(&self, cancel: &Request) -> Option<Label> {
        let invite = self.transactions.get(&self.transaction_id(cancel, "INVITE", cancel.via_hash))?;
        (invite.via_hash == cancel.via_hash).then_some(invite.tag)
    }

    /// Sends the final response to a request, and keeps the response for retransmission.
    pub fn respond(
        &mut self,
        now: Instant,
        local: &mut Local,
        request: &Request,
        response: FinalResponse<'_>,
    ) {
        let FinalResponse { status, tag, draft, session } = response;
        let data = request.send_response(local, status, tag, draft);
        let is_invite = request.method() == "INVITE";
        let has_room = self.unacknowledged_bytes < MAX_UNACKNOWLEDGED_BYTES;
        let retransmit = match status {
            // A 2xx is retransmitted over any transport, because a later hop may be UDP (RFC 3261 13.3.1.4).
            ..300 => has_room || request.recipient_tag().is_empty(),
            _ => has_room && !request.source.transport.is_reliable(),
        };
        if is_invite && retransmit {
            let ack_id = match request.recipient_tag() {
                "" => self.ack_id(request, &tag.to_string()),
                tag => self.ack_id(request, tag),
            };
            // A failure response must not replace a 2xx with the same CSeq. The session of that 2xx relies
            // on the timer to learn that no ACK came.
            if session.is_some() || !self.by_ack.contains_key(&ack_id) {
                let backoff = Backoff::retransmitting(now, TIMER_H);
                self.stop_retransmitting(ack_id);
                let waiting = Unacknowledged {
                    ack_id,
                    hop: request.response_hop,
                    data: data.clone(),
                    backoff,
                    session,
                };
                self.unacknowledged_bytes += data.len();
                let key = self.unacknowledged.insert(waiting);
                self.unacknowledged.set_deadline(key, backoff.deadline(now));
                self.by_ack.insert(ack_id, key);
            }
        }
        let response = (!is_invite || status >= 300).then_some(data);
        self.remember(now, request, tag, response);
    }

    /// Starts a transaction in the Trying state, for a request that will be answered later. Until then,
    /// retransmissions of the request are discarded.
    pub fn start_trying(&mut self, now: Instant, request: &Request) {
        self.remember(now, request, request.stateless_tag(), None);
    }

    /// Stores or replaces the request's transaction, then removes the oldest transactions while the
    /// memory limit is exceeded.
    fn remember(&mut self, now: Instant, request: &Request, tag: Label, response: Option<Arc<[u8]>>) {
        let id = request.transaction_id;
        let expires_at = now + TRANSACTION_TIMEOUT;
        let transaction = ServerTransaction { via_hash: request.via_hash, tag, response, expires_at };
        self.bytes += transaction.bytes();
        self.expiry.push_back((expires_at, id));
        self.bytes -= self.transactions.insert(id, transaction).map_or(0, |replaced| replaced.bytes());
        while self.bytes.max(self.expiry.len() * BYTES_PER_ENTRY) > MAX_BYTES {
            self.remove_oldest();
        }
    }

    /// Removes the first entry of `expiry` and its transaction. The transaction stays if it has since
    /// been stored again with a later expiry time.
    fn remove_oldest(&mut self) {
        let Some((expires_at, id)) = self.expiry.pop_front() else { return };
        if self.transactions.get(&id).is_some_and(|transaction| transaction.expires_at == expires_at) {
            self.bytes -= self.transactions.remove(&id).map_or(0, |transaction| transaction.bytes());
        }
    }

    /// Stops retransmitting the response that an ACK acknowledges. Returns the session if this is the
    /// first ACK for a 2xx.
    pub fn handle_ack(&mut self, ack: &Message) -> Option<SessionId> {
        self.stop_retransmitting(self.ack_id(ack, ack.recipient_tag()))
    }

    /// Removes the response that awaits the given ACK. Returns its session if the response is a 2xx.
    fn stop_retransmitting(&mut self, ack_id: Fingerprint) -> Option<SessionId> {
        let waiting = self.unacknowledged.remove(self.by_ack.remove(&ack_id)?)?;
        self.unacknowledged_bytes -= waiting.data.len();
        waiting.session
    }

    /// Runs the timers that are due. On finding a 2xx that was never acknowledged, it stops and returns
    /// that response's session, so the caller must call again until the result is `None`.
    pub fn handle_timeout(&mut self, now: Instant, local: &mut Local) -> Option<SessionId> {
        while self.expiry.front().is_some_and(|(expires_at, _)| *expires_at <= now) {
            self.remove_oldest();
        }
        while let Some(key) = self.unacknowledged.pop_due(now) {
            let Some(waiting) = self.unacknowledged.get_mut(key) else { continue };
            if now < waiting.backoff.expires_at {
                // Timer G has fired.
                local.outputs.push_back(Output::Send {
                    hop: waiting.hop,
                    data: waiting.data.clone(),
                    ticket: None,
                });
                local.traffic.retransmissions_sent += 1;
                waiting.backoff.double(T2);
                let deadline = waiting.backoff.deadline(now);
                self.unacknowledged.set_deadline(key, deadline);
                continue;
            }
            // Timer H has fired.
            let ack_id = waiting.ack_id;
            if let Some(session) = self.stop_retransmitting(ack_id) {
                return Some(session);
            }
        }
        None
    }

    /// Returns the time at which [`Self::handle_timeout`] must next be called.
    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([
            self.expiry.front().map(|(expires_at, _)| *expires_at),
            self.unacknowledged.next_deadline(),
        ])
    }

    /// Returns a measure of the state that is held. Tests expect zero once every transaction has ended.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.transactions.len()
            + self.bytes
            + self.unacknowledged.len()
            + self.unacknowledged_bytes
            + self.by_ack.len()
    }
}
