//! The negotiation of session timers (RFC 4028).
//!
//! We use a session timer only if the peer asks for it. We need none ourselves, because the bridge's own
//! timers end every dialogue.

use std::time::Duration;

use crate::sip::syntax::{Params, number, value_and_params};
use crate::sip::{Draft, Header, Message, Refusal};

/// The shortest session interval that we accept, which is our Min-SE.
pub const MIN_SE_SECONDS: u32 = 90;

/// A negotiated session timer.
#[derive(Clone, Copy)]
pub struct SessionTimer {
    /// The session interval.
    pub seconds: u32,
    /// True if we are the refresher, and false if the peer is.
    pub we_refresh: bool,
}

/// Parses Session-Expires into its interval and its parameters. Returns `None` if the header field is
/// absent. The interval is `None` if it is malformed.
pub fn session_expires(message: &Message) -> Option<(Option<u32>, Params<'_>)> {
    let (seconds, params) = value_and_params(message.header(Header::SessionExpires)?);
    Some((number(seconds), params))
}

/// Whether the request's sender supports session timers.
fn supports_timer(request: &Message) -> bool {
    request.has_token(Header::Supported, "timer") || request.has_token(Header::Require, "timer")
}

impl SessionTimer {
    /// Negotiates the timer that a request asks for, as the UAS (RFC 4028 clause 9). Returns `Ok(None)` if
    /// the request has no Session-Expires. If the choice is ours, the peer becomes the refresher.
    pub fn negotiate(request: &Message) -> Result<Option<Self>, Refusal> {
        let Some((seconds, params)) = session_expires(request) else { return Ok(None) };
        let seconds = seconds.ok_or(Refusal::new(400, "malformed Session-Expires"))?;
        if seconds < MIN_SE_SECONDS && supports_timer(request) {
            return Err(
                Refusal::new(422, "Session-Expires is below 90 seconds").with(Header::MinSe, MIN_SE_SECONDS)
            );
        }
        let we_refresh = !supports_timer(request) || params.has_value("refresher", "uas");
        Ok(Some(Self { seconds: seconds.max(MIN_SE_SECONDS), we_refresh }))
    }

    /// Adds the header fields that announce this timer to the 2xx for `request`.
    pub fn add_to_response(self, draft: Draft, request: &Message) -> Draft {
        let refresher = if self.we_refresh { "uas" } else { "uac" };
        let draft =
            draft.with(Header::SessionExpires, format_args!("{};refresher={refresher}", self.seconds));
        if supports_timer(request) { draft.with(Header::Require, "timer") } else { draft }
    }

    /// Returns the time until we must act (RFC 4028 clause 10). The refresher refreshes after half the
    /// interval, and the other side ends the session shortly before the interval expires.
    pub fn delay(self) -> Duration {
        let seconds =
            if self.we_refresh { self.seconds / 2 } else { self.seconds - (self.seconds / 3).min(32) };
        Duration::from_secs(seconds.into())
    }
}
