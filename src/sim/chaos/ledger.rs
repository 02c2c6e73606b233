//! Follows each push across both networks, and each dial string from 2G, and compares them with the records.
//!
//! The handsets report what they really displayed. A record belongs to the request that reached the server for
//! its subscriber at the instant when the record began.

use std::collections::{BTreeMap, BTreeSet};

use super::label::{self, Label};
use crate::bridge::{Direction, Record};
use crate::ussd::Access;

/// The outcomes that tell an application that nothing was displayed, so that it may safely push again.
const NOTHING_DISPLAYED: [&str; 2] = ["not-registered", "not-capable"];

/// A subscriber's index, and a time in microseconds since 1970.
type Start = (u32, i64);

/// What became of one push.
#[derive(Debug, Default)]
struct Push {
    /// Each time that the server was asked for it. A node's TC-BEGIN can be repeated, and is then a new request.
    requests: Vec<Start>,
    /// Each time that the HLR or the MSC routed it back to the server, which leaves a record too.
    returns: Vec<Start>,
    /// How many of those named the subscriber's number. If the push has ended by then, the server cannot tell
    /// such a return from a new push.
    returns_with_number: usize,
    /// The network on which the caller insisted.
    required: Option<Access>,
    /// The network of each dialogue in which a handset displayed it.
    displays: Vec<Access>,
    /// How many dialogues have brought it to the HLR or the MSC.
    arrivals_over_map: usize,
    /// The outcome that its application was told.
    told_outcome: Option<&'static str>,
    /// The network that an API client was told.
    told_access: Option<Access>,
}

/// The pushes and the dial strings from 2G of one world.
#[derive(Default)]
pub struct Ledger {
    /// The pushes, by their labels' serial numbers.
    pushes: BTreeMap<u32, Push>,
    /// For each dial string from 2G that reached the server, whether it came in a TC-BEGIN. One in a TC-CONTINUE
    /// may be a repeat, or may come too late, and then leaves no record.
    dial_strings: BTreeMap<Start, Vec<bool>>,
    /// How many times each of those dial strings reached the server, by its label's serial number.
    copies: BTreeMap<u32, usize>,
}

fn start_of(record: &Record) -> Start {
    (label::index_in(&record.subscriber), record.started_at)
}

impl Ledger {
    fn push(&mut self, label: Label) -> &mut Push {
        self.pushes.get_mut(&label.serial).unwrap_or_else(|| panic!("nobody asked for the push {label}"))
    }

    /// Notes that the server is asked for a push at the time `micros`.
    pub fn note_request(&mut self, label: Label, micros: i64, required: Option<Access>) {
        let push = self.pushes.entry(label.serial).or_default();
        push.requests.push((label.subscriber, micros));
        push.required = required;
    }

    /// Notes that a push comes back to the server at the time `micros`.
    pub fn note_return(&mut self, label: Label, micros: i64, has_number: bool) {
        let push = self.push(label);
        push.returns.push((label.subscriber, micros));
        push.returns_with_number += usize::from(has_number);
    }

    /// Notes that a handset displays the first screen of a push, and asserts that it has not done so before.
    pub fn note_display(&mut self, label: Label, access: Access) {
        let push = self.push(label);
        push.displays.push(access);
        assert!(push.displays.len() <= push.requests.len(), "a push was displayed twice: {push:?}");
    }

    pub fn note_arrival_over_map(&mut self, label: Label) {
        let push = self.push(label);
        push.arrivals_over_map += 1;
        let allowed = push.requests.len() + push.returns_with_number;
        assert!(push.arrivals_over_map <= allowed, "a push looped: {push:?}");
    }

    pub fn note_told_outcome(&mut self, label: Label, outcome: &'static str) {
        self.push(label).told_outcome = Some(outcome);
    }

    pub fn note_told_access(&mut self, label: Label, access: Option<Access>) {
        self.push(label).told_access = access;
    }

    /// Notes that a dial string from 2G reaches a server with `[cs]` at the time `micros`.
    pub fn note_dial_string(&mut self, label: Label, micros: i64, is_in_begin: bool) {
        self.dial_strings.entry((label.subscriber, micros)).or_default().push(is_in_begin);
        *self.copies.entry(label.serial).or_default() += 1;
    }

    /// Whether the network has repeated a dial string from 2G, which the server must then take for a new one.
    pub fn is_repeated(&self, label: Label) -> bool {
        self.copies.get(&label.serial).is_some_and(|copies| *copies > 1)
    }

    /// Asserts that the records agree with what happened. `has_cs` says whether the server has `[cs]`.
    /// `harmless` has the Call-IDs of the INVITEs whose failure showed that nothing was displayed.
    pub fn check(&self, records: &[Record], has_cs: bool, harmless: &BTreeSet<&str>) {
        self.check_dial_strings(records);
        check_one_at_a_time(records);
        let mut by_start: BTreeMap<Start, Vec<&Record>> = BTreeMap::new();
        for record in records.iter().filter(|record| record.direction == Direction::Network) {
            by_start.entry(start_of(record)).or_default().push(record);
        }
        let mut requested: BTreeMap<Start, usize> = BTreeMap::new();
        for start in self.pushes.values().flat_map(Push::starts) {
            *requested.entry(*start).or_default() += 1;
        }
        for (start, records) in &by_start {
            assert!(requested.contains_key(start), "nobody asked for {records:?}");
        }
        for (start, count) in &requested {
            assert_eq!(
                by_start.get(start).map_or(0, Vec::len),
                *count,
                "not one record each: a push at {start:?}"
            );
        }
        for push in self.pushes.values() {
            let starts = BTreeSet::from_iter(push.starts());
            let own: Vec<&Record> = starts.into_iter().flat_map(|start| &by_start[start]).copied().collect();
            // Two pushes to one subscriber in the same millisecond cannot be told apart.
            if own.len() == push.starts().count() {
                push.check_networks(&own);
                push.check_choice(own[0], has_cs, harmless);
            }
        }
    }

    /// Asserts that the dial strings from 2G are exactly the dialled records whose `access` is `cs`.
    fn check_dial_strings(&self, records: &[Record]) {
        let mut recorded: BTreeMap<Start, usize> = BTreeMap::new();
        for record in records.iter().filter(|record| record.direction == Direction::User) {
            let is_from_2g = record.call_id.is_empty();
            assert_eq!(record.access == Access::Cs, is_from_2g, "the wrong network is recorded: {record:?}");
            if is_from_2g {
                assert!(self.dial_strings.contains_key(&start_of(record)), "nobody dialled {record:?}");
                *recorded.entry(start_of(record)).or_default() += 1;
            }
        }
        for (start, copies) in &self.dial_strings {
            let expected = copies.iter().filter(|is_in_begin| **is_in_begin).count()..=copies.len();
            let count = recorded.get(start).unwrap_or(&0);
            assert!(expected.contains(count), "not one record each: a dial string from 2G at {start:?}");
        }
    }
}

impl Push {
    /// Returns when each of the push's records must begin.
    fn starts(&self) -> impl Iterator<Item = &Start> {
        self.requests.iter().chain(&self.returns)
    }

    /// Asserts that the push's records name the network that carried it, with outcomes that fit what it displayed.
    fn check_networks(&self, records: &[&Record]) {
        for access in [Access::Ims, Access::Cs] {
            let displays = self.displays.iter().filter(|on| **on == access).count();
            let carried = records.iter().filter(|record| record.access == access && record.steps > 0);
            let arrivals = if access == Access::Cs { self.arrivals_over_map } else { displays };
            assert!(
                arrivals <= carried.clone().count(),
                "the wrong network is recorded: {self:?} {records:?}"
            );
            let completed = carried.clone().filter(|record| record.outcome == "completed").count();
            let possible = carried.filter(|record| !NOTHING_DISPLAYED.contains(&&*record.outcome)).count();
            assert!(
                (completed..=possible).contains(&displays),
                "the outcome disagrees with what was displayed: {self:?} {records:?}"
            );
        }
    }

    /// Asserts that the push took the way that it should have, and that its application was told the truth.
    fn check_choice(&self, record: &Record, has_cs: bool, harmless: &BTreeSet<&str>) {
        assert!(
            self.told_outcome.is_none_or(|told| told == record.outcome),
            "an application was told another outcome than the one in the record: {self:?} {record:?}"
        );
        assert!(
            self.told_access.is_none_or(|told| told == record.access),
            "an application was told the wrong network: {self:?} {record:?}"
        );
        let required = self.required.or((!has_cs).then_some(Access::Ims));
        if let Some(required) = required {
            assert_eq!(record.access, required, "a push took a network that was ruled out: {record:?}");
        } else if record.access == Access::Ims {
            let has_failed_harmlessly = match &*record.outcome {
                "not-registered" | "not-capable" | "data-off" if record.steps == 0 => true,
                "not-capable" | "rejected" | "unreachable" => harmless.contains(&*record.call_id),
                _ => false,
            };
            assert!(!has_failed_harmlessly, "a push did not fall back: {record:?}");
        }
    }
}

/// Asserts that no subscriber was shown screens in two dialogues that were open together.
fn check_one_at_a_time(records: &[Record]) {
    let shown = records.iter().filter(|record| record.steps > 0);
    let mut spans: Vec<_> =
        shown.map(|record| (&record.subscriber, record.started_at, record.duration_ms)).collect();
    spans.sort();
    for pair in spans.windows(2) {
        let (subscriber, started_at, duration_ms) = pair[0];
        let (next_subscriber, next_started_at, _) = pair[1];
        assert!(
            subscriber != next_subscriber || started_at + duration_ms * 1000 <= next_started_at,
            "a subscriber had two dialogues at once: {pair:?}"
        );
    }
}
