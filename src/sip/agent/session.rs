//! The state of one INVITE session.
//!
//! ```text
//! we send an INVITE:    AwaitingAnswer ─ 2xx ─┐                ┌─ we send BYE ─► Closing
//!                                             ├─► Established ─┤
//! we accept an INVITE:  AwaitingAck ──── ACK ─┘                └─ BYE or 481 ──► Terminated
//! ```
//!
//! A session whose INVITE fails also goes to Terminated. A session is removed only after the application
//! has hung up.

use super::session_timer::SessionTimer;
use crate::sip::Draft;
use crate::sip::dialog::Dialog;
use crate::sip::keys::ClientKey;
use crate::sip::local::Local;
use crate::sip::sdp::{self, Media};

/// The stage that a session has reached.
pub enum State {
    /// Our INVITE is waiting for its final response.
    AwaitingAnswer {
        invite: ClientKey,
    },
    /// Our 200 to the initial INVITE is waiting for its ACK.
    AwaitingAck {
        /// The BYE to send when the wait ends, if the application has already hung up. A BYE may not be
        /// sent before the ACK arrives (RFC 3261 clause 15).
        bye: Option<Box<Draft>>,
    },
    Established,
    /// The peer has no dialog for this session, so hanging up sends nothing.
    Terminated,
    /// The application has ended the session. The session is kept until our BYE has finished, or for a
    /// limited time in which to answer a BYE from the peer.
    Closing,
}

/// An INVITE session: its dialog, its SDP, its session timer and the application's data.
pub struct Session<T> {
    /// The application's data. This is `None` once the application has hung up.
    pub data: Option<T>,
    pub state: State,
    /// The random part of our tag. A request must repeat it, so guessing a session's key is not enough.
    pub secret: u64,
    /// The listener whose address we give in Contact and in SDP.
    pub listener: usize,
    /// The session's dialog. This is `None` while our INVITE has not been accepted.
    pub dialog: Option<Dialog>,
    /// The IMS charging identifier, which is sent as the icid-value of P-Charging-Vector.
    pub icid: Box<str>,
    /// The media lines of our latest SDP offer or answer.
    pub media: Media,
    /// The version in the `o=` line of our SDP. It increases whenever `media` changes.
    pub sdp_version: u32,
    /// The negotiated session timer, or `None` if the peer asked for no timer.
    pub timer: Option<SessionTimer>,
    /// Whether the peer's INVITE listed UPDATE in Allow. If so, we refresh with UPDATE, not re-INVITE.
    pub peer_allows_update: bool,
    /// Whether the peer is about to send a BYE, which may cross our own BYE.
    pub expects_bye: bool,
    /// The token with which to report what becomes of our BYE, if the application wants to know.
    pub bye_token: Option<u64>,
    /// The transaction of our INFO that is waiting for its final response.
    pub pending_info: Option<ClientKey>,
    /// The transaction of our session refresh request that is waiting for its final response.
    pub pending_refresh: Option<ClientKey>,
}

impl<T> Session<T> {
    /// Creates a session without a dialog. If `icid` is `None`, a new charging identifier is generated.
    pub fn new(
        local: &mut Local,
        state: State,
        listener: usize,
        icid: Option<&str>,
        media: Media,
        data: T,
    ) -> Self {
        Self {
            data: Some(data),
            state,
            secret: local.random(),
            listener,
            dialog: None,
            icid: icid.map_or_else(|| local.unique_id().into(), Box::from),
            media,
            sdp_version: 1,
            timer: None,
            peer_allows_update: false,
            expects_bye: false,
            bye_token: None,
            pending_info: None,
            pending_refresh: None,
        }
    }

    /// Adds our SDP for this session to a draft, as its body.
    pub fn with_sdp(&self, local: &Local, draft: Draft) -> Draft {
        let sdp_session_id = (self.secret >> 33) as u32;
        draft.with_body(
            sdp::MEDIA_TYPE,
            self.media.describe(&local.sdp_origins[self.listener], sdp_session_id, self.sdp_version),
        )
    }
}
