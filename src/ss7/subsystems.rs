//! The status of remote subsystems, as tracked by SCCP management (Q.714 5.3).
//!
//! No new dialogue is sent to a subsystem that has been reported prohibited (SSP). That subsystem is sent
//! status tests (SST) until it is reported allowed (SSA). When a point reports that its SCCP is congested
//! (SSC), no new dialogue is sent to that point for a few seconds.

use std::time::{Duration, Instant};

use super::PointCode;
use super::m3ua::REPORT_LIFETIME;
use super::sccp::{SSA, SSC, SSN_MANAGEMENT, SSP};

/// T(stat.info): the time between status tests of a prohibited subsystem (Q.714 annex C).
const T_STAT_INFO: Duration = Duration::from_secs(5);
/// The maximum number of reports kept of each kind.
const MAX_REPORTS: usize = 256;

/// A remote subsystem, identified by its point code and subsystem number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Subsystem {
    pub point: PointCode,
    pub ssn: u8,
}

/// The remote subsystems and points that currently accept no new dialogues.
#[derive(Default)]
pub struct Subsystems {
    prohibited: Vec<Subsystem>,
    /// The points whose SCCP is congested, each with the time at which its report expires.
    congested: Vec<(PointCode, Instant)>,
    /// When the prohibited subsystems are next tested. They all share this timer.
    test_at: Option<Instant>,
}

/// Appends `report`, and forgets the oldest report if there are then more than [`MAX_REPORTS`].
fn push_bounded<T>(reports: &mut Vec<T>, report: T) {
    reports.push(report);
    reports.drain(..reports.len().saturating_sub(MAX_REPORTS));
}

impl Subsystems {
    /// Processes an SCCP management message. Messages other than SSA, SSP and SSC are ignored.
    pub fn handle_message(&mut self, now: Instant, message: &[u8]) {
        let [format, ssn, low, high, ..] = *message else { return };
        let point = PointCode(u32::from(u16::from_le_bytes([low, high & 0x3f])));
        let subsystem = Subsystem { point, ssn };
        let index = self.prohibited.iter().position(|known| *known == subsystem);
        match (format, index) {
            (SSP, None) => {
                push_bounded(&mut self.prohibited, subsystem);
                self.test_at.get_or_insert(now + T_STAT_INFO);
                tracing::info!(point_code = point.0, ssn, "an SCCP subsystem is prohibited");
            }
            (SSA, Some(index)) => {
                self.prohibited.remove(index);
                tracing::info!(point_code = point.0, ssn, "an SCCP subsystem is allowed again");
            }
            (SSC, _) => {
                self.congested.retain(|(known, expires_at)| *known != point && now < *expires_at);
                push_bounded(&mut self.congested, (point, now + REPORT_LIFETIME));
            }
            _ => {}
        }
    }

    /// Returns true if a new dialogue may be sent to the subsystem. If the SCCP management subsystem at a
    /// point is prohibited, every subsystem at that point counts as prohibited.
    pub fn allows(&self, now: Instant, Subsystem { point, ssn }: Subsystem) -> bool {
        !self
            .prohibited
            .iter()
            .any(|known| known.point == point && [ssn, SSN_MANAGEMENT].contains(&known.ssn))
            && !self.congested.iter().any(|(known, expires_at)| *known == point && now < *expires_at)
    }

    /// Returns the subsystems that must be sent an SST now, and restarts T(stat.info) if there are any.
    pub fn poll_tests(&mut self, now: Instant) -> &[Subsystem] {
        if self.test_at.take_if(|at| *at <= now).is_none() || self.prohibited.is_empty() {
            return &[];
        }
        self.test_at = Some(now + T_STAT_INFO);
        &self.prohibited
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.test_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_of_more_than_256_subsystem_reports_is_forgotten() {
        for format in [SSP, SSC] {
            let mut subsystems = Subsystems::default();
            let now = Instant::now();
            for code in 0..1000u16 {
                subsystems.handle_message(now, &[format, 147, code as u8, (code >> 8) as u8, 0]);
            }
            let allows = |code| subsystems.allows(now, Subsystem { point: PointCode(code), ssn: 147 });
            assert_eq!([743, 744].map(allows), [true, false]);
        }
    }
}
