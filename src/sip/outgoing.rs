//! A request together with its destination, as it is handed to the transaction layer.

use super::compose::UnsentRequest;
use super::{Hop, Query};

/// A request that is ready to start a client transaction.
pub struct Outgoing {
    pub request: UnsentRequest,
    /// Where to send the request, unless an outbound proxy is set. This is `None` if none of our
    /// transports can reach the next hop's URI.
    pub next_hop: Option<Query>,
    /// The hop to try first, provided that `next_hop` resolves to its address.
    pub preferred_hop: Option<Hop>,
}
