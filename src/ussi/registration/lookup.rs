//! The questions that the rest of the server asks the [`Registrar`]: who has dialled, where they are, and how
//! a push can reach them.

use std::time::Instant;

use super::{Binding, Registrar, Target, third_party};
use crate::access::Unreachable;
use crate::sip::{Header, Message, Refusal, Uri};
use crate::ussd::{Subscriber, Whereabouts};
use crate::ussi::identity;

impl Registrar {
    /// Returns the subscriber who sent an INVITE: the identity that the core asserts, completed from their
    /// registration. It also clears any mark of absence on their contacts.
    pub fn caller(&mut self, now: Instant, invite: &Message) -> Result<Subscriber, Refusal> {
        let asserted = identity::asserted(invite, &self.policy.numbering)?;
        if self.registry.len() == 0 {
            return Ok(asserted);
        }
        let micros = self.clock.micros_at(now);
        let mut caller = self.registry.complete(micros, &asserted);
        // If the served user is registered only with other numbers, the number in P-Asserted-Identity is
        // someone else's, so P-Served-User alone is used.
        if invite.header(Header::PServedUser).is_some()
            && self.registry.is_registered_with_other_numbers(micros, &caller)
            && let Some(served) = identity::served_user_if_not_asserted(invite, &self.policy.numbering)
        {
            caller = self.registry.complete(micros, &served);
        }
        // A subscriber who dials is evidently reachable again.
        self.registry.set_absent(&caller.uri, 0, |_| true);
        Ok(caller)
    }

    /// Whether PS data off now forbids requests in an open network-initiated dialogue. `called` is the
    /// INVITE's Request-URI, and `contact` is the handset's Contact.
    pub fn blocks_dialogue(&self, now: Instant, called: &str, contact: &str) -> bool {
        self.policy.blocks_dialogue(&self.registry, self.clock.micros_at(now), called, contact)
    }

    /// Returns `subscriber` with the default identity, the number and the IMSI that their registration gives.
    pub fn complete(&self, now: Instant, subscriber: &Subscriber) -> Subscriber {
        self.registry.complete(self.clock.micros_at(now), subscriber)
    }

    /// Returns the key under which a subscriber's dialogue is indexed, whichever of their numbers names them.
    pub fn subscriber_key(&self, now: Instant, subscriber: &Subscriber) -> String {
        self.registry.subscriber_key(self.clock.micros_at(now), subscriber)
    }

    /// Returns where the subscriber who sent `invite` is. Whatever the INVITE does not say is taken from
    /// their latest registration.
    pub fn whereabouts(&self, now: Instant, invite: &Message, subscriber: &Subscriber) -> Whereabouts {
        let mut place = third_party::access_info(&[invite]);
        if let Some(binding) =
            self.contacts(now, subscriber).into_iter().max_by_key(|binding| binding.updated_at)
        {
            for (own, registered) in [
                (&mut place.access, &binding.place.access),
                (&mut place.visited_network, &binding.place.visited_network),
            ] {
                if own.is_empty() {
                    own.clone_from(registered);
                }
            }
        }
        let home_network = self.home_network(now, invite, subscriber);
        Whereabouts {
            is_roaming: self.policy.data_off.is_roaming(&place),
            access: place.access,
            visited_network: place.visited_network,
            home_network,
        }
    }

    /// Returns the MCC and MNC of the subscriber's IMSI.
    ///
    /// An IMSI does not show how long its MNC is. The length is taken from any home domain that matches the
    /// IMSI, or else is the usual length for the country.
    fn home_network(&self, now: Instant, invite: &Message, subscriber: &Subscriber) -> Option<Box<str>> {
        let imsi = subscriber.imsi?;
        let asserted = [Header::PServedUser, Header::PAssertedIdentity]
            .into_iter()
            .flat_map(|header| invite.addresses(header))
            .filter_map(|address| address.uri());
        let registered = self.contacts(now, subscriber).into_iter().flat_map(Binding::sip_names);
        let hosts = asserted.chain(registered.filter_map(Uri::parse)).map(|uri| uri.host);
        let by_domain = hosts
            .chain([&*self.policy.domain])
            .find_map(|host| identity::network_code(imsi.digits(), &host.to_ascii_lowercase()));
        Some(by_domain.unwrap_or(imsi.usual_network()).into())
    }

    /// Returns the subscriber's live bindings, except for contacts that the core has recently failed to
    /// reach.
    pub fn contacts(&self, now: Instant, subscriber: &Subscriber) -> Vec<&Binding> {
        let micros = self.clock.micros_at(now);
        let mut bindings = self.registry.find(micros, subscriber);
        bindings.retain(|binding| binding.absent_until <= micros);
        bindings
    }

    /// Chooses the target of a push to `subscriber`, or says why the subscriber cannot be reached.
    pub fn reach(&self, now: Instant, subscriber: &Subscriber) -> Result<Target, Unreachable> {
        self.policy.reach(&self.registry, self.clock.micros_at(now), subscriber)
    }
}
