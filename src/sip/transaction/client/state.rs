//! The state of one client transaction, and the ways in which a transaction can end.

use std::sync::Arc;
use std::time::Instant;

use super::invite::InviteState;
use crate::sip::compose::UnsentRequest;
use crate::sip::dialog::Dialog;
use crate::sip::transaction::targets::Targets;
use crate::sip::transaction::timer::{Backoff, TRANSACTION_TIMEOUT};
use crate::sip::{Draft, Hop, Message, Transport, Undelivered};

/// The result of a request, which is reported to the transaction's owner.
pub enum Outcome {
    /// An initial INVITE got a 2xx, and the ACK has been sent. This is reported once for each fork that
    /// accepts. The draft holds the INVITE's P-Charging-Vector, for the BYE that ends an unwanted dialog.
    Accepted(Box<Dialog>, Draft),
    /// An initial INVITE may have reached its recipient, whatever its final outcome will say: a UAS has sent a
    /// provisional response, or a target has stayed silent. The final outcome follows.
    MayHaveArrived,
    /// Any other final response arrived, from the given hop.
    Final(Message, Hop),
    /// No final response arrived.
    Undelivered(Undelivered),
}

/// The states of RFC 3261 17.1 and RFC 6026, plus `Locating`. A terminated transaction is removed, and a
/// non-INVITE transaction terminates as soon as it has its final response.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// The request has not been sent, because the next hop is still being looked up (RFC 3263).
    Locating,
    /// An INVITE has been sent, and no response has arrived.
    Calling,
    /// A non-INVITE request has been sent, and no response has arrived.
    Trying,
    /// A provisional response has arrived.
    Proceeding,
    /// An INVITE has got a 2xx. Further 2xx responses are acknowledged until timer M fires.
    Accepted,
    /// An INVITE has got a failure response, whose retransmissions are acknowledged until timer D fires.
    Completed,
}

impl State {
    pub fn has_final_response(self) -> bool {
        matches!(self, Self::Accepted | Self::Completed)
    }
}

/// One request that we send, from the lookup of its next hop until its last timer fires.
pub struct ClientTransaction<O> {
    /// The owner to which the outcome is reported, or `None` if the outcome does not matter.
    pub owner: Option<O>,
    pub request: UnsentRequest,
    pub state: State,
    /// The host name that is being looked up, kept for the error message if the lookup fails.
    pub host: Box<str>,
    /// The transport that the next hop's URI requires, if any.
    pub required_transport: Option<Transport>,
    /// The hop to try first, if the lookup finds its address.
    pub preferred_hop: Option<Hop>,
    pub targets: Targets,
    /// The random part of the Via branch. It changes for each target, because each target must get a
    /// new branch (RFC 3263 4.3).
    pub attempt: u64,
    /// The hop that the request was last sent to, and the bytes to retransmit there.
    pub sent: Option<(Hop, Arc<[u8]>)>,
    /// The retransmission timer and the timeout of the current state.
    pub backoff: Backoff,
    /// The additional state of an INVITE, or `None` for other methods.
    pub invite: Option<Box<InviteState>>,
}

impl<O> ClientTransaction<O> {
    pub fn new(now: Instant, request: UnsentRequest, owner: Option<O>, attempt: u64) -> Self {
        Self {
            owner,
            request,
            state: State::Locating,
            host: Box::default(),
            required_transport: None,
            preferred_hop: None,
            targets: Targets::default(),
            attempt,
            sent: None,
            backoff: Backoff::timeout_only(now, TRANSACTION_TIMEOUT),
            invite: None,
        }
    }
}
