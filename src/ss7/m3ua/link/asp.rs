//! A link's state, and the procedures by which our ASP enters and leaves service (RFC 4666 4.3).
//!
//! ```text
//! our ASP                   far end      our state afterwards
//!    │ ────── ASPUP ─────────► │         Down
//!    │ ◄───── ASPUP ACK ────── │         Inactive
//!    │ ────── ASPAC ─────────► │         AwaitingAspacAck
//!    │ ◄───── ASPAC ACK ────── │         Active
//!    │ ◄───── DATA ──────────► │
//!    │ ────── ASPIA, ASPDN ──► │         AwaitingAspdnAck
//!    │ ◄───── ASPDN ACK ────── │         Disconnected
//! ```

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use m3ua::{M3uaMessage, ProtocolData};

use crate::ss7::m3ua::destinations::Destinations;
use crate::ss7::m3ua::remote_asp::RemoteAsp;
use crate::ss7::{LinkSettings, PointCode, Settings, TrafficMode};

/// T(ack): how long we wait for an acknowledgement before repeating a request (4.3.4.1).
pub(super) const T_ACK: Duration = Duration::from_secs(2);
/// The maximum number of ASPUPs sent to a far end that has already activated the link with its own ASPAC. In
/// a single exchange, the far end may never answer our ASPUP.
const MAX_REDUNDANT_ASPUPS: u32 = 3;

/// The part that our end plays in the ASP procedures.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// We act as an ASP. We send ASPUP and ASPAC, whichever end established the association, and we also
    /// answer those of the far end.
    Asp,
    /// We act as an SGP, as the simulated legacy node does. We only answer the far end's requests, and we
    /// accept traffic for every point code.
    Sgp,
}

/// Which destinations a link leads to, besides the adjacent point at its far end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// The link leads to no other destination, because its far end is a node.
    Adjacent,
    /// The link leads to every destination that has no link of its own. This applies when the far end appears
    /// to be a node, but no link leads to an STP.
    Unlinked,
    /// The link leads to every destination, because its far end is an STP.
    Any,
}

/// An action that the driver must carry out on a link's association.
pub enum Output {
    /// Send an encoded M3UA message.
    Send {
        link: usize,
        /// The signalling link selection of a DATA message, or `None` for a management message.
        sls: Option<u8>,
        data: Vec<u8>,
    },
    /// Close the association.
    Disconnect { link: usize },
}

/// The state of our own ASP (4.3.1).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// The link has no association, or has finished shutting down.
    Disconnected,
    /// ASP-DOWN: the association is established, but no ASPUP of ours has been acknowledged.
    Down,
    /// ASP-INACTIVE: the ASP is up, but has not been activated.
    Inactive,
    /// We have sent ASPAC and are waiting for its acknowledgement.
    AwaitingAspacAck,
    /// Another ASP has taken over the traffic. We stand by until a NTFY reports that the AS is inactive or
    /// pending (4.3.4.3).
    Overridden,
    /// ASP-ACTIVE: the far end has acknowledged our ASPAC.
    Active,
    /// We are shutting down, have sent ASPDN, and are waiting for its acknowledgement.
    AwaitingAspdnAck,
}

/// The M3UA state of one association.
pub struct Link {
    /// The link's position in [`Settings::links`].
    pub index: usize,
    pub settings: LinkSettings,
    pub role: Role,
    pub reach: Reach,
    /// True if the far end's point code is, or has ever been, that of a back end's node.
    pub leads_to_node: bool,
    /// The destination reports received on this link.
    pub destinations: Destinations,
    pub(super) own_point_code: PointCode,
    traffic_mode: Option<TrafficMode>,
    pub(super) state: State,
    pub(super) remote_asp: RemoteAsp,
    /// The number of times that an ASPUP fell due while the remote ASP was already active.
    redundant_aspups: u32,
    /// When T(ack) expires. Until then we are waiting for an acknowledgement, or pausing after the far end
    /// took our ASP out of service.
    pub(super) retry_at: Option<Instant>,
    /// When the next DAUD is due.
    pub(super) audit_at: Option<Instant>,
    /// When the heartbeat timer expires. Every received message restarts the timer.
    pub(super) heartbeat_at: Option<Instant>,
    /// True if we have sent a BEAT and have received nothing since.
    pub(super) beat_unanswered: bool,
    /// The code of the last ERR received. A repeated code is not logged, because a far end that refuses us
    /// does so at every retry.
    pub(super) last_error: Option<u32>,
    /// The value of [`Self::is_active`] when it was last checked for logging.
    was_logged_active: bool,
}

impl Link {
    pub fn new(index: usize, network: &Settings, role: Role) -> Self {
        Self {
            index,
            settings: network.links[index].clone(),
            role,
            reach: Reach::Any,
            leads_to_node: false,
            destinations: Destinations::default(),
            own_point_code: network.point_code,
            traffic_mode: network.traffic_mode,
            state: State::Disconnected,
            remote_asp: RemoteAsp::default(),
            redundant_aspups: 0,
            audit_at: None,
            retry_at: None,
            heartbeat_at: None,
            beat_unanswered: false,
            last_error: None,
            was_logged_active: false,
        }
    }

    /// Returns true if traffic may be sent on the link. Either end's ASPAC can make the link active.
    pub fn is_active(&self) -> bool {
        self.remote_asp.is_active() || (self.state == State::Active && !self.remote_asp.has_withdrawn)
    }

    /// Returns the far end's point code, or `None` if the far end is an STP.
    pub fn node(&self) -> Option<PointCode> {
        (self.reach != Reach::Any).then_some(self.settings.remote_point_code)
    }

    pub fn is_activating(&self) -> bool {
        self.state == State::AwaitingAspacAck
    }

    pub fn is_shutting_down(&self) -> bool {
        self.state == State::AwaitingAspdnAck
    }

    /// Returns true if our ASP is in any state beyond ASP-DOWN.
    pub(super) fn is_up(&self) -> bool {
        !matches!(self.state, State::Disconnected | State::Down)
    }

    /// Queues a management message for sending.
    pub(super) fn send(&self, message: &M3uaMessage, outputs: &mut VecDeque<Output>) {
        outputs.push_back(Output::Send { link: self.index, sls: None, data: message.encode() });
    }

    /// Wraps `data` in a DATA message with this link's Network Appearance and Routing Context.
    pub fn data_message(&self, data: ProtocolData) -> M3uaMessage {
        let context = self.remote_asp.routing_context.or(self.settings.routing_context);
        M3uaMessage::data(self.settings.network_appearance, context, data, None)
    }

    /// Enters `state`, stops T(ack), and logs any change in whether the link is active.
    pub(super) fn set_state(&mut self, state: State) {
        self.state = state;
        self.retry_at = None;
        self.log_activity_change();
    }

    /// Writes a log line if the link has become active, or has stopped being active other than by our own
    /// shutdown.
    pub(super) fn log_activity_change(&mut self) {
        let is_active = self.is_active();
        let link = &self.settings.address;
        match (std::mem::replace(&mut self.was_logged_active, is_active), is_active) {
            (false, true) => {
                tracing::info!(%link, transfer_point = self.reach == Reach::Any, "M3UA link is active")
            }
            (true, false) if self.is_shutting_down() => {}
            (true, false) if self.remote_asp.has_withdrawn => {
                tracing::info!(%link, "the M3UA peer has left the link")
            }
            (true, false) => tracing::warn!(%link, "M3UA link is no longer active"),
            (false, false) | (true, true) => {}
        }
    }

    /// Sends ASPUP and starts T(ack), unless we act as an SGP or have reached [`MAX_REDUNDANT_ASPUPS`].
    pub(super) fn send_aspup(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        self.redundant_aspups += u32::from(self.remote_asp.is_active());
        if self.role == Role::Asp && self.redundant_aspups <= MAX_REDUNDANT_ASPUPS {
            self.send(&M3uaMessage::asp_up(self.settings.asp_id, None), outputs);
            self.retry_at = Some(now + T_ACK);
        }
    }

    /// Sends ASPAC if our ASP is inactive and T(ack) is not running. Returns true if ASPAC was sent.
    pub fn activate(&mut self, now: Instant, outputs: &mut VecDeque<Output>) -> bool {
        let is_ready = self.role == Role::Asp && self.state == State::Inactive && self.retry_at.is_none();
        if is_ready {
            let mode = self.traffic_mode.map(|mode| mode as u32);
            self.send(&M3uaMessage::asp_active(mode, self.settings.routing_context), outputs);
            self.state = State::AwaitingAspacAck;
            self.retry_at = Some(now + T_ACK);
        }
        is_ready
    }

    /// Takes the link out of service with ASPIA and ASPDN, so that the far end reroutes our traffic at once
    /// and raises no alarm (5.3).
    pub fn shut_down(&mut self, outputs: &mut VecDeque<Output>) {
        if !self.is_up() && !self.remote_asp.is_up() {
            return self.handle_disconnected();
        }
        if self.state == State::Active || self.remote_asp.is_active() {
            self.send(&M3uaMessage::asp_inactive(self.settings.routing_context), outputs);
        }
        self.send(&M3uaMessage::asp_down(None), outputs);
        self.remote_asp = RemoteAsp::default();
        self.set_state(State::AwaitingAspdnAck);
    }

    /// Starts the heartbeat timer and the ASPUP procedure on a newly established association.
    pub fn handle_connected(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        self.set_state(State::Down);
        if self.role == Role::Sgp {
            // An SGP learns the far end's point code from its DATA messages. Until the first arrives, the new
            // ASP must not be mistaken for the previous user of this link.
            self.settings.remote_point_code = PointCode::UNKNOWN;
        }
        self.restart_heartbeat(now);
        self.send_aspup(now, outputs);
    }

    /// Stops the timers, and forgets everything learnt on the association.
    pub fn handle_disconnected(&mut self) {
        self.remote_asp = RemoteAsp::default();
        self.set_state(State::Disconnected);
        self.redundant_aspups = 0;
        self.heartbeat_at = None;
        self.audit_at = None;
        self.last_error = None;
        self.destinations = Destinations::default();
    }

    /// Restarts the heartbeat timer, because the far end has shown that it is alive.
    pub(super) fn restart_heartbeat(&mut self, now: Instant) {
        self.heartbeat_at = Some(now + self.settings.heartbeat);
        self.beat_unanswered = false;
    }
}
