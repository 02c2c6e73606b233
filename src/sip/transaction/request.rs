//! A received request, together with what is needed to respond to it.

use std::fmt::Display;
use std::ops::Deref;
use std::sync::Arc;

use crate::sip::label::Label;
use crate::sip::local::{Local, Traffic};
use crate::sip::{Draft, Hop, Message, Output, Source, compose};

/// A keyed hash of the fields that identify a message. It has 128 bits, so collisions do not happen in
/// practice.
pub type Fingerprint = (u64, u64);

/// A received request that has a usable Via, so that a response can be sent. It dereferences to its
/// [`Message`]. The application never receives a retransmission as a `Request`.
pub struct Request {
    pub(super) message: Message,
    pub source: Source,
    /// Where responses to this request are sent.
    pub(in crate::sip) response_hop: Hop,
    /// Whether responses must add the `received` parameter to the top Via.
    pub(super) needs_received: bool,
    /// Identifies the server transaction that the request belongs to.
    pub(super) transaction_id: Fingerprint,
    /// A hash of the top Via's branch and sent-by. It differs between copies of a request that came by
    /// different paths.
    pub(super) via_hash: u64,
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

    /// Returns the To tag for a response that creates no dialog. Every retransmission of the request
    /// yields the same tag, so the tag need not be stored (RFC 3261 8.2.7).
    pub(in crate::sip) fn stateless_tag(&self) -> Label {
        Label::unkeyed(self.transaction_id.0)
    }

    /// Sends a response once, and keeps no transaction state. Returns the bytes that were sent, so that
    /// the caller can retransmit them.
    pub(in crate::sip) fn send_response(
        &self,
        local: &mut Local,
        status: u16,
        tag: impl Display,
        draft: &Draft,
    ) -> Arc<[u8]> {
        Traffic::count_response(&mut local.traffic.responses_sent, status);
        let received = self.needs_received.then_some(self.source.peer);
        let data = compose::response(&self.message, received, status, tag, draft);
        local.outputs.push_back(Output::Send { hop: self.response_hop, data: data.clone(), ticket: None });
        data
    }
}
