//! How a link reacts to received M3UA messages and to the expiry of its timers.

use std::collections::VecDeque;
use std::time::Instant;

use m3ua::parameter::{find_parameter, tags};
use m3ua::{M3uaError, M3uaMessage, MessageType, ProtocolData, error_code, status};

use super::asp::{Link, Output, Role, State, T_ACK};
use crate::ss7::PointCode;
use crate::util::table::earliest;

impl Link {
    /// Processes one received message, and returns its Protocol Data if it is a DATA message.
    ///
    /// A message that cannot be accepted is answered with ERR and does not change the ASP state. The returned
    /// error is the cause to log.
    pub fn handle_message(
        &mut self,
        now: Instant,
        data: &[u8],
        outputs: &mut VecDeque<Output>,
    ) -> Result<Option<ProtocolData>, &'static str> {
        if self.state == State::Disconnected {
            return Ok(None);
        }
        self.restart_heartbeat(now);
        let is_length_correct =
            data.get(4..8).is_some_and(|length| *length == (data.len() as u32).to_be_bytes());
        let result = M3uaMessage::decode(if is_length_correct { data } else { &[] })
            .map_err(error_code_for)
            .and_then(|message| self.dispatch(now, message, outputs));
        result.map_err(|code| {
            // Class 0, type 0 is an ERR. It gets no ERR in reply, or the exchange could go on for ever.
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

    /// Acts on a decoded message according to its type. On failure, returns the error code for an ERR.
    fn dispatch(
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
            // DATA is accepted before the link is active, because it travels on a different SCTP stream from
            // the ASPAC ACK and may overtake it.
            Data if self.is_up() || self.remote_asp.is_up() => {
                let data = message.protocol_data().map_err(error_code_for)?;
                if self.role == Role::Sgp {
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
            AspDownAck if self.is_shutting_down() => self.handle_disconnected(),
            _ if self.is_shutting_down() => {}
            AspUp | AspDown | AspActive | AspInactive => {
                for answer in self.remote_asp.handle_message(&message, self.is_up())? {
                    self.send(&answer, outputs);
                }
                self.log_activity_change();
            }
            Daud if self.is_up() || self.remote_asp.is_up() => self.handle_daud(&message, outputs),
            Duna | Dava | Drst | Scon | Dupu => self.handle_ssnm(now, &message)?,
            _ if self.role == Role::Asp => self.handle_as_asp(now, &message)?,
            _ => return Err(error_code::UNEXPECTED_MESSAGE),
        }
        Ok(None)
    }

    /// Returns true if the message names a Network Appearance other than the one configured. Such a message
    /// is refused, because the same point code means a different node in another network (3.3.1).
    fn is_for_another_network(&self, message: &M3uaMessage) -> bool {
        let received = || find_parameter(&message.parameters, tags::NETWORK_APPEARANCE)?.as_u32();
        self.settings.network_appearance.is_some_and(|ours| received().is_some_and(|theirs| theirs != ours))
    }

    /// Processes the messages that only an ASP receives: NTFY, and the acknowledgements of its requests.
    fn handle_as_asp(&mut self, now: Instant, message: &M3uaMessage) -> Result<(), u32> {
        use MessageType::*;
        match (message.message_type, self.state) {
            (AspUpAck, State::Down) => self.set_state(State::Inactive),
            (AspActiveAck, State::AwaitingAspacAck | State::Inactive) => self.set_state(State::Active),
            // An unsolicited acknowledgement means that the far end has taken our ASP out of service
            // (4.3.4.2, 4.3.4.4). We try to return to service after T(ack).
            (AspDownAck, _) | (AspInactiveAck, State::Active) => {
                self.set_state(if message.message_type == AspDownAck {
                    State::Down
                } else {
                    State::Inactive
                });
                self.retry_at = Some(now + T_ACK);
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

    /// Runs whichever of T(ack), the audit timer and the heartbeat timer are due.
    ///
    /// A link that has been silent for one heartbeat interval is sent a BEAT. If it stays silent for another
    /// interval, its association is closed.
    pub fn handle_timeout(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        if self.retry_at.take_if(|at| *at <= now).is_some() {
            match self.state {
                State::Down => self.send_aspup(now, outputs),
                // `Network::activate_links` then sends a new ASPAC, on this link or on the next.
                State::AwaitingAspacAck => self.state = State::Inactive,
                State::Disconnected
                | State::Inactive
                | State::Overridden
                | State::Active
                | State::AwaitingAspdnAck => {}
            }
        }
        self.audit_if_due(now, outputs);
        if self.heartbeat_at.is_none_or(|at| at > now) {
            return;
        }
        if self.beat_unanswered {
            tracing::warn!(link = %self.settings.address, "the M3UA peer does not answer BEAT");
            self.handle_disconnected();
            outputs.push_back(Output::Disconnect { link: self.index });
        } else {
            self.send(&M3uaMessage::heartbeat(Some(b"ussd".into())), outputs);
            self.heartbeat_at = Some(now + self.settings.heartbeat);
            self.beat_unanswered = true;
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.retry_at, self.audit_at, self.heartbeat_at])
    }
}

/// Maps a decoding error to the Error Code parameter of an ERR (3.8.1).
fn error_code_for(error: M3uaError) -> u32 {
    match error {
        M3uaError::InvalidVersion(_) => error_code::INVALID_VERSION,
        M3uaError::InvalidMessageClass(_) => error_code::UNSUPPORTED_MESSAGE_CLASS,
        // Classes 0 to 4 and 9 are the message classes that M3UA defines.
        M3uaError::InvalidMessageType { class: 0..=4 | 9, .. } => error_code::UNSUPPORTED_MESSAGE_TYPE,
        M3uaError::InvalidMessageType { .. } => error_code::UNSUPPORTED_MESSAGE_CLASS,
        M3uaError::MissingParameter(_) => error_code::MISSING_PARAMETER,
        _ => error_code::PARAMETER_FIELD_ERROR,
    }
}
