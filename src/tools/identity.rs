//! The public identity of a handset that we play.

use std::fmt;
use std::str::FromStr;

use crate::sip::Uri;
use crate::ussd::{Msisdn, typed_digits};

/// A subscriber as the HSS has them, which need not be by an international number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PublicIdentity {
    /// A number, with its `+` if it has one. It stands for a `sip:` and a `tel:` URI.
    Number(String),
    SipUri(String),
}

impl PublicIdentity {
    /// The URI that the handset registers, and calls from.
    pub fn sip_uri(&self, domain: &str) -> String {
        match self {
            Self::Number(number) => ["sip:", number, "@", domain].concat(),
            Self::SipUri(uri) => uri.clone(),
        }
    }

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
