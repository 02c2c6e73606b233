//! The events that the user agent reports to the application.

use crate::sip::{Message, Request, SessionId, SubscriptionId, Undelivered};

/// Something that the application must act on, as returned by `Agent::poll_event`.
pub enum Event {
    /// An initial INVITE has arrived. The application must call `Agent::accept` or `Agent::refuse`.
    Invite(Request),
    /// A session is established: the ACK for our 200 has arrived, or our INVITE has got a 2xx.
    Established(SessionId),
    /// Our INVITE may have reached its recipient, even if it goes on to fail.
    InviteMayHaveArrived(SessionId),
    /// An INFO has arrived that names our info package or no package. The application must respond.
    Info(SessionId, Request),
    /// Our latest INFO in the session has got a 2xx.
    InfoDelivered(SessionId),
    /// The BYE that `Agent::watch_bye` asked about has finished, or will never be sent.
    ByeFinished {
        /// The value that the application gave to `Agent::watch_bye`.
        token: u64,
        /// Whether the BYE got a 2xx.
        is_delivered: bool,
    },
    /// A session cannot continue. The agent keeps the session until the application calls `Agent::hang_up`.
    Ended(SessionId, SessionEnd),
    /// A REGISTER has arrived. The application must respond, either now or later.
    Register(Request),
    /// A NOTIFY has arrived. The agent has already responded with 200.
    Notified(SubscriptionId, Message),
    /// A subscription's timer has fired. The application must call `Agent::refresh_subscription` or
    /// `Agent::unsubscribe`.
    SubscriptionDue(SubscriptionId),
    /// A subscription has ended, and the agent has removed it.
    Unsubscribed(SubscriptionId, SubscriptionEnd),
    /// The REGISTER sent by `Agent::register` has finished. This holds its final response, if any arrived.
    Registered(Option<Message>),
}

/// Why a session cannot continue.
pub enum SessionEnd {
    /// The peer sent this BYE. The agent has already responded with 200.
    Bye(Message),
    /// One of our requests got this failure response.
    Refused(Message),
    /// The ACK for our 2xx never arrived.
    NoAck,
    /// One of our requests got no final response.
    Undelivered(Undelivered),
    /// The session timer expired without a refresh (RFC 4028).
    Expired,
}

/// Why a subscription ended.
pub enum SubscriptionEnd {
    /// The notifier terminated the subscription, or granted it a duration of zero.
    Terminated,
    /// A SUBSCRIBE got a failure response with this status.
    Refused(u16),
    /// A SUBSCRIBE got no final response.
    Undelivered(Undelivered),
}
