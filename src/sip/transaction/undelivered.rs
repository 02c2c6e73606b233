//! The reasons why a request that we tried to send got no final response.

use crate::sip::Endpoint;

/// Why a request got no final response. If several targets were tried, this describes the failure of
/// the last target. The `Display` text is written for an operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undelivered {
    #[error("the next hop's URI names no transport that we have")]
    UnusableUri,
    #[error("the name {0} does not resolve in DNS: see sip.dns_servers")]
    Unresolved(Box<str>),
    #[error("the next hop {0} is outside sip.trusted_peers")]
    Untrusted(Endpoint),
    #[error("no listener in sip.listen can reach the next hop {0}")]
    NoListener(Endpoint),
    #[error("cannot connect or send to the next hop {0}")]
    SendFailed(Endpoint),
    #[error("too many SIP requests are under way")]
    Overloaded,
    #[error("no SIP response from the next hop {0}")]
    NoResponse(Endpoint),
    #[error("no final SIP response")]
    NoFinalResponse,
}

impl Undelivered {
    /// Whether the request was sent, in which case its recipient may have acted on it.
    pub fn was_sent(&self) -> bool {
        matches!(self, Self::NoResponse(_) | Self::NoFinalResponse)
    }
}
