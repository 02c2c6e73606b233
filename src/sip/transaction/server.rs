//! Server transactions. A finished one keeps only the bytes that it may have to resend.

use std::collections::VecDeque;
use std::fmt::Display;
use std::hash::Hash;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use siphasher::sip128::{Hasher128, SipHasher13};

use super::{Backoff, LIFETIME, T2};
use crate::sip::label::Label;
use crate::sip::local::{Local, Traffic};
use crate::sip::{Draft, Hop, Message, Output, SessionId, Source, compose};
use crate::util::index::Index;
use crate::util::table::{Table, earliest};

/// Past this much memory the oldest transactions are forgotten early.
const MAX_BYTES: usize = crate::util::bound::scaled(512 << 20, 32 << 20);
const BYTES_PER_ENTRY: usize = 160;
/// Past this much awaiting an ACK, a response is sent only once, unless it opens a session.
const MAX_UNACKNOWLEDGED_BYTES: usize = crate::util::bound::scaled(64 << 20, 8 << 20);

slotmap::new_key_type! { struct ResendKey; }

/// A keyed hash of what identifies a message. At 128 bits, collisions do not happen.
type Fingerprint = (u64, u64);

/// A request that has not been seen before, and that has a Via to answer to.
pub struct Request {
    message: Message,
    pub source: Source,
    pub(in crate::sip) reply_hop: Hop,
    needs_received: bool,
    id: Fingerprint,
    path: u64,
}

impl Deref for Request {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}

impl Request {
    pub fn into_message(self) -> Message {
        self.message
    }

    /// For responses that open no dialog: the same for every copy of the request.
    pub(in crate::sip) fn stateless_tag(&self) -> Label {
        Label::unkeyed(self.id.0)
    }

    pub(in crate::sip) fn reply(
        &self,
        local: &mut Local,
        status: u16,
        tag: impl Display,
        draft: &Draft,
    ) -> Arc<[u8]> {
        Traffic::count(&mut local.traffic.responses_sent, status);
        let data = compose::response(
            &self.message,
            self.needs_received.then_some(self.source.peer),
            status,
            tag,
            draft,
        );
        local.outputs.push_back(Output::Send { hop: self.reply_hop, data: data.clone(), ticket: None });
        data
    }
}

pub enum Arrival {
    New,
    /// Answered again, or absorbed.
    Repeated,
    /// An INVITE that we accepted has come again by another path (RFC 3261 8.2.2.2).
    Merged,
}

struct Seen {
    path: u64,
    tag: Label,
    /// `None` while the answer is pending, and for an accepted INVITE, whose 2xx has its own timer.
    response: Option<Arc<[u8]>>,
    until: Instant,
}

impl Seen {
    fn bytes(&self) -> usize {
        BYTES_PER_ENTRY + self.response.as_ref().map_or(0, |response| response.len())
    }
}

struct Unacknowledged {
    ack: Fingerprint,
    hop: Hop,
    data: Arc<[u8]>,
    backoff: Backoff,
    session: Option<SessionId>,
}

pub struct Servers {
    hasher: SipHasher13,
    seen: Index<Fingerprint, Seen>,
    /// All live equally long, so the order of arrival is the order of expiry.
    expiry: VecDeque<(Instant, Fingerprint)>,
    bytes: usize,
    unacknowledged: Table<ResendKey, Unacknowledged>,
    unacknowledged_bytes: usize,
    by_ack: Index<Fingerprint, ResendKey>,
}

impl Servers {
    pub fn new(local: &mut Local) -> Self {
        Self {
            hasher: SipHasher13::new_with_keys(local.random(), local.random()),
            seen: Index::default(),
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

    /// RFC 3261 17.2.3. Call-ID, From tag and CSeq count as well as the branch, which covers
    /// RFC 2543 peers. An initial INVITE goes by those alone, so that a merged copy is found.
    fn identify(&self, message: &Message, method: &str, path: u64) -> Fingerprint {
        let is_initial = method == "INVITE" && message.recipient_tag().is_empty();
        let path = if is_initial { 0 } else { path };
        self.fingerprint((method, message.call_id(), message.sender_tag(), message.cseq(), path))
    }

    fn ack_for(&self, message: &Message, tag: &str) -> Fingerprint {
        self.fingerprint((message.call_id(), message.sender_tag(), tag, message.cseq()))
    }

    /// `None` without a Via to answer to.
    pub fn wrap(&self, message: Message, source: Source) -> Option<Request> {
        let via = message.top_via()?;
        let (reply_hop, (path, _)) =
            (source.reply_hop(&via), self.fingerprint((via.branch(), via.host, via.port)));
        let id = self.identify(&message, message.method(), path);
        let needs_received = compose::needs_received(&via, source.peer);
        Some(Request { message, source, reply_hop, needs_received, id, path })
    }

    pub fn receive(&mut self, local: &mut Local, request: &Request) -> Arrival {
        match self.seen.get(&request.id) {
            Some(Seen { path, response, .. }) if *path == request.path => {
                let resend = |data| Output::Send { hop: request.reply_hop, data, ticket: None };
                local.outputs.extend(response.clone().map(resend));
                local.traffic.repeats += 1;
                Arrival::Repeated
            }
            Some(Seen { response: None, .. }) => Arrival::Merged,
            _ => Arrival::New,
        }
    }

    /// The tag that we gave the INVITE which this CANCEL is for, if we know that INVITE.
    pub fn cancelled_tag(&self, cancel: &Request) -> Option<Label> {
        let invite = self.seen.get(&self.identify(cancel, "INVITE", cancel.path))?;
        (invite.path == cancel.path).then_some(invite.tag)
    }

    /// Sends the final response. A 2xx to an INVITE names the session that hears if no ACK comes.
    pub fn respond(
        &mut self,
        now: Instant,
        local: &mut Local,
        request: &Request,
        (status, tag, draft): (u16, Label, &Draft),
        session: Option<SessionId>,
    ) {
        let data = request.reply(local, status, tag, draft);
        let is_invite = request.method() == "INVITE";
        // A 2xx is resent over any transport, because a later hop may be UDP (RFC 3261 13.3.1.4).
        let has_room = self.unacknowledged_bytes < MAX_UNACKNOWLEDGED_BYTES;
        let resend = match status {
            ..300 => has_room || request.recipient_tag().is_empty(),
            _ => has_room && !request.source.transport.is_reliable(),
        };
        if is_invite && resend {
            let ack = match request.recipient_tag() {
                "" => self.ack_for(request, &tag.to_string()),
                tag => self.ack_for(request, tag),
            };
            // A refusal with the same CSeq must not take the place of a 2xx, whose session needs its timer.
            if session.is_some() || !self.by_ack.contains_key(&ack) {
                let backoff = Backoff::new(now, true, LIFETIME);
                self.stop_resending(ack);
                let waiting =
                    Unacknowledged { ack, hop: request.reply_hop, data: data.clone(), backoff, session };
                self.unacknowledged_bytes += data.len();
                let key = self.unacknowledged.insert(waiting);
                self.unacknowledged.set_deadline(key, backoff.deadline(now));
                self.by_ack.insert(ack, key);
            }
        }
        let response = (!is_invite || status >= 300).then_some(data);
        self.remember(request.id, Seen { path: request.path, tag, response, until: now + LIFETIME });
    }

    /// Absorbs repeats of a request whose response will take a while.
    pub fn hold(&mut self, now: Instant, request: &Request) {
        let tag = request.stateless_tag();
        self.remember(request.id, Seen { path: request.path, tag, response: None, until: now + LIFETIME });
    }

    fn remember(&mut self, id: Fingerprint, seen: Seen) {
        self.bytes += seen.bytes();
        self.expiry.push_back((seen.until, id));
        self.bytes -= self.seen.insert(id, seen).map_or(0, |replaced| replaced.bytes());
        while self.bytes.max(self.expiry.len() * BYTES_PER_ENTRY) > MAX_BYTES {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        let Some((until, id)) = self.expiry.pop_front() else { return };
        if self.seen.get(&id).is_some_and(|seen| seen.until == until) {
            self.bytes -= self.seen.remove(&id).map_or(0, |seen| seen.bytes());
        }
    }

    /// The session whose 2xx this is the first ACK for.
    pub fn acknowledge(&mut self, ack: &Message) -> Option<SessionId> {
        self.stop_resending(self.ack_for(ack, ack.recipient_tag()))
    }

    fn stop_resending(&mut self, ack: Fingerprint) -> Option<SessionId> {
        let waiting = self.unacknowledged.remove(self.by_ack.remove(&ack)?)?;
        self.unacknowledged_bytes -= waiting.data.len();
        waiting.session
    }

    /// Runs due timers up to the first session whose 2xx was never acknowledged.
    pub fn handle_timeout(&mut self, now: Instant, local: &mut Local) -> Option<SessionId> {
        while self.expiry.front().is_some_and(|(until, _)| *until <= now) {
            self.forget_oldest();
        }
        while let Some(key) = self.unacknowledged.pop_due(now) {
            let Some(waiting) = self.unacknowledged.get_mut(key) else { continue };
            if now < waiting.backoff.give_up {
                local.outputs.push_back(Output::Send {
                    hop: waiting.hop,
                    data: waiting.data.clone(),
                    ticket: None,
                });
                local.traffic.resent += 1;
                waiting.backoff.double(T2);
                let deadline = waiting.backoff.deadline(now);
                self.unacknowledged.set_deadline(key, deadline);
                continue;
            }
            let ack = waiting.ack;
            if let Some(session) = self.stop_resending(ack) {
                return Some(session);
            }
        }
        None
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.expiry.front().map(|(until, _)| *until), self.unacknowledged.next_deadline()])
    }

    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.seen.len()
            + self.bytes
            + self.unacknowledged.len()
            + self.unacknowledged_bytes
            + self.by_ack.len()
    }
}
