//! The sender or the recipient of an SS7 message, and its notation in the text form, such as
//! `pc=101 ssn=6 gt=99900000003`.

use std::fmt;

use sccp::GlobalTitle;

use crate::ss7::sccp::{Address, point_code_address, ssn_of};
use crate::ss7::{GlobalTitleFormat, PointCode};

/// The number of digits in the longest global title that SCCP can carry.
const MAX_TITLE_DIGITS: usize = 510;
/// The default numbering plan, which the text form leaves out (Q.713 3.4.2.3).
const E164: u8 = GlobalTitleFormat::E164;
/// The default nature of address, which the text form leaves out (Q.713 3.4.2.3).
const INTERNATIONAL: u8 = GlobalTitleFormat::INTERNATIONAL;

/// One end of an SS7 message: its MTP3 point code and its SCCP address.
#[derive(Clone)]
pub struct Party {
    pub point_code: PointCode,
    pub address: Address,
    /// Whether the trace states that this party is the server, as ussid's own recordings do.
    pub is_server: bool,
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pc={} ssn={}", self.point_code.0, ssn_of(&self.address).unwrap_or(0))?;
        if self.is_server {
            write!(f, " server=1")?;
        }
        let title = &self.address.global_title;
        let Some(digits) = title.digits() else { return Ok(()) };
        write!(f, " gt={digits}")?;
        let [translation_type, plan, nature] = match *title {
            GlobalTitle::NoTitle => [0, E164, INTERNATIONAL],
            GlobalTitle::Gt0001 { nature_of_address, .. } => [0, E164, nature_of_address],
            GlobalTitle::Gt0010 { translation_type, .. } => [translation_type, E164, INTERNATIONAL],
            GlobalTitle::Gt0011 { translation_type, numbering_plan, .. } => {
                [translation_type, numbering_plan, INTERNATIONAL]
            }
            GlobalTitle::Gt0100 { translation_type, numbering_plan, nature_of_address, .. } => {
                [translation_type, numbering_plan, nature_of_address]
            }
        };
        for (key, value, default) in [
            ("gti", title.indicator() as u8, 4),
            ("tt", translation_type, 0),
            ("np", plan, E164),
            ("nai", nature, INTERNATIONAL),
            ("ri", self.address.route_on_ssn.into(), 0),
        ] {
            if value != default {
                write!(f, " {key}={value}")?;
            }
        }
        Ok(())
    }
}

impl Party {
    /// Parses the notation that `Display` writes. Returns `None` if a value is missing or out of its range.
    pub fn parse(text: &str) -> Option<Self> {
        let value_of = |key| text.split_whitespace().find_map(|word| word.strip_prefix(key));
        let optional = |key, default: u8, max: u8| match value_of(key) {
            Some(value) => value.parse().ok().filter(|value| *value <= max),
            None => Some(default),
        };
        let point_code = value_of("pc=")?.parse().ok()?;
        let without_title = point_code_address(point_code, value_of("ssn=")?.parse().ok()?);
        let is_server = optional("server=", 0, 1)? == 1;
        let Some(digits) = value_of("gt=") else {
            return Some(Self { point_code, address: without_title, is_server });
        };
        let digits =
            Some(digits).filter(|digits| digits.is_ascii() && digits.len() <= MAX_TITLE_DIGITS)?.to_owned();
        let translation_type = optional("tt=", 0, u8::MAX)?;
        let numbering_plan = optional("np=", E164, 0x0f)?;
        let nature_of_address = optional("nai=", INTERNATIONAL, 0x7f)?;
        let odd_even = digits.len() % 2 == 1;
        // The encoding scheme is 1 for BCD with an odd number of digits, and 2 for an even number.
        let encoding_scheme = if odd_even { 1 } else { 2 };
        let title = match optional("gti=", 4, 4)? {
            1 => GlobalTitle::Gt0001 { nature_of_address, odd_even, digits },
            2 => GlobalTitle::Gt0010 { translation_type, digits },
            3 => GlobalTitle::Gt0011 { translation_type, numbering_plan, encoding_scheme, digits },
            4 => GlobalTitle::Gt0100 {
                translation_type,
                numbering_plan,
                encoding_scheme,
                nature_of_address,
                digits,
            },
            _ => return None,
        };
        let route_on_ssn = optional("ri=", 0, 1)? == 1;
        Some(Self {
            point_code,
            address: Address { route_on_ssn, ..Address::with_gt(title, without_title.ssn) },
            is_server,
        })
    }
}
