//! One association: the ASP state machine of RFC 4666 4.3, from either end, and its heartbeat.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use m3ua::{M3uaError, M3uaMessage, MessageType, ProtocolData, error_code, status};

use super::Output;
use super::destinations::Destinations;
use crate::ss7::{LinkSettings, PointCode, TrafficMode};
use crate::table::earliest;

/// T(ack), RFC 4666 4.3.4.1.
const ACK_TIMER: Duration = Duration::from_secs(2);

/// Between DAUDs while a destination is unavailable.
const AUDIT_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Asp,
    /// The side that is connected to, as the lab's node plays it.
    Gateway,
}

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
}

pub struct Link {
    pub index: usize,
    pub settings: LinkSettings,
    pub role: Role,
    pub destinations: Destinations,
    traffic_mode: Option<TrafficMode>,
    state: State,
    /// Until then we wait for an acknowledgement, or pause.
    resend_at: Option<Instant>,
    audit_at: Option<Instant>,
    silent_at: Option<Instant>,
    beat_unanswered: bool,
    /// A peer that refuses us does so at every retry, and one line says it.
    last_error: Option<u32>,
}

impl Link {
    pub fn new(index: usize, settings: LinkSettings, role: Role, traffic_mode: Option<TrafficMode>) -> Self {
        let state = State::Disconnected;
        Self {
            index,
            settings,
            role,
            state,
            destinations: Destinations::default(),
            traffic_mode,
            audit_at: None,
            resend_at: None,
            silent_at: None,
            beat_unanswered: false,
            last_error: None,
        }
    }

    pub fn is_active(&self) -> bool {
        self.state == State::Active
    }

    fn send(&self, message: &M3uaMessage, outputs: &mut VecDeque<Output>) {
        outputs.push_back(Output::Send { link: self.index, sls: None, data: message.encode() });
    }

    fn set_state(&mut self, state: State) {
        match (self.is_active(), state == State::Active) {
            (false, true) => tracing::info!(link = %self.settings.address, "M3UA link is active"),
            (true, false) => tracing::warn!(link = %self.settings.address, "M3UA link is no longer active"),
            _ => {}
        }
        (self.state, self.resend_at) = (state, None);
    }

    pub fn is_activating(&self) -> bool {
        self.state == State::Activating
    }

    fn ask_up(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        if self.role == Role::Asp {
            self.send(&M3uaMessage::asp_up(None, None), outputs);
            self.resend_at = Some(now + ACK_TIMER);
        }
    }

    /// Sends ASPAC, if the link is up and waits for nothing.
    pub fn activate(&mut self, now: Instant, outputs: &mut VecDeque<Output>) -> bool {
        let is_ready = self.role == Role::Asp && self.state == State::Inactive && self.resend_at.is_none();
        if is_ready {
            self.send(
                &M3uaMessage::asp_active(
                    self.traffic_mode.map(|mode| mode as u32),
                    self.settings.routing_context,
                ),
                outputs,
            );
            (self.state, self.resend_at) = (State::Activating, Some(now + ACK_TIMER));
        }
        is_ready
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
        self.set_state(State::Disconnected);
        (self.silent_at, self.audit_at, self.last_error) = (None, None, None);
        self.destinations = Destinations::default();
    }

    fn heard(&mut self, now: Instant) {
        (self.silent_at, self.beat_unanswered) = (Some(now + self.settings.heartbeat), false);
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
            if code == error_code::UNEXPECTED_MESSAGE { "unexpected in this state" } else { "malformed" }
        })
    }

    fn serve(
        &mut self,
        now: Instant,
        message: M3uaMessage,
        outputs: &mut VecDeque<Output>,
    ) -> Result<Option<ProtocolData>, u32> {
        match (message.message_type, self.role) {
            // DATA and the ASPAC acknowledgement travel on different streams, so either may come first.
            (MessageType::Data, _) if self.state != State::Down => {
                let data = message.protocol_data().map_err(code_for)?;
                if self.role == Role::Gateway {
                    self.settings.remote_point_code = PointCode(data.opc);
                }
                return Ok(Some(data));
            }
            (MessageType::Heartbeat, _) => {
                self.send(&M3uaMessage::new(MessageType::HeartbeatAck, message.parameters), outputs)
            }
            (MessageType::HeartbeatAck, _) => {}
            (MessageType::Error, _) => {
                if std::mem::replace(&mut self.last_error, message.error_code()) != self.last_error {
                    let (link, code) = (&self.settings.address, message.error_code());
                    tracing::warn!(%link, code, "the M3UA peer reports an error (RFC 4666 3.8.1)");
                }
            }
            (_, Role::Asp) => self.serve_as_asp(now, &message)?,
            (_, Role::Gateway) => self.serve_as_gateway(&message, outputs)?,
        }
        Ok(None)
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
            (Duna | Dava | Drst | Scon | Dupu, _) => self.note_destinations(now, message)?,
            (AspUpAck | AspActiveAck | AspInactiveAck, _) => {}
            _ => return Err(error_code::UNEXPECTED_MESSAGE),
        }
        Ok(())
    }

    fn note_destinations(&mut self, now: Instant, message: &M3uaMessage) -> Result<(), u32> {
        let (ranges, kind) = (message.affected_destinations(), message.message_type);
        if ranges.is_empty() {
            return Err(error_code::MISSING_PARAMETER);
        }
        for range in ranges {
            let was_available = self.destinations.is_available(PointCode(range.1));
            match kind {
                MessageType::Scon => {
                    self.destinations.set_congested(now, range, message.congestion_level() != Some(0))
                }
                // The point is there but its SCCP is not, and nothing will announce its return.
                MessageType::Dupu if message.user_cause().is_some_and(|(_, user)| user != 3) => {}
                MessageType::Dupu => self.destinations.set_congested(now, range, true),
                _ => self.destinations.set_available(range, kind != MessageType::Duna),
            }
            if self.destinations.is_available(PointCode(range.1)) != was_available {
                tracing::info!(link = %self.settings.address, point_code = range.1, available = !was_available, "SS7 destination changed");
            }
        }
        self.audit_at.get_or_insert(now + AUDIT_INTERVAL);
        Ok(())
    }

    fn serve_as_gateway(&mut self, message: &M3uaMessage, outputs: &mut VecDeque<Output>) -> Result<(), u32> {
        let context = message.routing_context();
        let (state, answer) = match message.message_type {
            MessageType::AspUp => (State::Inactive, M3uaMessage::asp_up_ack(None)),
            MessageType::AspDown => (State::Down, M3uaMessage::asp_down_ack(None)),
            _ if self.state == State::Down => return Err(error_code::UNEXPECTED_MESSAGE),
            MessageType::AspActive => {
                (State::Active, M3uaMessage::asp_active_ack(message.traffic_mode_type(), context))
            }
            MessageType::Daud => {
                self.send(&M3uaMessage::dava(context, message.affected_point_codes()), outputs);
                return Ok(());
            }
            MessageType::AspInactive => (State::Inactive, M3uaMessage::asp_inactive_ack(context)),
            _ => return Err(error_code::UNEXPECTED_MESSAGE),
        };
        self.set_state(state);
        self.send(&answer, outputs);
        if state == State::Active {
            self.settings.routing_context = context;
            self.send(
                &M3uaMessage::notify_status(status::AS_STATE_CHANGE, status::AS_ACTIVE, None, context),
                outputs,
            );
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
        let unavailable = self.audit_at.take_if(|at| *at <= now).map(|_| self.destinations.unavailable());
        if let Some(unavailable) = unavailable.filter(|unavailable| !unavailable.is_empty()) {
            self.send(&M3uaMessage::daud(self.settings.routing_context, unavailable), outputs);
            self.audit_at = Some(now + AUDIT_INTERVAL);
        }
        if self.silent_at.is_none_or(|at| at > now) {
            return;
        }
        if self.beat_unanswered {
            tracing::warn!(link = %self.settings.address, "the M3UA peer does not answer BEAT");
            self.disconnected();
            outputs.push_back(Output::Disconnect { link: self.index });
        } else {
            self.send(&M3uaMessage::heartbeat(Some(b"ussd".into())), outputs);
            (self.silent_at, self.beat_unanswered) = (Some(now + self.settings.heartbeat), true);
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
