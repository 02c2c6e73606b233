//! The state of the ASP at the far end of a link, for a far end that sends ASPUP and ASPAC itself.
//!
//! An IP signalling point (IPSP) does this, in one of two ways (RFC 4666 5.6). In a single exchange, an ASPAC
//! from either end opens the link in both directions. In a double exchange, each end sends its own ASPAC to
//! say that it accepts traffic.

use m3ua::{M3uaMessage, MessageType, error_code, status};

/// The Traffic Mode Type values that we accept: override and loadshare. Broadcast is refused, because every
/// ASP would then act on the same dial string.
const SUPPORTED_TRAFFIC_MODES: [u32; 2] = [1, 2];

/// The states ASP-DOWN, ASP-INACTIVE and ASP-ACTIVE (4.3.1).
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Down,
    Inactive,
    Active,
}

/// Our record of the remote ASP's state.
#[derive(Default)]
pub struct RemoteAsp {
    state: State,
    /// True if the remote ASP has sent ASPIA or ASPDN since its last ASPAC, and so wants no traffic.
    pub has_withdrawn: bool,
    /// The Routing Context from the remote ASP's ASPAC. DATA messages sent to that ASP carry this value.
    pub routing_context: Option<u32>,
}

impl RemoteAsp {
    pub fn is_up(&self) -> bool {
        self.state != State::Down
    }

    pub fn is_active(&self) -> bool {
        self.state == State::Active
    }

    /// Processes an ASPUP, ASPDN, ASPAC or ASPIA (4.3.4). Returns the replies to send, or the error code for
    /// an ERR.
    ///
    /// `is_local_asp_up` is true if our own ASPUP has been acknowledged. In a single exchange that brings
    /// both ends up, so the remote ASP may send ASPAC without an ASPUP.
    pub fn handle_message(
        &mut self,
        message: &M3uaMessage,
        is_local_asp_up: bool,
    ) -> Result<Vec<M3uaMessage>, u32> {
        let context = message.routing_context();
        let notify = |state| M3uaMessage::notify_status(status::AS_STATE_CHANGE, state, None, context);
        Ok(match message.message_type {
            MessageType::AspUp => {
                self.state = State::Inactive;
                // Osmocom's ASP waits for this NTFY before it sends ASPAC.
                vec![M3uaMessage::asp_up_ack(None), notify(status::AS_INACTIVE)]
            }
            MessageType::AspDown => {
                *self = Self { has_withdrawn: true, ..Self::default() };
                vec![M3uaMessage::asp_down_ack(None)]
            }
            MessageType::AspActive
                if message
                    .traffic_mode_type()
                    .is_some_and(|mode| !SUPPORTED_TRAFFIC_MODES.contains(&mode)) =>
            {
                return Err(error_code::UNSUPPORTED_TRAFFIC_MODE_TYPE);
            }
            MessageType::AspActive if self.is_up() || is_local_asp_up => {
                *self = Self { state: State::Active, has_withdrawn: false, routing_context: context };
                vec![
                    M3uaMessage::asp_active_ack(message.traffic_mode_type(), context),
                    notify(status::AS_ACTIVE),
                ]
            }
            MessageType::AspInactive if self.is_up() || is_local_asp_up => {
                self.state = State::Inactive;
                self.has_withdrawn = true;
                vec![M3uaMessage::asp_inactive_ack(context)]
            }
            _ => return Err(error_code::UNEXPECTED_MESSAGE),
        })
    }
}
