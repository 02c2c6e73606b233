//! A binding, which is one contact that is registered for a subscriber (RFC 3261 clause 10), and the names by
//! which it is looked up.
//!
//! A name is one of the subscriber's identities as a canonical string: a `sip:` URI, a `tel:` URI, or `imsi:`
//! followed by the digits of the IMSI.

use serde::{Deserialize, Serialize};

use crate::sip::syntax::Params;
use crate::ussd::{Imsi, Msisdn, Subscriber};

/// The media feature tag with which a handset declares that it supports network-initiated USSD (TS 24.390
/// B.2).
pub const NETWORK_INITIATED_TAG: &str = "+g.3gpp.nw-init-ussi";

/// One registered contact of a public user identity. The spool stores it under these field names, so they
/// must not change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Binding {
    /// The public user identity that was registered. This and `contact` together identify the binding.
    pub identity: Box<str>,
    /// The handset's contact URI. It is empty if the core did not pass the URI on.
    pub contact: Box<str>,
    /// All the names of the subscriber, separated by spaces. The default public user identity comes first.
    pub names: Box<str>,
    /// The parameters of the Contact header field: the feature tags, `+sip.instance` and `reg-id`.
    pub features: Box<str>,
    /// The contact's public GRUU (RFC 5627). It is empty if the contact has none.
    pub gruu: Box<str>,
    /// The access network and the visited network from which the contact registered.
    #[serde(flatten)]
    pub place: AccessInfo,
    /// The URI of the S-CSCF that reported the registration. It is empty if it is not known.
    pub scscf: Box<str>,
    /// When the binding expires, in microseconds since 1970. A deregistered binding is kept for a while, so
    /// that an older copy from the store cannot bring it back. This time is then equal to `updated_at` in the
    /// store, and 0 in the registry, so that no clock can make the binding live again.
    pub expires_at: i64,
    /// When the binding last changed, in microseconds since 1970. Of two copies of a binding, the later wins.
    pub updated_at: i64,
    /// The time until which the contact gets no push, because the core has failed to reach it. It is not
    /// stored.
    #[serde(skip)]
    pub absent_until: i64,
}

/// The networks through which a handset sent a request. A string is empty if the core did not give its value.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccessInfo {
    /// The access class or access type in P-Access-Network-Info.
    pub access: Box<str>,
    /// True if `access` is marked `network-provided`, which means that the network stated it and not the
    /// handset.
    pub network_provided: bool,
    /// The value of P-Visited-Network-ID.
    pub visited_network: Box<str>,
}

/// Whether `access` is one of the four 3GPP access classes to which PS data off applies (TS 24.390 C.2.2.1),
/// or an access type within such a class.
pub fn is_cellular(access: &str) -> bool {
    let access = access.to_ascii_uppercase();
    let is_in_class = |class: &&str| {
        access.strip_prefix(class).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    };
    ["3GPP-GERAN", "3GPP-UTRAN", "3GPP-E-UTRAN", "3GPP-NR"].iter().any(is_in_class)
}

/// Returns the name for a number, such as `tel:+15550100001`.
pub fn number_name(msisdn: Msisdn) -> String {
    format!("tel:{msisdn}")
}

/// Returns the number in a name, if the name is an international `tel:` URI.
pub fn number_in(name: &str) -> Option<Msisdn> {
    Msisdn::from_digits(name.strip_prefix("tel:+")?)
}

/// Returns the name for an IMSI, such as `imsi:262011234567890`.
pub fn imsi_name(imsi: Imsi) -> String {
    ["imsi:", imsi.digits()].concat()
}

/// Returns the names by which to look `subscriber` up, with the most specific first: URI, IMSI, then number.
pub fn names_of(subscriber: &Subscriber) -> impl Iterator<Item = String> {
    let uri = Some(subscriber.uri.clone()).filter(|uri| !uri.is_empty() && !uri.starts_with("tel:+"));
    uri.into_iter().chain(subscriber.imsi.map(imsi_name)).chain(subscriber.msisdn.map(number_name))
}

impl Binding {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.names.split(' ')
    }

    pub fn has_name(&self, name: &str) -> bool {
        self.names().any(|own| own == name)
    }

    /// Returns the `sip:` identities to which a request can be addressed, with the best first.
    ///
    /// An identity that is derived from the IMSI is usually barred (TS 23.003 13.4B). The core then leaves it
    /// out of the associated URIs, so it comes last.
    pub fn sip_names(&self) -> impl Iterator<Item = &str> {
        self.names().filter(|name| name.starts_with("sip:"))
    }

    /// Returns the first number among the names.
    pub fn msisdn(&self) -> Option<Msisdn> {
        self.names().find_map(number_in)
    }

    /// Whether the binding belongs to someone other than `subscriber`, because it has another IMSI or has
    /// only other numbers.
    ///
    /// This applies only to a subscriber without a URI, as a legacy node names them. The core is the
    /// authority on who owns a URI.
    pub fn contradicts(&self, subscriber: &Subscriber) -> bool {
        let is_other_imsi = self.imsi().zip(subscriber.imsi).is_some_and(|(own, named)| own != named);
        let is_other_number = || {
            subscriber
                .msisdn
                .is_some_and(|named| self.msisdn().is_some() && !self.has_name(&number_name(named)))
        };
        subscriber.uri.is_empty() && (is_other_imsi || is_other_number())
    }

    pub fn imsi(&self) -> Option<Imsi> {
        self.names().find_map(|name| Imsi::from_digits(name.strip_prefix("imsi:")?))
    }

    /// Returns the value of the Contact parameter `name`, if the contact has that parameter.
    pub fn feature(&self, name: &str) -> Option<&str> {
        Params(&self.features).get(name)
    }

    /// Whether the handset declared that it supports network-initiated USSD (TS 24.390 B.2).
    pub fn is_capable(&self) -> bool {
        self.feature(NETWORK_INITIATED_TAG).is_some_and(|value| !value.eq_ignore_ascii_case("false"))
    }

    /// Whether the handset declared that 3GPP PS data off is active.
    pub fn is_data_off(&self) -> bool {
        Params(&self.features).has_value("+g.3gpp.ps-data-off", "active")
    }
}
