//! The operator's settings for registrations, network-initiated dialogues and 3GPP PS data off.

use std::time::Duration;

use super::binding::{AccessInfo, Binding, is_cellular};
use crate::ussd::Numbering;

/// The settings that decide which registrations are kept, and which contacts may get a push.
#[derive(Clone, Debug)]
pub struct Policy {
    /// If true, a push goes only to a contact that registered with `+g.3gpp.nw-init-ussi`. If false, a push
    /// is tried for any identity, even an identity that is not registered.
    pub require_feature_tag: bool,
    /// The S-CSCF to use for a subscriber whose registration names none.
    pub scscf: Option<String>,
    /// The URI that ussid's own requests come from.
    pub identity: String,
    /// The domain of the home network.
    pub domain: String,
    pub data_off: DataOff,
    /// Whether ussid subscribes to the reg event package (RFC 3680) for each registered identity.
    pub reg_event: bool,
    /// The most bindings that are kept. It limits the number of reg event subscriptions too.
    pub max_contacts: usize,
    /// The longest time for which a binding stays valid after the core last reported it.
    pub max_lifetime: Option<Duration>,
    /// Whether a contact that registers replaces the subscriber's other contacts.
    pub newest_contact_only: bool,
    pub numbering: Numbering,
}

/// The settings that decide whether 3GPP PS data off blocks a push (TS 24.390 C.2.2.1).
#[derive(Clone, Debug, Default)]
pub struct DataOff {
    /// Whether USSD is exempt from PS data off in the home network.
    pub exempt_home: bool,
    /// Whether USSD is exempt while the subscriber is roaming. If it is `None`, `exempt_home` applies there
    /// too.
    pub exempt_roaming: Option<bool>,
    /// The values of P-Visited-Network-ID that mean that the subscriber is not roaming.
    pub home_networks: Vec<String>,
    /// Whether to believe an access type that is not marked `network-provided`.
    pub trust_handset_access: bool,
}

impl DataOff {
    /// Whether the visited network is known, and is not one of the home networks.
    pub fn is_roaming(&self, place: &AccessInfo) -> bool {
        let visited = &place.visited_network;
        !visited.is_empty() && !self.home_networks.iter().any(|home| home.eq_ignore_ascii_case(visited))
    }

    /// Whether PS data off forbids sending a network-initiated request to this contact.
    pub fn blocks(&self, binding: &Binding) -> bool {
        let place = &binding.place;
        let is_exempt = self.exempt_roaming.filter(|_| self.is_roaming(place)).unwrap_or(self.exempt_home);
        let is_access_trusted = place.network_provided || self.trust_handset_access;
        binding.is_data_off() && !is_exempt && is_access_trusted && is_cellular(&place.access)
    }
}
