//! The IMS public user identity of a simulated handset.

use std::fmt;
use std::str::FromStr;

use crate::sip::Uri;
use crate::ussd::{Msisdn, typed_digits};

/// A subscriber's identity as the HSS stores it. It need not be an international number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PublicIdentity {
    /// A telephone number, with its `+` if it has one. It stands for both a `sip:` and a `tel:` URI.
    Number(String),
    /// A SIP URI, which is used exactly as it is given.
    SipUri(String),
}

impl PublicIdentity {
    /// Returns the SIP URI that the handset registers and calls from. A number becomes a user in `domain`.
    pub fn sip_uri(&self, domain: &str) -> String {
        match self {
            Self::Number(number) => ["sip:", number, "@", domain].concat(),
            Self::SipUri(uri) => uri.clone(),
        }
    }

    /// Returns the `tel:` URI of a number, or `None` if the identity is a SIP URI.
    pub fn tel_uri(&self) -> Option<String> {
        match self {
            Self::Number(number) => Some(["tel:", number].concat()),
            Self::SipUri(_) => None,
        }
    }
}

impl From<Msisdn> for PublicIdentity {
    fn from(msisdn: Msisdn) -> Self {
        Self::Number(msisdn.to_string())
    }
}

impl FromStr for PublicIdentity {
    type Err = &'static str;

    /// Parses a SIP URI or a number as a user types it. A number that starts with `+` or `00` must be a
    /// valid international number.
    fn from_str(typed: &str) -> Result<Self, Self::Err> {
        let typed = typed.trim();
        if let Some(uri) = Uri::parse(typed).filter(|uri| !uri.is_tel()) {
            let is_usable = typed.is_ascii() && !uri.user.is_empty();
            return is_usable
                .then(|| Self::SipUri(typed.to_owned()))
                .ok_or("is not a SIP URI with a user and a host");
        }
        let digits = typed_digits(typed)?;
        if digits.starts_with('+') || digits.starts_with("00") {
            return typed.parse::<Msisdn>().map(Self::from);
        }
        Ok(Self::Number(digits))
    }
}

impl fmt::Display for PublicIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Number(text) | Self::SipUri(text)) = self;
        f.write_str(text)
    }
}
