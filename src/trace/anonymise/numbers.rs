//! Chooses a substitute for each telephone number and IMSI.
//!
//! One number appears in several forms, such as international and national, and all of them must get the same
//! substitute. The forms differ only at the front, so a number is looked up by its last digits.

use std::collections::{BTreeSet, HashMap};

use sccp::bcd::{decode_tbcd, encode_tbcd};

/// How many of its last digits a number is looked up by. Its national form has at least this many.
pub const TAIL: usize = 7;
/// How many numbers with the same last digits get substitutes of their own. Any further
/// number shares the substitute of the closest match.
const MAX_PER_TAIL: usize = 16;
/// How many leading digits an IMSI keeps. They are its MCC and MNC, which the home domain's name repeats.
const IMSI_NETWORK: usize = 6;
/// The fewest digits that an IMSI has. A shorter value is treated as a number, and keeps none of its digits.
pub const SHORTEST_IMSI: usize = 14;
/// The country code that substitutes begin with. It is assigned to no country.
const COUNTRY: &str = "999";

/// The form in which a string of digits is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    International,
    Imsi,
    /// Any other form, such as a national number or an E.214 title. The digits may stand for a number or an
    /// IMSI that appears elsewhere in full.
    Other,
}

struct Entry {
    real: String,
    substitute: String,
}

/// The numbers and IMSIs of a trace, each with its substitute.
#[derive(Default)]
pub struct Numbers {
    /// The known numbers, keyed by their last [`TAIL`] digits. A shorter number is its own key.
    entries: HashMap<String, Vec<Entry>>,
    /// How many numbers have a substitute. It also gives each substitute its serial number.
    count: usize,
    /// Numbers of [`Form::Other`] that match no entry yet. They get no substitute until the first pass is
    /// over, because their full form may still appear.
    deferred: BTreeSet<String>,
}

/// Returns the last [`TAIL`] digits, or all the digits if there are fewer.
fn tail(digits: &str) -> &str {
    digits.get(digits.len().saturating_sub(TAIL)..).unwrap_or(digits)
}

/// Counts the digits that two numbers have in common at their ends.
fn common_suffix_len(one: &str, other: &str) -> usize {
    one.bytes().rev().zip(other.bytes().rev()).take_while(|(one, other)| one == other).count()
}

/// Makes up `length` digits that begin with `prefix` and end with as much of `serial` as there is room for.
fn make_digits(prefix: &str, serial: usize, length: usize) -> String {
    let prefix = &prefix[..prefix.len().min(length)];
    let rest = "0".repeat(length) + &serial.to_string();
    [prefix, &rest[rest.len() - (length - prefix.len())..]].concat()
}

impl Numbers {
    pub fn len(&self) -> usize {
        self.count + self.deferred.len()
    }

    /// Records a number and gives it a substitute, unless its form is [`Form::Other`]. `digits` must be
    /// ASCII.
    pub fn learn(&mut self, digits: &str, form: Form) {
        let prefix = match form {
            Form::Other => {
                if !self.entries.contains_key(tail(digits)) {
                    self.deferred.insert(digits.to_owned());
                }
                return;
            }
            Form::Imsi if digits.len() >= SHORTEST_IMSI => &digits[..IMSI_NETWORK],
            // In a short number, the whole country code would leave too few digits to tell substitutes apart.
            Form::Imsi | Form::International if digits.len() < TAIL => &COUNTRY[..1],
            Form::Imsi | Form::International => COUNTRY,
        };
        let entries = self.entries.entry(tail(digits).to_owned()).or_default();
        if entries.len() < MAX_PER_TAIL && !entries.iter().any(|entry| entry.real == digits) {
            self.count += 1;
            let substitute = make_digits(prefix, self.count, digits.len());
            entries.push(Entry { real: digits.to_owned(), substitute });
        }
    }

    /// Gives a substitute of its own to each deferred number that is not a form of a known number.
    pub fn finish_learning(&mut self) {
        for digits in std::mem::take(&mut self.deferred) {
            if !self.entries.contains_key(tail(&digits)) {
                self.learn(&digits, Form::International);
            }
        }
    }

    /// Finds the known number that shares the longest ending with `digits`, and returns the substitute for
    /// that shared ending.
    pub fn suffix_substitute(&self, digits: &str) -> Option<&str> {
        let entries = self.entries.get(tail(digits))?;
        let best = entries
            .iter()
            .max_by_key(|entry| (common_suffix_len(&entry.real, digits), entry.real == digits))?;
        best.substitute.get(best.substitute.len() - common_suffix_len(&best.real, digits)..)
    }

    /// Replaces all the digits of a field that holds a number, and keeps their count. A prefix of zeros
    /// stays, so that a national number still looks national.
    pub fn replace(&mut self, digits: &str, form: Form) -> String {
        self.learn(digits, form);
        let end = self.suffix_substitute(digits).unwrap_or_default();
        let start = &digits[..digits.len() - end.len()];
        let prefix = if start.bytes().all(|digit| digit == b'0') { "" } else { COUNTRY };
        make_digits(prefix, 0, start.len()) + end
    }

    /// Does what [`Numbers::replace`] does, for digits that are encoded as TBCD.
    pub fn replace_tbcd(&mut self, octets: &[u8], form: Form) -> Vec<u8> {
        encode_tbcd(&self.replace(&decode_tbcd(octets), form)).unwrap_or_default()
    }
}
