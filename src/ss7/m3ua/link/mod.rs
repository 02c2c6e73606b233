//! One association: our ASP's state machine (RFC 4666 4.3), and its heartbeat.

mod reports;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use m3ua::parameter::{find_parameter, tags};
use m3ua::{M3uaError, M3uaMessage, MessageType, ProtocolData, error_code, status};

use super::destinations::Destinations;
use super::peer::PeerAsp;
use crate::ss7::{LinkSettings, PointCode, TrafficMode};
use crate::util::table::earliest;

/// T(ack), RFC 4666 4.3.4.1.
const ACK_TIMER: Duration = Duration::from_secs(2);
/// After this many ASPUPs, a peer that has activated the link by itself is asked no more.
const MAX_UNNEEDED_ASPUPS: u32 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// We send ASPUP and ASPAC, whichever side made the association, and also answer the peer's.
    Asp,
    /// We only answer, and stand for every point code, as the lab's node does.
    Gateway,
}

/// Which destinations a link leads to, beside the point at its far end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// None, because the far end is a node.
    Adjacent,
    /// Those with no link of their own. The far end seems to be a node, but no link is a transfer point.
    Unlinked,
    /// All, because the far end is a transfer point.
    Any,
}

/// What a link asks of its connection.
pub enum Output {
    /// Traffic has a signalling link selection, and management has none.
    Send {
        link: usize,
        sls: Option<u8>,
        data: Vec<u8>,
    },
    Disconnect {
        link: usize,
    },
}

/// The state of our own ASP.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Disconnected,
    Down,
    Inactive,
    /// ASPAC has been sent.
    Activating,
    /// Another ASP has taken the traffic, and we wait to hear that it is wanted again (4.3.4.3).
    Overridden,
    Active,
    /// ASPDN has been sent, because we are stopping.
    Leaving,
}

pub struct Link {
    pub index: usize,
    pub settings: LinkSettings,
    pub role: Role,
    pub reach: Reach,
    /// A back end has, or has had, the point code of the far end.
    pub leads_to_node: bool,
    pub destinations: Destinations,
    own_point_code: PointCode,
    traffic_mode: Option<TrafficMode>,
    state: State,
    peer: PeerAsp,
    unneeded_aspups: u32,
    /// Until then we wait for an acknowledgement, or pause.
    resend_at: Option<Instant>,
    audit_at: Option<Instant>,
    silent_at: Option<Instant>,
    beat_unanswered: bool,
    /// A peer that refuses us does so at every retry, and one line says it.
    last_error: Option<u32>,
    was_logged_active: bool,
}

impl Link {
    pub fn new(index: usize, network: &crate::ss7::Settings, role: Role) -> Self {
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
            peer: PeerAsp::default(),
            unneeded_aspups: 0,
            audit_at: None,
            resend_at: None,
            silent_at: None,
            beat_unanswered: false,
            last_error: None,
            was_logged_active: false,
        }
    }

    /// Whether traffic may be sent on it.
    pub fn is_active(&self) -> bool {
        self.peer.is_active() || (self.state == State::Active && !self.peer.has_withdrawn)
    }

    /// The far end's point code, unless that is a transfer point.
    pub fn node(&self) -> Option<PointCode> {
        (self.reach != Reach::Any).then_some(self.settings.remote_point_code)
    }

    pub fn is_activating(&self) -> bool {
        self.state == State::Activating
    }

    pub fn is_leaving(&self) -> bool {
        self.state == State::Leaving
    }

    fn is_up(&self) -> bool {
        !matches!(self.state, State::Disconnected | State::Down)
    }

    fn send(&self, message: &M3uaMessage, outputs: &mut VecDeque<Output>) {
        outputs.push_back(Output::Send { link: self.index, sls: None, data: message.encode() });
    }

    /// Wraps traffic in a DATA message for this link.
    pub fn data(&self, data: ProtocolData) -> M3uaMessage {
        let context = self.peer.routing_context.or(self.settings.routing_context);
        M3uaMessage::data(self.settings.network_appearance, context, data, None)
    }

    fn set_state(&mut self, state: State) {
        self.state = state;
        self.resend_at = None;
        self.log_change();
    }

    fn log_change(&mut self) {
        let is_active = self.is_active();
        let link = &self.settings.address;
        match (std::mem::replace(&mut self.was_logged_active, is_active), is_active) {
            (false, true) => {
                tracing::info!(%link, transfer_point = self.reach == Reach::Any, "M3UA link is active")
            }
            (true, false) if self.is_leaving() => {}
            (true, false) if self.peer.has_withdrawn => {
                tracing::info!(%link, "the M3UA peer has left the link")
            }
            (true, false) => tracing::warn!(%link, "M3UA link is no longer active"),
            _ => {}
        }
    }

    fn ask_up(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        self.unneeded_aspups += u32::from(self.peer.is_active());
        if self.role == Role::Asp && self.unneeded_aspups <= MAX_UNNEEDED_ASPUPS {
            self.send(&M3uaMessage::asp_up(self.settings.asp_id, None), outputs);
            self.resend_at = Some(now + ACK_TIMER);
        }
    }

    /// Sends ASPAC, if the link is up and waits for nothing.
    pub fn activate(&mut self, now: Instant, outputs: &mut VecDeque<Output>) -> bool {
        let is_ready = self.role == Role::Asp && self.state == State::Inactive && self.resend_at.is_none();
        if is_ready {
            let mode = self.traffic_mode.map(|mode| mode as u32);
            self.send(&M3uaMessage::asp_active(mode, self.settings.routing_context), outputs);
            self.state = State::Activating;
            self.resend_at = Some(now + ACK_TIMER);
        }
        is_ready
    }

    /// Sends ASPIA and ASPDN, so that the peer moves our traffic at once and raises no alarm (5.3).
    pub fn leave(&mut self, outputs: &mut VecDeque<Output>) {
        if !self.is_up() && !self.peer.is_up() {
            return self.disconnected();
        }
        if self.state == State::Active || self.peer.is_active() {
            self.send(&M3uaMessage::asp_inactive(self.settings.routing_context), outputs);
        }
        self.send(&M3uaMessage::asp_down(None), outputs);
        self.peer = PeerAsp::default();
        self.set_state(State::Leaving);
    }

    pub fn connected(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        self.set_state(State::Down);
        if self.role == Role::Gateway {
            // Until it sends data, it must not be taken for whoever had this link before.
            self.settings.remote_point_code = PointCode::UNKNOWN;
        }
        self.heard(now);
        self.ask_up(now, outputs);
    }

    pub fn disconnected(&mut self) {
        self.peer = PeerAsp::default();
        self.set_state(State::Disconnected);
        self.unneeded_aspups = 0;
        self.silent_at = None;
        self.audit_at = None;
        self.last_error = None;
        self.destinations = Destinations::default();
    }

    fn heard(&mut self, now: Instant) {
        self.silent_at = Some(now + self.settings.heartbeat);
        self.beat_unanswered = false;
    }

    /// An error has been answered with ERR, and leaves the link as it was.
    pub fn receive(
        &mut self,
        now: Instant,
        data: &[u8],
        outputs: &mut VecDeque<Output>,
    ) -> Result<Option<ProtocolData>, &'static str> {
        if self.state == State::Disconnected {
            return Ok(None);
        }
        self.heard(now);
        let is_whole = data.get(4..8).is_some_and(|length| *length == (data.len() as u32).to_be_bytes());
        let served = M3uaMessage::decode(if is_whole { data } else { &[] })
            .map_err(code_for)
            .and_then(|message| self.serve(now, message, outputs));
        served.map_err(|code| {
            // Answering an ERR with an ERR could go on for ever.
            if data.get(2..4) != Some(&[0, 0]) {
                self.send(&M3uaMessage::error(code, None, None), outputs);
            }
            match code {
                error_code::UNEXPECTED_MESSAGE => "unexpected in this state",
                error_code::INVALID_NETWORK_APPEARANCE => "for another network appearance",
                _ => "malformed",
            }
        })
    }

    fn serve(
        &mut self,
        now: Instant,
        message: M3uaMessage,
        outputs: &mut VecDeque<Output>,
    ) -> Result<Option<ProtocolData>, u32> {
        use MessageType::*;
        if message.message_type != Error && self.is_for_another_network(&message) {
            return Err(error_code::INVALID_NETWORK_APPEARANCE);
        }
        match message.message_type {
            // DATA and the ASPAC acknowledgement travel on different streams, so either may come first.
            Data if self.is_up() || self.peer.is_up() => {
                let data = message.protocol_data().map_err(code_for)?;
                if self.role == Role::Gateway {
                    self.settings.remote_point_code = PointCode(data.opc);
                }
                return Ok(Some(data));
            }
            Heartbeat => self.send(&M3uaMessage::new(HeartbeatAck, message.parameters), outputs),
            HeartbeatAck => {}
            Error => {
                if std::mem::replace(&mut self.last_error, message.error_code()) != self.last_error {
                    let code = message.error_code();
                    tracing::warn!(link = %self.settings.address, code, "the M3UA peer reports an error (RFC 4666 3.8.1)");
                }
            }
            AspDownAck if self.is_leaving() => self.disconnected(),
            _ if self.is_leaving() => {}
            AspUp | AspDown | AspActive | AspInactive => {
                for answer in self.peer.handle(&message, self.is_up())? {
                    self.send(&answer, outputs);
                }
                self.log_change();
            }
            Daud if self.is_up() || self.peer.is_up() => self.answer_audit(&message, outputs),
            Duna | Dava | Drst | Scon | Dupu => self.note_destinations(now, &message)?,
            _ if self.role == Role::Asp => self.serve_as_asp(now, &message)?,
            _ => return Err(error_code::UNEXPECTED_MESSAGE),
        }
        Ok(None)
    }

    /// The same point code means another node in another network (3.3.1).
    fn is_for_another_network(&self, message: &M3uaMessage) -> bool {
        let named = || find_parameter(&message.parameters, tags::NETWORK_APPEARANCE)?.as_u32();
        self.settings.network_appearance.is_some_and(|ours| named().is_some_and(|theirs| theirs != ours))
    }

    fn serve_as_asp(&mut self, now: Instant, message: &M3uaMessage) -> Result<(), u32> {
        use MessageType::*;
        match (message.message_type, self.state) {
            (AspUpAck, State::Down) => self.set_state(State::Inactive),
            (AspActiveAck, State::Activating | State::Inactive) => self.set_state(State::Active),
            // The peer has taken us out of service (4.3.4.2, 4.3.4.4). We ask again after a pause.
            (AspDownAck, _) | (AspInactiveAck, State::Active) => {
                self.set_state(if message.message_type == AspDownAck {
                    State::Down
                } else {
                    State::Inactive
                });
                self.resend_at = Some(now + ACK_TIMER);
            }
            (Notify, state) => match (message.status(), state) {
                (Some((status::OTHER, status::ALTERNATE_ASP_ACTIVE)), State::Active) => {
                    self.set_state(State::Overridden)
                }
                (
                    Some((status::AS_STATE_CHANGE, status::AS_INACTIVE | status::AS_PENDING)),
                    State::Overridden,
                ) => self.set_state(State::Inactive),
                _ => {}
            },
            (AspUpAck | AspActiveAck | AspInactiveAck, _) => {}
            _ => return Err(error_code::UNEXPECTED_MESSAGE),
        }
        Ok(())
    }

    pub fn handle_timeout(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        if self.resend_at.take_if(|at| *at <= now).is_some() {
            match self.state {
                State::Down => self.ask_up(now, outputs),
                // The network then asks again, on this link or the next.
                State::Activating => self.state = State::Inactive,
                _ => {}
            }
        }
        self.audit_if_due(now, outputs);
        if self.silent_at.is_none_or(|at| at > now) {
            return;
        }
        if self.beat_unanswered {
            tracing::warn!(link = %self.settings.address, "the M3UA peer does not answer BEAT");
            self.disconnected();
            outputs.push_back(Output::Disconnect { link: self.index });
        } else {
            self.send(&M3uaMessage::heartbeat(Some(b"ussd".into())), outputs);
            self.silent_at = Some(now + self.settings.heartbeat);
            self.beat_unanswered = true;
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.resend_at, self.audit_at, self.silent_at])
    }
}

/// RFC 4666 3.8.1.
fn code_for(error: M3uaError) -> u32 {
    match error {
        M3uaError::InvalidVersion(_) => error_code::INVALID_VERSION,
        M3uaError::InvalidMessageClass(_) => error_code::UNSUPPORTED_MESSAGE_CLASS,
        M3uaError::InvalidMessageType { class: 0..=4 | 9, .. } => error_code::UNSUPPORTED_MESSAGE_TYPE,
        M3uaError::InvalidMessageType { .. } => error_code::UNSUPPORTED_MESSAGE_CLASS,
        M3uaError::MissingParameter(_) => error_code::MISSING_PARAMETER,
        _ => error_code::PARAMETER_FIELD_ERROR,
    }
}
