//! The state of the SS7 destinations behind one link, as reported by the link's far end in signalling network
//! management (SSNM) messages (RFC 4666 3.4).

use std::time::{Duration, Instant};

use crate::ss7::PointCode;

/// The maximum number of reports kept of each kind. The oldest report is forgotten first.
const MAX_REPORTS: usize = 256;
/// How long a report of congestion or of an unavailable user part stays in force. These reports must expire,
/// because ITU networks announce neither the end of congestion nor the return of a user part.
pub const REPORT_LIFETIME: Duration = Duration::from_secs(5);

/// A range of point codes: one entry of the Affected Point Code parameter (3.4.1).
#[derive(Clone, Copy)]
pub struct PointCodeRange {
    /// The number of low bits of `code` that are wildcards.
    pub mask: u8,
    pub code: u32,
}

impl PointCodeRange {
    fn contains(self, code: u32) -> bool {
        (self.code ^ code).checked_shr(self.mask.into()).unwrap_or(0) == 0
    }
}

/// Whether a destination can be reached over a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Availability {
    /// The destination was reported available (DAVA), or has not been reported on.
    Available,
    /// The destination can be reached over this link, but another route is preferred (DRST).
    Restricted,
    /// The destination cannot be reached over this link (DUNA).
    Unavailable,
}

/// The reports received on one link, oldest first. If two reports cover a destination, the later report
/// applies.
#[derive(Default)]
pub struct Destinations {
    availability: Vec<(PointCodeRange, Availability)>,
    /// The congested destinations (SCON), each with the time at which its report expires.
    congestion: Vec<(PointCodeRange, Instant)>,
    /// The destinations that are reachable but whose SCCP is unavailable (DUPU), each with the time at which
    /// its report expires.
    sccp_unavailable: Vec<(PointCodeRange, Instant)>,
}

/// Removes the reports that lie within `range`, and then adds `report` if there is one.
fn replace_reports<T>(reports: &mut Vec<(PointCodeRange, T)>, range: PointCodeRange, report: Option<T>) {
    reports.retain(|(earlier, _)| earlier.mask > range.mask || !range.contains(earlier.code));
    reports.extend(report.map(|report| (range, report)));
    reports.drain(..reports.len().saturating_sub(MAX_REPORTS));
}

/// Returns true if an unexpired report covers `destination`.
fn is_reported(reports: &[(PointCodeRange, Instant)], now: Instant, destination: PointCode) -> bool {
    reports.iter().any(|(range, expires_at)| now < *expires_at && range.contains(destination.0))
}

impl Destinations {
    /// Records a DAVA, DRST or DUNA.
    pub fn set_availability(&mut self, range: PointCodeRange, availability: Availability) {
        // Destinations are available by default, so a DAVA is stored only as an exception to a report on a
        // wider range.
        let is_within_wider =
            self.availability.iter().any(|(wider, _)| wider.mask > range.mask && wider.contains(range.code));
        let is_worth_keeping = availability != Availability::Available || is_within_wider;
        replace_reports(&mut self.availability, range, is_worth_keeping.then_some(availability));
    }

    pub fn set_congested(&mut self, now: Instant, range: PointCodeRange, is_congested: bool) {
        replace_reports(&mut self.congestion, range, is_congested.then_some(now + REPORT_LIFETIME));
    }

    pub fn set_sccp_unavailable(&mut self, now: Instant, range: PointCodeRange) {
        replace_reports(&mut self.sccp_unavailable, range, Some(now + REPORT_LIFETIME));
    }

    pub fn availability(&self, destination: PointCode) -> Availability {
        let latest = self.availability.iter().rfind(|(range, _)| range.contains(destination.0));
        latest.map_or(Availability::Available, |(_, availability)| *availability)
    }

    pub fn is_congested(&self, now: Instant, destination: PointCode) -> bool {
        is_reported(&self.congestion, now, destination)
    }

    pub fn is_sccp_unavailable(&self, now: Instant, destination: PointCode) -> bool {
        is_reported(&self.sccp_unavailable, now, destination)
    }

    /// Returns the Affected Point Code entries for a DAUD: every unavailable or restricted range, with its
    /// mask in the octet above its point code.
    pub fn to_audit(&self) -> Vec<u32> {
        self.impaired().map(|range| u32::from(range.mask) << 24 | range.code).collect()
    }

    /// Returns true if any destination is reported as unavailable or restricted.
    pub fn has_impaired(&self) -> bool {
        self.impaired().next().is_some()
    }

    /// Lists the ranges that are reported as unavailable or restricted.
    fn impaired(&self) -> impl Iterator<Item = PointCodeRange> {
        self.availability
            .iter()
            .filter(|(_, state)| *state != Availability::Available)
            .map(|(range, _)| *range)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::bound::within_mib;

    #[test]
    fn the_oldest_of_more_than_256_reports_is_forgotten() {
        within_mib(1, || {
            let mut destinations = Destinations::default();
            let now = Instant::now();
            for code in 0..1000 {
                let range = PointCodeRange { mask: 0, code };
                destinations.set_availability(range, Availability::Unavailable);
                destinations.set_congested(now, range, true);
            }
            let state = |code| {
                (
                    destinations.availability(PointCode(code)) == Availability::Available,
                    destinations.is_congested(now, PointCode(code)),
                )
            };
            assert_eq!([743, 744].map(state), [(true, false), (false, true)]);
        });
    }
}
