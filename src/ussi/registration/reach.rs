//! Decides whether a push may go to a subscriber, and chooses its Request-URI and its S-CSCF.
//!
//! A contact is blocked if PS data off forbids sending to it (TS 24.390 C.2.2.1). The core forks a request to
//! every contact of an identity, so the Request-URI must be chosen to reach no blocked contact.

use super::{Binding, Policy, Registry};
use crate::access::Unreachable;
use crate::sip::Uri;
use crate::ussd::{Msisdn, Subscriber};
use crate::ussi::identity;

/// Where the INVITE of a push is sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// The Request-URI.
    pub uri: String,
    /// The URI of the S-CSCF through which the INVITE is routed.
    pub scscf: String,
}

impl Policy {
    /// Chooses the target of a push to `subscriber`, or says why the subscriber cannot be reached. The most
    /// recently updated contact is tried first.
    pub fn reach(
        &self,
        registry: &Registry,
        now: i64,
        subscriber: &Subscriber,
    ) -> Result<Target, Unreachable> {
        let mut bindings = registry.find(now, subscriber);
        if bindings.is_empty() {
            return self.unregistered_target(subscriber).ok_or(Unreachable::NotRegistered);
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
                uri: self.request_uri(registry, now, binding, &subscriber.uri)?,
                scscf: scscf.to_owned(),
            })
        });
        // A handset with data off also drops the feature tag (TS 24.390 D.2.1.1.2), so `DataOff` takes
        // precedence over `NotCapable`.
        let is_data_off = || {
            bindings
                .iter()
                .flat_map(|binding| binding.names())
                .any(|name| self.blocks_any(registry, now, name))
        };
        target.ok_or_else(|| {
            if is_data_off() {
                Unreachable::DataOff
            } else if has_allowed {
                Unreachable::NotRegistered
            } else {
                Unreachable::NotCapable
            }
        })
    }

    /// Whether any contact that is registered under `name` is blocked.
    fn blocks_any(&self, registry: &Registry, now: i64, name: &str) -> bool {
        registry.live(now, name).any(|binding| self.data_off.blocks(binding))
    }

    /// Returns a URI that reaches `binding` and reaches no blocked contact, if there is such a URI.
    ///
    /// The core forks to every contact of an identity, and may ignore Accept-Contact. The URI must therefore
    /// be either an identity that no blocked contact shares, or a GRUU.
    fn request_uri(
        &self,
        registry: &Registry,
        now: i64,
        binding: &Binding,
        requested_uri: &str,
    ) -> Option<String> {
        let blocked: Vec<&Binding> = binding
            .names()
            .flat_map(|name| registry.live(now, name))
            .filter(|other| self.data_off.blocks(other))
            .collect();
        // The identity in the REGISTER's To may be barred, so it is used only if it is the first `sip:` name.
        let listed = binding.sip_names().find(|name| *name == requested_uri && *name != &*binding.identity);
        let identity = listed.or(binding.sip_names().next());
        // A blocked device that shares only the number is in another implicit registration set, so a request
        // to a `sip:` identity does not reach it.
        if !blocked.iter().any(|other| binding.sip_names().any(|name| other.has_name(name))) {
            let by_number = || Some(self.number_uri(binding.msisdn()?)).filter(|_| blocked.is_empty());
            return identity.map(str::to_owned).or_else(by_number);
        }
        // Only a GRUU can avoid the blocked contacts now. A GRUU names a whole device, which may be
        // registered over both WLAN and a cellular access, so every blocked contact must belong to another
        // device.
        let instance = binding.feature("+sip.instance");
        let is_other_device = |other: &&Binding| {
            other.gruu != binding.gruu && (instance.is_none() || other.feature("+sip.instance") != instance)
        };
        (!binding.gruu.is_empty() && blocked.iter().all(is_other_device)).then(|| binding.gruu.to_string())
    }

    /// Returns the SIP URI for a number in the home domain.
    fn number_uri(&self, msisdn: Msisdn) -> String {
        format!("sip:{msisdn}@{};user=phone", self.domain)
    }

    /// Returns the target for a subscriber who has no binding. There is a target only if the feature tag is
    /// not required and a default S-CSCF is configured.
    fn unregistered_target(&self, subscriber: &Subscriber) -> Option<Target> {
        let named = Some(subscriber.uri.clone()).filter(|uri| uri.starts_with("sip:"));
        let uri = named
            .or_else(|| Some(self.number_uri(subscriber.msisdn?)))
            .filter(|_| !self.require_feature_tag)?;
        Some(Target { uri, scscf: self.scscf.clone()? })
    }

    /// Whether the next request in an open network-initiated dialogue would go to a blocked contact.
    ///
    /// `called` is the INVITE's Request-URI, and `contact` is the handset's Contact. The Contact is matched
    /// to a binding by its whole URI, or else by its host and port. If no binding matches, any contact of
    /// `called` may have answered, so the dialogue is blocked if any of them is.
    pub fn blocks_dialogue(&self, registry: &Registry, now: i64, called: &str, contact: &str) -> bool {
        let called =
            Uri::parse(called).and_then(|uri| identity::of_uri(&uri, &self.numbering)).unwrap_or_default();
        let bindings = registry.find(now, &called);
        let host_and_port = |uri| Uri::parse(uri).map(|uri| (uri.host, uri.port));
        let is_exact = |binding: &&Binding| *binding.contact == *contact || *binding.gruu == *contact;
        let has_same_host_and_port = |binding: &&Binding| {
            host_and_port(contact)
                .is_some_and(|at| Uri::parse(&binding.contact).is_some_and(|own| (own.host, own.port) == at))
        };
        let matching = |test: &dyn Fn(&&Binding) -> bool| {
            Some(bindings.iter().copied().filter(test).collect::<Vec<_>>()).filter(|found| !found.is_empty())
        };
        let candidates =
            matching(&is_exact).or_else(|| matching(&has_same_host_and_port)).unwrap_or(bindings.clone());
        candidates.iter().any(|binding| self.data_off.blocks(binding))
    }
}
