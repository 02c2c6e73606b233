//! RFC 3261 clause 12.

use std::fmt::Display;

use super::compose::{Envelope, Unsent};
use super::transaction::Outgoing;
use super::{Address, Draft, Header, Hop, Message, Query, Refusal, Request, Uri, syntax};

/// A dialog's state is held for minutes, so it is bounded far below a message's size.
const MAX_STATE: usize = 8 * 1024;

pub struct Dialog {
    pub call_id: Box<str>,
    pub remote_tag: Box<str>,
    /// From and To of the requests that we send, tags included.
    local: Box<str>,
    remote: Box<str>,
    target: Box<str>,
    /// The route set as one Route value.
    route: Box<str>,
    pub local_cseq: u32,
    remote_cseq: Option<u32>,
    /// The hop that last worked, tried first where the next hop's name has several addresses.
    pub last_hop: Option<Hop>,
}

fn contact(message: &Message) -> Option<&str> {
    message.addresses(Header::Contact).find(|contact| contact.uri().is_some()).map(|contact| contact.text)
}

impl Dialog {
    /// Whether `request` can open a dialog.
    pub fn check(request: &Message) -> Result<(), Refusal> {
        let kept = [Header::CallId, Header::From, Header::To, Header::Contact, Header::RecordRoute];
        if kept.into_iter().flat_map(|header| request.headers(header)).map(str::len).sum::<usize>()
            > MAX_STATE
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

    /// 12.1.1, for a request that has passed [`Self::check`].
    pub fn answering(request: &Request, tag: impl Display) -> Self {
        let routes: Vec<&str> = request.list(Header::RecordRoute).collect();
        Self {
            call_id: request.call_id().into(),
            remote_tag: request.sender_tag().into(),
            local: [request.header(Header::To).unwrap_or_default(), ";tag=", &tag.to_string()]
                .concat()
                .into(),
            remote: request.header(Header::From).unwrap_or_default().into(),
            target: contact(request).unwrap_or_default().into(),
            route: routes.join(", ").into(),
            local_cseq: 0,
            remote_cseq: Some(request.cseq()),
            last_hop: Some(request.reply_hop),
        }
    }

    /// A NOTIFY that overtakes the response to our SUBSCRIBE opens the dialog (RFC 6665 4.1.2.4).
    pub fn notified(notify: &Request) -> Self {
        let local = notify.header(Header::To).unwrap_or_default().into();
        Self { local, local_cseq: 1, ..Self::answering(notify, "") }
    }

    pub fn target(&self) -> &str {
        &self.target
    }

    /// 12.1.2. Without a Contact, the address in To is all there is to send to.
    pub fn answered(response: &Message, hop: Hop) -> Self {
        let mut routes: Vec<&str> = response.list(Header::RecordRoute).collect();
        routes.reverse();
        let to = response.addresses(Header::To).find(|to| to.uri().is_some()).map(|to| to.text);
        Self {
            call_id: response.call_id().into(),
            remote_tag: response.recipient_tag().into(),
            local: response.header(Header::From).unwrap_or_default().into(),
            remote: response.header(Header::To).unwrap_or_default().into(),
            target: contact(response).or(to).unwrap_or_default().into(),
            route: routes.join(", ").into(),
            local_cseq: response.cseq(),
            remote_cseq: None,
            last_hop: Some(hop),
        }
    }

    /// 12.2.2. A repeated number is refused too: it is a copy that came by another path.
    pub fn check_order(&mut self, request: &Message) -> Result<(), Refusal> {
        if self.remote_cseq >= Some(request.cseq()) {
            return Err(Refusal::new(500, "CSeq is out of order"));
        }
        self.remote_cseq = Some(request.cseq());
        Ok(())
    }

    pub fn refresh_target(&mut self, message: &Message) {
        if let Some(target) = contact(message).filter(|target| target.len() < MAX_STATE) {
            self.target = target.into();
        }
    }

    pub fn next_request(&mut self, method: &'static str, draft: &Draft) -> Outgoing {
        self.local_cseq = self.local_cseq.saturating_add(1);
        self.request(method, self.local_cseq, draft)
    }

    /// 12.2.1.1.
    pub fn request(&self, method: &'static str, cseq: u32, draft: &Draft) -> Outgoing {
        let mut envelope = Envelope {
            method,
            uri: &self.target,
            route: &self.route,
            from: &self.local,
            to: &self.remote,
            call_id: &self.call_id,
            cseq,
        };
        let first = syntax::list(&self.route).next().and_then(Address::parse).map(|route| route.text);
        let next_hop = Uri::parse(first.unwrap_or(&self.target));
        let strict_route;
        if let Some(strict) = first.filter(|_| next_hop.is_some_and(|uri| !uri.params.has("lr"))) {
            let target = format!("<{}>", self.target);
            strict_route = syntax::list(&self.route).skip(1).chain([&*target]).collect::<Vec<_>>().join(", ");
            (envelope.uri, envelope.route) = (strict, &strict_route);
        }
        Outgoing {
            request: Unsent::new(envelope, draft),
            next_hop: next_hop.and_then(Query::of),
            prefer: self.last_hop,
        }
    }
}
