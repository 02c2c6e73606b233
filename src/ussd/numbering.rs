//! Converts numbers from the form in which one country writes them to the international form (ITU-T E.164
//! clause 7).

use super::identity::{Digits, typed_digits};
use super::{Msisdn, Subscriber};

/// The kind of number that the sender says its digits are. MAP calls this the nature of address, and SMPP the
/// type of number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nature {
    /// The digits start with a country code.
    International,
    /// The digits are a national significant number, with no country code.
    National,
    /// The digits are as someone would dial them, so their prefix shows whether they are national or
    /// international.
    Unknown,
}

/// A telephone number as it arrived, before a [`Numbering`] has read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number {
    digits: Digits,
    pub nature: Nature,
}

impl Number {
    /// Returns `None` unless `digits` is 3 to 15 decimal digits.
    pub fn new(digits: &str, nature: Nature) -> Option<Self> {
        Some(Self { digits: Digits::new(digits, 3)?, nature })
    }

    pub fn digits(&self) -> &str {
        self.digits.as_str()
    }

    /// Returns the number as an MSISDN if it is marked international, and so needs no numbering plan.
    pub fn international(self) -> Option<Msisdn> {
        Msisdn::from_digits(self.digits()).filter(|_| self.nature == Nature::International)
    }
}

impl From<Msisdn> for Number {
    fn from(msisdn: Msisdn) -> Self {
        Self { digits: msisdn.0, nature: Nature::International }
    }
}

/// The dialling rules of the home country.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub country_code: String,
    /// The home network's domain. A `phone-context` with this value means that the number is in the home
    /// country.
    pub domain: String,
    /// The digits that are dialled before a national number. It is empty in a country that has no trunk
    /// prefix.
    pub trunk_prefix: String,
    /// The digits that are dialled before a country code. It is empty if no number arrives with such a
    /// prefix.
    pub international_prefix: String,
    /// Whether digits with neither prefix are a national number. If false, they start with a country code.
    pub bare_digits_are_national: bool,
    /// Whether the user part of a `sip:` URI is a number even without `user=phone`.
    pub sip_user_is_number: bool,
}

impl Plan {
    /// Puts the country code before a national significant number. Returns `None` if the number is not valid.
    fn national(&self, significant: &str) -> Option<Msisdn> {
        // Only a country with no trunk prefix, such as Italy, has numbers that start with 0.
        let is_valid =
            significant.len() >= 3 && (self.trunk_prefix.is_empty() || !significant.starts_with('0'));
        Msisdn::from_digits(&[&self.country_code, significant].concat()).filter(|_| is_valid)
    }

    /// Converts digits to an MSISDN, by their prefix if they have a prefix and otherwise by `nature`.
    fn read(&self, digits: &str, nature: Nature) -> Option<Msisdn> {
        // Senders mislabel numbers, so a leading 0 is taken as the start of a prefix whatever `nature` says.
        let may_have_prefix = nature == Nature::Unknown || digits.starts_with('0');
        let strip =
            |prefix: &str| digits.strip_prefix(prefix).filter(|_| may_have_prefix && !prefix.is_empty());
        if let Some(international) = strip(&self.international_prefix) {
            return Msisdn::from_digits(international);
        }
        if let Some(significant) = strip(&self.trunk_prefix) {
            return self.national(significant);
        }
        match nature {
            Nature::National => self.national(digits),
            Nature::Unknown if self.bare_digits_are_national => self.national(digits),
            Nature::Unknown | Nature::International => Msisdn::from_digits(digits),
        }
    }
}

/// The rules for reading numbers that have no `+`. If there is no plan, digits of unknown nature are taken as
/// international, and a national number cannot be read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Numbering(pub Option<Plan>);

impl Numbering {
    /// The rules that apply when no plan is configured.
    pub const NONE: &Self = &Self(None);

    /// Converts digits of the given nature to an MSISDN. Returns `None` if they are not a valid number.
    pub fn read(&self, digits: &str, nature: Nature) -> Option<Msisdn> {
        match &self.0 {
            Some(plan) => plan.read(digits, nature),
            None => Msisdn::from_digits(digits).filter(|_| nature != Nature::National),
        }
    }

    /// Returns the subscriber that a number names. The subscriber has no MSISDN if the number cannot be read.
    pub fn subscriber(&self, number: Number) -> Subscriber {
        Subscriber {
            msisdn: self.read(number.digits(), number.nature),
            is_number_inferred: number.nature != Nature::International,
            ..Subscriber::default()
        }
    }

    /// Reads a local number with its `phone-context` (RFC 3966 5.1.5). The context must be the home domain or
    /// the home country code, because ussid does not know the dialling rules of another network or of a local
    /// area.
    pub fn read_in_context(&self, digits: &str, context: &str) -> Option<Msisdn> {
        let plan = self.0.as_ref()?;
        let is_ours = context.strip_prefix('+') == Some(&plan.country_code)
            || context.eq_ignore_ascii_case(&plan.domain);
        self.read_within_country(digits).filter(|_| is_ours)
    }

    /// Reads digits that are labelled as a number of the home country, but may nevertheless start with its
    /// country code. Returns `None` if there is no plan.
    pub fn read_within_country(&self, digits: &str) -> Option<Msisdn> {
        let plan = self.0.as_ref()?;
        let is_ours = |msisdn: &Msisdn| msisdn.digits().starts_with(&plan.country_code);
        plan.read(digits, Nature::Unknown).filter(is_ours).or_else(|| plan.read(digits, Nature::National))
    }

    /// Returns the subscriber that an application's address names.
    ///
    /// Applications label numbers carelessly. For example, Kannel labels every number without a `+` as
    /// national. That label is therefore ignored if there is no plan.
    pub fn addressee(&self, address: &str, nature: Nature) -> Option<Subscriber> {
        let digits = address.trim_start_matches('+');
        let nature = if digits.len() < address.len() { Nature::International } else { nature };
        let msisdn = match nature {
            Nature::National if self.0.is_some() => self.read_within_country(digits),
            Nature::National => self.read(digits, Nature::Unknown),
            Nature::International | Nature::Unknown => self.read(digits, nature),
        };
        Some(Subscriber { is_number_inferred: nature != Nature::International, ..msisdn?.into() })
    }

    /// Whether `digits`, the user part of a `sip:` URI without `user=phone`, are to be read as a number.
    ///
    /// The plan must allow it, and the digits must not be an IMSI. An IMSI has 15 digits or, rarely, 14. A
    /// string of 14 digits therefore counts only if it reads as a number of the home country.
    pub fn sip_user_is_number(&self, digits: &str) -> bool {
        self.0.as_ref().is_some_and(|plan| {
            let is_ours = || {
                plan.read(digits, Nature::Unknown)
                    .is_some_and(|msisdn| msisdn.digits().starts_with(&plan.country_code))
            };
            plan.sip_user_is_number && (digits.len() < 14 || (digits.len() == 14 && is_ours()))
        })
    }

    /// Reads a number as people type it. The error completes a sentence that starts with the name of the
    /// input.
    pub fn parse(&self, typed: &str) -> Result<Msisdn, &'static str> {
        let digits = typed_digits(typed)?;
        match &self.0 {
            Some(plan) if !digits.starts_with('+') => plan
                .read(&digits, Nature::Unknown)
                .ok_or("is not a number under [numbering]: start with + and the country code"),
            _ => typed.parse(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Nature::{International, National, Unknown};
    use super::*;

    fn plan(
        country_code: &str,
        trunk_prefix: &str,
        international_prefix: &str,
        is_national: bool,
    ) -> Numbering {
        Numbering(Some(Plan {
            country_code: country_code.to_owned(),
            domain: "ims.example.org".to_owned(),
            trunk_prefix: trunk_prefix.to_owned(),
            international_prefix: international_prefix.to_owned(),
            bare_digits_are_national: is_national,
            sip_user_is_number: false,
        }))
    }

    fn shown(msisdn: Option<Msisdn>) -> String {
        msisdn.map(|msisdn| msisdn.to_string()).unwrap_or_default()
    }

    #[test]
    fn each_countrys_prefixes_are_followed() {
        let britain = plan("44", "0", "00", false);
        let america = plan("1", "1", "011", true);
        let russia = plan("7", "8", "810", false);
        let italy = plan("39", "", "00", true);
        for (numbering, digits, nature, expected) in [
            (&britain, "07700900124", Unknown, "+447700900124"),
            (&britain, "447700900124", Unknown, "+447700900124"),
            (&britain, "0012025550188", Unknown, "+12025550188"),
            (&britain, "7700900124", National, "+447700900124"),
            (&britain, "07700900124", National, "+447700900124"),
            (&britain, "07700900124", International, "+447700900124"),
            (&britain, "0", Unknown, ""),
            (&britain, "00", Unknown, ""),
            (&britain, "077009001241234", Unknown, ""),
            (&america, "2025550188", Unknown, "+12025550188"),
            (&america, "12025550188", Unknown, "+12025550188"),
            (&america, "011447700900124", Unknown, "+447700900124"),
            (&america, "447700900124", International, "+447700900124"),
            (&america, "00447700900124", Unknown, ""),
            (&russia, "89125550100", Unknown, "+79125550100"),
            (&russia, "8125550100", National, "+78125550100"),
            (&russia, "810447700900124", Unknown, "+447700900124"),
            (&russia, "8613800138000", International, "+8613800138000"),
            (&italy, "0655501000", Unknown, "+390655501000"),
            (Numbering::NONE, "447700900124", Unknown, "+447700900124"),
            (Numbering::NONE, "07700900124", Unknown, ""),
            (Numbering::NONE, "7700900124", National, ""),
        ] {
            assert_eq!(shown(numbering.read(digits, nature)), expected, "{digits} {nature:?}");
        }
    }

    #[test]
    fn a_local_number_is_read_only_in_a_context_that_is_ours() {
        for (digits, context, expected) in [
            ("07700900124", "+44", "+447700900124"),
            ("7700900124", "+44", "+447700900124"),
            ("447700900124", "+44", "+447700900124"),
            ("07700900124", "ims.example.org", "+447700900124"),
            ("7700900124", "IMS.example.org", "+447700900124"),
            ("01715550123", "ims.mnc001.mcc262.3gppnetwork.org", ""),
            ("0612345678", "+33", ""),
            ("79460000", "+4420", ""),
        ] {
            assert_eq!(shown(plan("44", "0", "00", false).read_in_context(digits, context)), expected);
            assert_eq!(Numbering::NONE.read_in_context(digits, context), None);
        }
    }

    #[test]
    fn an_applications_label_is_followed_only_as_far_as_it_can_be_trusted() {
        let britain = plan("44", "0", "00", false);
        for (numbering, address, nature, expected) in [
            (&britain, "7700900124", National, "+447700900124"),
            (&britain, "447700900124", National, "+447700900124"),
            (&britain, "+12025550188", National, "+12025550188"),
            (&britain, "07700900124", Unknown, "+447700900124"),
            (Numbering::NONE, "447700900124", National, "+447700900124"),
            (Numbering::NONE, "07700900124", National, ""),
        ] {
            assert_eq!(
                shown(numbering.addressee(address, nature).and_then(|to| to.msisdn)),
                expected,
                "{address}"
            );
        }
    }

    #[test]
    fn a_typed_national_number_needs_a_plan() {
        let britain = plan("44", "0", "00", false);
        for typed in ["07700 900124", "tel:07700-900124", "+44 7700 900124", "0044 7700 900124"] {
            assert_eq!(shown(britain.parse(typed).ok()), "+447700900124", "{typed}");
        }
        assert!(britain.parse("+44 (0)7700 900124").unwrap_err().contains("ambiguous"));
        assert!(britain.parse("000").unwrap_err().contains("[numbering]"));
        assert!(Numbering::NONE.parse("07700 900124").unwrap_err().contains("ambiguous"));
    }
}
