//! What a link's far end has said of the destinations behind it (RFC 4666 3.4).

use std::time::{Duration, Instant};

use crate::ss7::PointCode;

const MAX_REPORTS: usize = 256;
/// ITU networks announce neither the end of congestion nor the return of a user part, so both lapse.
pub const REPORT_LASTS: Duration = Duration::from_secs(5);

/// A point code whose lowest bits, as many as the mask says, are wildcards.
pub type Range = (u8, u32);

fn covers((mask, code): Range, other: u32) -> bool {
    (code ^ other).checked_shr(mask.into()).unwrap_or(0) == 0
}

/// What DAVA, DRST and DUNA say of a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Availability {
    Available,
    /// It can be reached this way, but another route is to be preferred.
    Restricted,
    Unavailable,
}

/// The later of two reports on a destination counts.
#[derive(Default)]
pub struct Destinations {
    availability: Vec<(Range, Availability)>,
    congestion: Vec<(Range, Instant)>,
    /// Points that are reachable while their SCCP is not (DUPU).
    without_sccp: Vec<(Range, Instant)>,
}

fn replace<T>(reports: &mut Vec<(Range, T)>, range: Range, report: Option<T>) {
    reports.retain(|((mask, code), _)| *mask > range.0 || !covers(range, *code));
    reports.extend(report.map(|report| (range, report)));
    reports.drain(..reports.len().saturating_sub(MAX_REPORTS));
}

fn is_reported(reports: &[(Range, Instant)], now: Instant, destination: PointCode) -> bool {
    reports.iter().any(|(range, until)| now < *until && covers(*range, destination.0))
}

impl Destinations {
    pub fn set_availability(&mut self, range: Range, availability: Availability) {
        let is_within_wider =
            self.availability.iter().any(|(wider, _)| wider.0 > range.0 && covers(*wider, range.1));
        let is_worth_keeping = availability != Availability::Available || is_within_wider;
        replace(&mut self.availability, range, is_worth_keeping.then_some(availability));
    }

    pub fn set_congested(&mut self, now: Instant, range: Range, is_congested: bool) {
        replace(&mut self.congestion, range, is_congested.then_some(now + REPORT_LASTS));
    }

    pub fn set_without_sccp(&mut self, now: Instant, range: Range) {
        replace(&mut self.without_sccp, range, Some(now + REPORT_LASTS));
    }

    pub fn availability(&self, destination: PointCode) -> Availability {
        let latest = self.availability.iter().rfind(|(range, _)| covers(*range, destination.0));
        latest.map_or(Availability::Available, |(_, availability)| *availability)
    }

    pub fn is_congested(&self, now: Instant, destination: PointCode) -> bool {
        is_reported(&self.congestion, now, destination)
    }

    pub fn is_without_sccp(&self, now: Instant, destination: PointCode) -> bool {
        is_reported(&self.without_sccp, now, destination)
    }

    /// The destinations to ask about in DAUD, each with its mask in the octet above its point code.
    pub fn to_audit(&self) -> Vec<u32> {
        self.impaired().map(|(mask, code)| u32::from(mask) << 24 | code).collect()
    }

    pub fn has_impaired(&self) -> bool {
        self.impaired().next().is_some()
    }

    fn impaired(&self) -> impl Iterator<Item = Range> {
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
            let (mut destinations, now) = (Destinations::default(), Instant::now());
            for code in 0..1000 {
                destinations.set_availability((0, code), Availability::Unavailable);
                destinations.set_congested(now, (0, code), true);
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
