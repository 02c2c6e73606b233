//! The identities of a subscriber: MSISDN, IMSI and public URI.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A string of up to 15 decimal digits, stored without an allocation. It keeps leading zeros.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Digits {
    digits: [u8; 15],
    len: u8,
}

impl Digits {
    /// Returns `None` unless `text` is all digits, and has between `shortest` and 15 of them.
    pub fn new(text: &str, shortest: usize) -> Option<Self> {
        if !(shortest..=15).contains(&text.len()) || !text.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let mut digits = [0; 15];
        digits[..text.len()].copy_from_slice(text.as_bytes());
        Some(Self { digits, len: text.len() as u8 })
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.digits[..usize::from(self.len)]).unwrap_or_default()
    }
}

impl fmt::Debug for Digits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// An international E.164 number. `Display` writes it with its `+`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Msisdn(pub(super) Digits);

impl Msisdn {
    /// Reads 3 to 15 digits that start with the country code. Returns `None` for anything else, such as a
    /// number with a leading `+` or 0.
    pub fn from_digits(digits: &str) -> Option<Self> {
        Digits::new(digits, 3).filter(|_| !digits.starts_with('0')).map(Self)
    }

    /// The digits, without the `+`.
    pub fn digits(&self) -> &str {
        self.0.as_str()
    }

    /// Whether `inferred` is a misreading of this number, with the country code left out or put in twice.
    pub(crate) fn is_misread_as(self, inferred: Self) -> bool {
        let surplus = inferred.digits().strip_suffix(self.digits());
        self.digits().ends_with(inferred.digits())
            || surplus.is_some_and(|code| self.digits().starts_with(code))
    }
}

/// Strips `tel:` and punctuation from a number that a person typed. What is left is its digits, after a `+`
/// if it had a `+`.
pub fn typed_digits(typed: &str) -> Result<String, &'static str> {
    let typed = typed.trim();
    let typed = typed
        .split_at_checked(4)
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("tel:"))
        .map_or(typed, |(_, number)| number.split(';').next().unwrap_or_default());
    if typed.contains("(0)") {
        return Err("is ambiguous: leave out the \"(0)\", which is dialled only inside the country");
    }
    // Copying from a contact list brings typographic dashes and direction marks along.
    let is_decoration = |c: char| {
        c.is_whitespace()
            || matches!(c, '-' | '.' | '(' | ')' | '/' | '\u{200e}'..='\u{2015}' | '\u{202a}'..='\u{202e}')
    };
    let bare: String = typed.chars().filter(|c| !is_decoration(*c)).collect();
    let digits = bare.strip_prefix('+').unwrap_or(&bare);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err("is not a telephone number: write one such as +15550100001");
    }
    Ok(bare)
}

/// Reads an international number as people type it: `+1 555-010 0001`, `tel:+1555…`, `001555…`.
impl FromStr for Msisdn {
    type Err = &'static str;

    fn from_str(typed: &str) -> Result<Self, Self::Err> {
        let bare = typed_digits(typed)?;
        let digits = bare
            .strip_prefix('+')
            .or_else(|| bare.strip_prefix("00"))
            .ok_or("is ambiguous, as it may be a national number: start with + and the country code")?;
        Self::from_digits(digits)
            .ok_or("is not an E.164 number: write +, the country code and the number, 15 digits at most")
    }
}

impl fmt::Display for Msisdn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "+{}", self.digits())
    }
}

/// Writes the digits, without the `+`.
impl Serialize for Msisdn {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.digits())
    }
}

impl<'de> Deserialize<'de> for Msisdn {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_digits(&String::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("not an MSISDN"))
    }
}

/// An international mobile subscriber identity (TS 23.003 2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Imsi(Digits);

impl Serialize for Imsi {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.digits())
    }
}

impl<'de> Deserialize<'de> for Imsi {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_digits(&String::deserialize(deserializer)?).ok_or_else(|| de::Error::custom("not an IMSI"))
    }
}

impl Imsi {
    /// Reads 6 to 15 digits. Returns `None` for anything else.
    pub fn from_digits(digits: &str) -> Option<Self> {
        Digits::new(digits, 6).map(Self)
    }

    /// The digits: MCC, MNC and subscriber number.
    pub fn digits(&self) -> &str {
        self.0.as_str()
    }

    /// The MCC and MNC, assuming that the MNC has the usual length for its country (ITU-T E.212). An IMSI
    /// does not show that length, so a home domain is the better source if there is one.
    pub(crate) fn usual_network(&self) -> &str {
        let has_long_mnc = match self.digits()[..6].parse().unwrap_or(0) {
            405_025..=405_047 | 405_750..=405_999 => true,
            start => matches!(
                start / 1000,
                302 | 310..=316 | 334 | 338 | 342 | 344 | 346 | 348 | 365 | 708 | 722 | 732
            ),
        };
        &self.digits()[..if has_long_mnc { 6 } else { 5 }]
    }
}

/// What is known of the person at the handset.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Subscriber {
    /// A public identity, as a canonical `sip:` or `tel:` URI. It is empty if a legacy node named the
    /// subscriber.
    pub uri: String,
    /// The subscriber's number, if it is known.
    pub msisdn: Option<Msisdn>,
    /// True if the number came without a `+`. A number that the core writes with its `+` then replaces it.
    pub(crate) is_number_inferred: bool,
    /// The subscriber's IMSI, if it is known.
    pub imsi: Option<Imsi>,
}

impl From<Msisdn> for Subscriber {
    fn from(msisdn: Msisdn) -> Self {
        Self { uri: format!("tel:{msisdn}"), msisdn: Some(msisdn), ..Self::default() }
    }
}

impl Subscriber {
    /// Whether `uri` is a SIP URI whose user part is something other than the number.
    pub(crate) fn has_own_name(&self) -> bool {
        let user = self.uri.strip_prefix("sip:").and_then(|rest| rest.split('@').next());
        user.is_some_and(|user| {
            self.msisdn.is_none_or(|msisdn| user.trim_start_matches('+') != msisdn.digits())
        })
    }

    /// The name that records use. It is the number if that is known, so that all of a person's identities
    /// give the same name. Otherwise it is the URI, or `imsi:` and the IMSI.
    pub fn name(&self) -> String {
        match (self.msisdn, self.imsi) {
            (Some(msisdn), _) => ["+", msisdn.digits()].concat(),
            (None, Some(imsi)) if self.uri.is_empty() => ["imsi:", imsi.digits()].concat(),
            (None, _) => self.uri.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_read_as_people_type_them() {
        for typed in [
            "+15550100001",
            " +1 555-010 0001",
            "+1 (555) 010.0001",
            "tel:+1-555-010-0001",
            "TEL:+15550100001;npdi",
            "0015550100001",
            "\u{202a}+1\u{a0}555\u{2011}0100001\u{202c}",
        ] {
            assert_eq!(typed.parse::<Msisdn>().unwrap().to_string(), "+15550100001", "{typed}");
        }
    }

    #[test]
    fn a_number_that_may_be_national_is_called_ambiguous() {
        for typed in ["05550100001", "5550100001", "+44 (0)20 7946 0000"] {
            assert!(typed.parse::<Msisdn>().unwrap_err().contains("ambiguous"), "{typed}");
        }
        for typed in ["", "+", "+0123456", "+1234567890123456", "+1555abc", "alice"] {
            assert!(typed.parse::<Msisdn>().unwrap_err().contains("is not"), "{typed}");
        }
    }
}
