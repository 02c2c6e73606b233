//! Signalling network management (SSNM) on a link: receiving reports about destinations, and sending and
//! answering the audits that ask for such reports (RFC 4666 4.5).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use m3ua::parameter::tags;
use m3ua::{M3uaMessage, MessageType, Parameter, error_code};

use super::asp::{Link, Output, Role};
use crate::ss7::PointCode;
use crate::ss7::m3ua::destinations::{Availability, PointCodeRange};

/// The time between DAUDs while any destination is unavailable or restricted.
const AUDIT_INTERVAL: Duration = Duration::from_secs(5);
/// The MTP3-User Identity by which a DUPU names SCCP.
const USER_SCCP: u16 = 3;

impl Link {
    /// Sends an SSNM message. Any configured Network Appearance is added as the first parameter, as 3.4.1
    /// requires.
    fn send_ssnm(&self, mut message: M3uaMessage, outputs: &mut VecDeque<Output>) {
        if let Some(appearance) = self.settings.network_appearance {
            message.parameters.insert(0, Parameter::from_u32(tags::NETWORK_APPEARANCE, appearance));
        }
        self.send(&message, outputs);
    }

    /// Answers a DAUD with DAVA for our own point code and DUNA for all others, because we relay no traffic.
    /// As an SGP, we report every point code as available.
    pub(super) fn handle_daud(&self, audit: &M3uaMessage, outputs: &mut VecDeque<Output>) {
        let is_ours = |code: &u32| self.role == Role::Sgp || *code == self.own_point_code.0;
        let (ours, others): (Vec<u32>, Vec<u32>) =
            audit.affected_point_codes().into_iter().partition(is_ours);
        if !ours.is_empty() {
            self.send_ssnm(M3uaMessage::dava(audit.routing_context(), ours), outputs);
        }
        if !others.is_empty() {
            self.send_ssnm(M3uaMessage::duna(audit.routing_context(), others), outputs);
        }
    }

    /// Records a DUNA, DAVA, DRST, SCON or DUPU, and starts the audit timer if it is not running. On failure,
    /// returns the error code for an ERR.
    pub(super) fn handle_ssnm(&mut self, now: Instant, message: &M3uaMessage) -> Result<(), u32> {
        let ranges = message.affected_destinations();
        if ranges.is_empty() {
            return Err(error_code::MISSING_PARAMETER);
        }
        for (mask, code) in ranges {
            let range = PointCodeRange { mask, code };
            let before = self.destinations.availability(PointCode(code));
            match message.message_type {
                MessageType::Scon => {
                    self.destinations.set_congested(now, range, message.congestion_level() != Some(0))
                }
                MessageType::Dupu if message.user_cause().is_some_and(|(_, user)| user != USER_SCCP) => {}
                MessageType::Dupu => self.destinations.set_sccp_unavailable(now, range),
                MessageType::Duna => self.destinations.set_availability(range, Availability::Unavailable),
                MessageType::Drst => self.destinations.set_availability(range, Availability::Restricted),
                _ => self.destinations.set_availability(range, Availability::Available),
            }
            let state = self.destinations.availability(PointCode(code));
            if state != before {
                let available = state != Availability::Unavailable;
                tracing::info!(link = %self.settings.address, point_code = code, available, ?state, "SS7 destination changed");
            }
        }
        self.audit_at.get_or_insert(now + AUDIT_INTERVAL);
        Ok(())
    }

    /// Sends a DAUD for the unavailable and restricted destinations if the audit timer has expired. The timer
    /// is restarted only while there are such destinations.
    pub(super) fn audit_if_due(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        let impaired = self.audit_at.take_if(|at| *at <= now).map(|_| self.destinations.to_audit());
        if let Some(impaired) = impaired.filter(|impaired| !impaired.is_empty()) {
            self.send_ssnm(M3uaMessage::daud(self.settings.routing_context, impaired), outputs);
            self.audit_at = Some(now + AUDIT_INTERVAL);
        }
    }
}
