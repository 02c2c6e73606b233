//! The state of one event subscription (RFC 6665), in which we are the subscriber.

use crate::sip::dialog::Dialog;

/// An event package that can be subscribed to.
#[derive(Clone, Copy)]
pub struct EventPackage {
    /// The package's name, which is the value of the Event header field.
    pub event: &'static str,
    /// The media type of the NOTIFY bodies that we accept.
    pub accept: &'static str,
}

/// A subscription that we have requested.
pub struct Subscription {
    pub package: EventPackage,
    /// The duration that we ask for in Expires. It is zero once we have unsubscribed.
    pub expires_seconds: u32,
    /// The random part of our From tag, which a NOTIFY must repeat.
    pub secret: u64,
    /// The listener whose address we give in Contact.
    pub listener: usize,
    /// Our own URI, which is sent in P-Asserted-Identity.
    pub identity: Box<str>,
    /// The subscription's dialog. It is created by the 2xx or the first NOTIFY, whichever arrives first.
    pub dialog: Option<Dialog>,
}
