//! Whether a network-initiated dialogue may go to a subscriber, and by which address.

use std::time::Duration;

use super::{Binding, Place, Registry};
use crate::access::Unreachable;
use crate::sip::Uri;
use crate::ussd::{Numbering, Subscriber};
use crate::ussi::identity;

#[derive(Clone, Debug)]
pub struct Policy {
    /// Without it, any identity is tried, registered or not.
    pub require_feature_tag: bool,
    /// For a subscriber whose registration names no S-CSCF.
    pub scscf: Option<String>,
    /// Who our own requests are from.
    pub identity: String,
    pub domain: String,
    pub data_off: DataOff,
    pub reg_event: bool,
    pub max_contacts: usize,
    /// The longest that a contact is believed after the core last spoke of it.
    pub max_lifetime: Option<Duration>,
    /// Whether a contact that registers replaces the subscriber's others.
    pub newest_contact_only: bool,
    pub numbering: Numbering,
}

/// TS 24.390 C.2.2.1.
#[derive(Clone, Debug, Default)]
pub struct DataOff {
    pub exempt_home: bool,
    /// Left out, the home value serves for both.
    pub exempt_roaming: Option<bool>,
    pub home_networks: Vec<String>,
    pub trust_handset_access: bool,
}

/// The four access classes of C.2.2.1, and the access types within them.
pub fn is_cellular(access: &str) -> bool {
    let access = access.to_ascii_uppercase();
    let is_within = |class: &&str| {
        access.strip_prefix(class).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    };
    ["3GPP-GERAN", "3GPP-UTRAN", "3GPP-E-UTRAN", "3GPP-NR"].iter().any(is_within)
}

impl DataOff {
    pub fn is_roaming(&self, place: &Place) -> bool {
        let visited = &place.visited_network;
        !visited.is_empty() && !self.home_networks.iter().any(|home| home.eq_ignore_ascii_case(visited))
    }

    pub fn blocks(&self, binding: &Binding) -> bool {
        let place = &binding.place;
        let is_exempt = self.exempt_roaming.filter(|_| self.is_roaming(place)).unwrap_or(self.exempt_home);
        let is_believed = place.network_provided || self.trust_handset_access;
        binding.is_data_off() && !is_exempt && is_believed && is_cellular(&place.access)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub uri: String,
    pub scscf: String,
}

impl Policy {
    pub fn reach(
        &self,
        registry: &Registry,
        now: i64,
        subscriber: &Subscriber,
    ) -> Result<Target, Unreachable> {
        let mut bindings = registry.find(now, subscriber);
        if bindings.is_empty() {
            return self.unregistered(subscriber).ok_or(Unreachable::NotRegistered);
        }
        bindings.retain(|binding| binding.absent_until <= now);
        if bindings.is_empty() {
            return Err(Unreachable::NotRegistered);
        }
        bindings.sort_by_key(|binding| -binding.updated_at);
        let is_capable = |binding: &&&Binding| binding.is_capable() || !self.require_feature_tag;
        let mut allowed =
            bindings.iter().filter(is_capable).filter(|binding| !self.data_off.blocks(binding)).peekable();
        let has_allowed = allowed.peek().is_some();
        let target = allowed.find_map(|binding| {
            let scscf = Some(&*binding.scscf).filter(|scscf| !scscf.is_empty()).or(self.scscf.as_deref())?;
            Some(Target {
                uri: self.address(registry, now, binding, &subscriber.uri)?,
                scscf: scscf.to_owned(),
            })
        });
        // A handset whose data is off drops the feature tag too (D.2.1.1.2), so that reason comes first.
        let blocked = || {
            bindings
                .iter()
                .flat_map(|binding| binding.names())
                .any(|name| self.blocks_any(registry, now, name))
        };
        target.ok_or_else(|| match has_allowed {
            _ if blocked() => Unreachable::DataOff,
            true => Unreachable::NotRegistered,
            false => Unreachable::NotCapable,
        })
    }

    fn blocks_any(&self, registry: &Registry, now: i64, name: &str) -> bool {
        registry.named(now, name).any(|binding| self.data_off.blocks(binding))
    }

    /// A URI that reaches `binding` and no blocked contact. The core forks to every contact of an
    /// identity and may ignore Accept-Contact, so it takes an identity of its own, or a GRUU.
    fn address(&self, registry: &Registry, now: i64, binding: &Binding, asked_for: &str) -> Option<String> {
        let blocked: Vec<&Binding> = binding
            .names()
            .flat_map(|name| registry.named(now, name))
            .filter(|other| self.data_off.blocks(other))
            .collect();
        // The identity in To may be barred, so it is used only where nothing else is known.
        let listed = binding.sip_names().find(|name| *name == asked_for && *name != &*binding.identity);
        let identity = listed.or(binding.sip_names().next());
        // A device that shares only the number is in a registration set of its own.
        if !blocked.iter().any(|other| binding.sip_names().any(|name| other.has_name(name))) {
            let by_number = || Some(self.number_uri(binding.msisdn()?)).filter(|_| blocked.is_empty());
            return identity.map(str::to_owned).or_else(by_number);
        }
        // A GRUU names a device, and one device can be on both accesses.
        let instance = binding.feature("+sip.instance");
        let is_apart = |other: &&Binding| {
            other.gruu != binding.gruu && (instance.is_none() || other.feature("+sip.instance") != instance)
        };
        (!binding.gruu.is_empty() && blocked.iter().all(is_apart)).then(|| binding.gruu.to_string())
    }

    fn number_uri(&self, msisdn: crate::ussd::Msisdn) -> String {
        format!("sip:{msisdn}@{};user=phone", self.domain)
    }

    fn unregistered(&self, subscriber: &Subscriber) -> Option<Target> {
        let named = Some(subscriber.uri.clone()).filter(|uri| uri.starts_with("sip:"));
        let uri = named
            .or_else(|| Some(self.number_uri(subscriber.msisdn?)))
            .filter(|_| !self.require_feature_tag)?;
        Some(Target { uri, scscf: self.scscf.clone()? })
    }

    /// Whether a request in an open dialogue would now go towards a blocked contact. `called` is the
    /// INVITE's Request-URI and `contact` the handset's Contact. Where that matches no binding, any
    /// blocked contact that the INVITE reached may be the one.
    pub fn blocks_dialogue(&self, registry: &Registry, now: i64, called: &str, contact: &str) -> bool {
        let called =
            Uri::parse(called).and_then(|uri| identity::of_uri(&uri, &self.numbering)).unwrap_or_default();
        let bindings = registry.find(now, &called);
        let socket = |uri| Uri::parse(uri).map(|uri| (uri.host, uri.port));
        let is_exact = |binding: &&Binding| *binding.contact == *contact || *binding.gruu == *contact;
        let is_near = |binding: &&Binding| {
            socket(contact)
                .is_some_and(|at| Uri::parse(&binding.contact).is_some_and(|own| (own.host, own.port) == at))
        };
        let matching = |test: &dyn Fn(&&Binding) -> bool| {
            Some(bindings.iter().copied().filter(test).collect::<Vec<_>>()).filter(|found| !found.is_empty())
        };
        let candidates = matching(&is_exact).or_else(|| matching(&is_near)).unwrap_or(bindings.clone());
        candidates.iter().any(|binding| self.data_off.blocks(binding))
    }
}
