//! What a link's far end has said of the destinations behind it (RFC 4666 3.4).

use std::time::{Duration, Instant};

use crate::ss7::PointCode;

const MAX_REPORTS: usize = 256;
/// ITU networks do not announce the end of congestion, so it lapses.
const CONGESTION_LASTS: Duration = Duration::from_secs(5);

/// A point code whose lowest bits, as many as the mask says, are wildcards.
pub type Range = (u8, u32);

fn covers((mask, code): Range, other: u32) -> bool {
    (code ^ other).checked_shr(mask.into()).unwrap_or(0) == 0
}

/// The later of two reports on a destination counts.
#[derive(Default)]
pub struct Destinations {
    availability: Vec<(Range, bool)>,
    congestion: Vec<(Range, Instant)>,
}

fn replace<T>(reports: &mut Vec<(Range, T)>, range: Range, report: Option<T>) {
    reports.retain(|((mask, code), _)| *mask > range.0 || !covers(range, *code));
    reports.extend(report.map(|report| (range, report)));
    reports.drain(..reports.len().saturating_sub(MAX_REPORTS));
}

impl Destinations {
    pub fn set_available(&mut self, range: Range, is_available: bool) {
        let is_within_wider =
            self.availability.iter().any(|(wider, _)| wider.0 > range.0 && covers(*wider, range.1));
        replace(&mut self.availability, range, (!is_available || is_within_wider).then_some(is_available));
    }

    pub fn set_congested(&mut self, now: Instant, range: Range, is_congested: bool) {
        replace(&mut self.congestion, range, is_congested.then_some(now + CONGESTION_LASTS));
    }

    pub fn is_available(&self, destination: PointCode) -> bool {
        self.availability
            .iter()
            .rfind(|(range, _)| covers(*range, destination.0))
            .is_none_or(|(_, is_available)| *is_available)
    }

    pub fn is_congested(&self, now: Instant, destination: PointCode) -> bool {
        self.congestion.iter().any(|(range, until)| now < *until && covers(*range, destination.0))
    }

    /// For DAUD: each mask in the octet above its point code.
    pub fn unavailable(&self) -> Vec<u32> {
        let unavailable = self.availability.iter().filter(|(_, is_available)| !is_available);
        unavailable.map(|((mask, code), _)| u32::from(*mask) << 24 | code).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bound::within_mib;

    #[test]
    fn the_oldest_of_more_than_256_reports_is_forgotten() {
        within_mib(1, || {
            let (mut destinations, now) = (Destinations::default(), Instant::now());
            for code in 0..1000 {
                destinations.set_available((0, code), false);
                destinations.set_congested(now, (0, code), true);
            }
            let state = |code| {
                (destinations.is_available(PointCode(code)), destinations.is_congested(now, PointCode(code)))
            };
            assert_eq!([743, 744].map(state), [(true, false), (false, true)]);
        });
    }
}
