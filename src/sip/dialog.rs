//! The state of a SIP dialog, and the requests that are built from it (RFC 3261 clause 12).

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use super::compose::{Envelope, UnsentRequest};
use super::outgoing::Outgoing;
use super::{Address, Draft, Header, Hop, Message, Query, Refusal, Request, Uri, syntax};

/// The most bytes of header fields that a dialog keeps from the request that creates it. A dialog
/// lasts for minutes, so this limit is far below the limit on a message's size.
const MAX_STATE_BYTES: usize = 8 * 1024;

/// How far a saved dialog's CSeq jumps ahead, to pass every request that was sent after it was saved.
/// RFC 3261 12.2.2 requires the peer to accept such a gap.
const CSEQ_MARGIN: u32 = 10_000;
/// The URI that stands in for one that may not be stored (RFC 3323 4.1.1.3).
const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";

/// The state of one dialog, as RFC 3261 12.1 lists it.
pub struct Dialog {
    pub call_id: Box<str>,
    pub remote_tag: Box<str>,
    /// The From value of the requests that we send, including our tag.
    local: Box<str>,
    /// The To value of the requests that we send, including the peer's tag.
    remote: Box<str>,
    /// The URI from the peer's Contact, to which our requests are addressed.
    remote_target: Box<str>,
    /// The route set, joined into a single Route value.
    route_set: Box<str>,
    /// The highest CSeq number that we have used, or 0 before our first request.
    pub local_cseq: u32,
    /// The CSeq number of the peer's latest request, or `None` before its first request.
    remote_cseq: Option<u32>,
    /// The hop over which we last heard from the peer. If the next hop's name resolves to several
    /// addresses, this hop is tried first.
    pub last_hop: Option<Hop>,
}

/// The part of a [`Dialog`] that is needed to send a BYE. Checkpoints store it under these field names.
#[derive(Serialize, Deserialize)]
pub struct SavedDialog {
    call_id: Box<str>,
    local: Box<str>,
    remote: Box<str>,
    pub remote_target: Box<str>,
    route_set: Box<str>,
    cseq: u32,
}

impl From<SavedDialog> for Dialog {
    fn from(saved: SavedDialog) -> Self {
        let SavedDialog { call_id, local, remote, remote_target, route_set, cseq } = saved;
        Self {
            call_id,
            remote_tag: Box::default(),
            local,
            remote,
            remote_target,
            route_set,
            local_cseq: cseq.saturating_add(CSEQ_MARGIN),
            remote_cseq: None,
            last_hop: None,
        }
    }
}

/// Returns the first Contact URI that can be parsed.
fn contact(message: &Message) -> Option<&str> {
    message.addresses(Header::Contact).find(|contact| contact.uri().is_some()).map(|contact| contact.text)
}

impl Dialog {
    /// Checks that `request` can create a dialog: its Contact and Record-Route must be valid, and the
    /// header fields that the dialog would keep must not be too large.
    pub fn check(request: &Message) -> Result<(), Refusal> {
        let kept = [Header::CallId, Header::From, Header::To, Header::Contact, Header::RecordRoute];
        if kept.into_iter().flat_map(|header| request.headers(header)).map(str::len).sum::<usize>()
            > MAX_STATE_BYTES
        {
            return Err(Refusal::new(513, "Call-ID, From, To, Contact and Record-Route exceed 8 KiB"));
        }
        if request
            .list(Header::RecordRoute)
            .any(|route| Address::parse(route).and_then(|route| route.uri()).is_none())
        {
            return Err(Refusal::new(400, "malformed Record-Route"));
        }
        contact(request).map(drop).ok_or(Refusal::new(400, "a Contact with a SIP URI is needed"))
    }

    /// Creates the dialog for a request that we accept as the UAS (RFC 3261 12.1.1). `tag` is our To
    /// tag. The request must have passed [`Self::check`].
    pub fn from_request(request: &Request, tag: impl Display) -> Self {
        let routes: Vec<&str> = request.list(Header::RecordRoute).collect();
        Self {
            call_id: request.call_id().into(),
            remote_tag: request.sender_tag().into(),
            local: [request.header(Header::To).unwrap_or_default(), ";tag=", &tag.to_string()]
                .concat()
                .into(),
            remote: request.header(Header::From).unwrap_or_default().into(),
            remote_target: contact(request).unwrap_or_default().into(),
            route_set: routes.join(", ").into(),
            local_cseq: 0,
            remote_cseq: Some(request.cseq()),
            last_hop: Some(request.response_hop),
        }
    }

    /// Creates the dialog from a NOTIFY that arrives before the response to our SUBSCRIBE
    /// (RFC 6665 4.1.2.4).
    pub fn from_notify(notify: &Request) -> Self {
        let local = notify.header(Header::To).unwrap_or_default().into();
        Self { local, local_cseq: 1, ..Self::from_request(notify, "") }
    }

    /// Copies what is needed to end the dialog later.
    ///
    /// Our own URI comes from the To of the peer's request, and so may hold something that was dialled. Unless
    /// `may_keep` allows it, an anonymous URI takes its place. The peer finds the dialog by its Call-ID and
    /// tags alone (RFC 3261 12.2.2).
    pub fn save(&self, may_keep: impl FnOnce(&str) -> bool) -> SavedDialog {
        let address = Address::parse(&self.local).filter(|address| may_keep(address.text));
        let uri = address.map_or(ANONYMOUS, |address| address.text);
        let tag = self.local.rsplit_once(";tag=").and_then(|(_, rest)| rest.split(';').next());
        SavedDialog {
            call_id: self.call_id.clone(),
            local: ["<", uri, ">;tag=", tag.unwrap_or_default()].concat().into(),
            remote: self.remote.clone(),
            remote_target: self.remote_target.clone(),
            route_set: self.route_set.clone(),
            cseq: self.local_cseq,
        }
    }

    pub fn remote_target(&self) -> &str {
        &self.remote_target
    }

    /// Creates the dialog from a response that we receive as the UAC (RFC 3261 12.1.2). If the response
    /// has no usable Contact, the URI in To becomes the remote target, because no other address is known.
    pub fn from_response(response: &Message, hop: Hop) -> Self {
        let mut routes: Vec<&str> = response.list(Header::RecordRoute).collect();
        routes.reverse();
        let to = response.addresses(Header::To).find(|to| to.uri().is_some()).map(|to| to.text);
        Self {
            call_id: response.call_id().into(),
            remote_tag: response.recipient_tag().into(),
            local: response.header(Header::From).unwrap_or_default().into(),
            remote: response.header(Header::To).unwrap_or_default().into(),
            remote_target: contact(response).or(to).unwrap_or_default().into(),
            route_set: routes.join(", ").into(),
            local_cseq: response.cseq(),
            remote_cseq: None,
            last_hop: Some(hop),
        }
    }

    /// Records the request's CSeq number, or refuses the request if it is out of order (RFC 3261 12.2.2).
    ///
    /// A repeated number is refused too. The transaction layer has already absorbed retransmissions, so
    /// such a request is a copy that came by another path.
    pub fn advance_remote_cseq(&mut self, request: &Message) -> Result<(), Refusal> {
        if self.remote_cseq >= Some(request.cseq()) {
            return Err(Refusal::new(500, "CSeq is out of order"));
        }
        self.remote_cseq = Some(request.cseq());
        Ok(())
    }

    /// Replaces the remote target with the message's Contact, if that Contact is usable (RFC 3261 12.2).
    pub fn refresh_target(&mut self, message: &Message) {
        if let Some(target) = contact(message).filter(|target| target.len() < MAX_STATE_BYTES) {
            self.remote_target = target.into();
        }
    }

    /// Builds a request within the dialog, using the next local CSeq number.
    pub fn next_request(&mut self, method: &'static str, draft: &Draft) -> Outgoing {
        self.local_cseq = self.local_cseq.saturating_add(1);
        self.request(method, self.local_cseq, draft)
    }

    /// Builds a request within the dialog, using the given CSeq number (RFC 3261 12.2.1.1).
    pub fn request(&self, method: &'static str, cseq: u32, draft: &Draft) -> Outgoing {
        let mut envelope = Envelope {
            method,
            uri: &self.remote_target,
            route: &self.route_set,
            from: &self.local,
            to: &self.remote,
            call_id: &self.call_id,
            cseq,
        };
        let first_route =
            syntax::list(&self.route_set).next().and_then(Address::parse).map(|route| route.text);
        let next_hop = Uri::parse(first_route.unwrap_or(&self.remote_target));
        let strict_route;
        // A first route without `lr` is a strict router. Its URI becomes the Request-URI, and the remote
        // target moves to the end of Route.
        if let Some(strict) = first_route.filter(|_| next_hop.is_some_and(|uri| !uri.params.has("lr"))) {
            let target = format!("<{}>", self.remote_target);
            strict_route =
                syntax::list(&self.route_set).skip(1).chain([&*target]).collect::<Vec<_>>().join(", ");
            envelope.uri = strict;
            envelope.route = &strict_route;
        }
        Outgoing {
            request: UnsentRequest::new(envelope, draft),
            next_hop: next_hop.and_then(Query::for_parsed_uri),
            preferred_hop: self.last_hop,
        }
    }
}
