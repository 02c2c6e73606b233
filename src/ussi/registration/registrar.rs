//! Keeps the registry in step with the core, and answers a REGISTER once it is stored.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::binding::number_name;
use super::reg_event::{Context, Watches, watched_identity};
use super::update::Update;
use super::{Binding, Policy, Registry, Target, revision, third_party};
use crate::access::Unreachable;
use crate::sip::{Agent, Draft, Header, Message, Refusal, Request, SubscriptionEnd, SubscriptionId, Uri};
use crate::ussd::{Subscriber, Whereabouts};
use crate::ussi::identity;
use crate::util::clock::Clock;
use crate::util::table::earliest;

/// Silence can deregister the user from voice too, so a stalled disk holds a 200 up no longer than this.
const MAX_WAIT: Duration = Duration::from_secs(4);
const MAX_WAITING: usize = crate::util::bound::scaled(16_384, 500);
/// How long a subscriber gets no push after the core has called them temporarily unavailable.
const ABSENCE: Duration = Duration::from_secs(300);
/// A stored time can be anything, and sums are done with it.
const LATEST: i64 = i64::MAX / 2;

pub struct Registrar {
    pub policy: Policy,
    pub registry: Registry,
    pub clock: Clock,
    /// Drained by the driver after each input, which is its bound.
    unstored: VecDeque<Binding>,
    /// How many changes there have been.
    revision: u64,
    /// Each REGISTER with the revision that it waits for, and its deadline.
    waiting: VecDeque<(u64, Instant, Request)>,
    watches: Watches,
    has_warned_of_numbering: bool,
}

fn owner(binding: &Binding) -> Subscriber {
    Subscriber {
        uri: watched_identity(binding).to_owned(),
        msisdn: binding.msisdn(),
        ..Subscriber::default()
    }
}

impl Registrar {
    pub fn new(policy: Policy, clock: Clock) -> Self {
        Self {
            registry: Registry::new(policy.max_contacts),
            policy,
            clock,
            unstored: VecDeque::new(),
            revision: 0,
            waiting: VecDeque::new(),
            watches: Watches::default(),
            has_warned_of_numbering: false,
        }
    }

    /// Takes in what the store had. Returns the subscribers whose data is now off.
    pub fn restore(&mut self, now: Instant, bindings: Vec<Binding>) -> Vec<Subscriber> {
        let (micros, mut blocked) = (self.clock.micros_at(now), Vec::new());
        for mut binding in bindings {
            for time in [&mut binding.expires_at, &mut binding.updated_at] {
                *time = (*time).clamp(0, LATEST);
            }
            self.cap_lifetime(binding.updated_at, &mut binding);
            let owner = self.policy.data_off.blocks(&binding).then(|| owner(&binding));
            let Some(key) = self.registry.put(micros, binding) else { continue };
            blocked.extend(owner);
            if self.policy.reg_event {
                self.watches.add_stored(now, key, &self.registry);
            }
        }
        blocked
    }

    fn cap_lifetime(&self, heard_at: i64, binding: &mut Binding) {
        if let Some(longest) = self.policy.max_lifetime {
            binding.expires_at = binding.expires_at.min(heard_at + longest.as_micros() as i64);
        }
    }

    /// Warns, the first time only, that a number without `+` is in use with no plan to read it by.
    pub fn note_inferred_number(&mut self) {
        if self.policy.numbering.0.is_none() && !std::mem::replace(&mut self.has_warned_of_numbering, true) {
            tracing::warn!(
                "a number with no + was taken as international. If such numbers can be national, a \
                 dialogue may reach the wrong account: add [numbering] with your country_code"
            );
        }
    }

    pub fn complete(&self, now: Instant, subscriber: &Subscriber) -> Subscriber {
        self.registry.complete(self.clock.micros_at(now), subscriber)
    }

    pub fn key(&self, now: Instant, subscriber: &Subscriber) -> String {
        self.registry.key(self.clock.micros_at(now), subscriber)
    }

    /// By the INVITE, and where that is silent by the latest registration.
    pub fn whereabouts(&self, now: Instant, invite: &Message, subscriber: &Subscriber) -> Whereabouts {
        let mut place = third_party::place(&[invite]);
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

    /// The MCC and MNC of the subscriber's IMSI. Any home domain that fits it shows the MNC's length.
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

    /// Less those that the core has just failed to reach.
    pub fn contacts(&self, now: Instant, subscriber: &Subscriber) -> Vec<&Binding> {
        let micros = self.clock.micros_at(now);
        let mut bindings = self.registry.find(micros, subscriber);
        bindings.retain(|binding| binding.absent_until <= micros);
        bindings
    }

    pub fn reach(&self, now: Instant, subscriber: &Subscriber) -> Result<Target, Unreachable> {
        self.policy.reach(&self.registry, self.clock.micros_at(now), subscriber)
    }

    /// Learns from the status that refused a push to `called`, which was sent at `sent_at`. A contact
    /// that has registered since then is not affected.
    pub fn push_refused(&mut self, now: Instant, sent_at: Instant, called: &str, status: u16) {
        let Some(uri) = Uri::parse(called) else { return };
        let Some(user) = identity::of_uri(&uri, &self.policy.numbering) else { return };
        let micros = self.clock.micros_at(now);
        let sent_at = micros - now.duration_since(sent_at).as_micros() as i64;
        let was_called = |binding: &Binding| {
            binding.updated_at <= sent_at && (!uri.params.has("gr") || *binding.gruu == *called)
        };
        match status {
            // The core does not know the user, so a deregistration has been missed.
            404 | 410 | 604 => {
                let stale = self.registry.named(micros, &user.uri).filter(|binding| was_called(binding));
                let ended = stale.map(|binding| Binding { expires_at: micros, ..binding.clone() }).collect();
                self.commit(micros, ended);
            }
            // A core says this both of a user who has left and of one who is out of coverage. The second
            // comes back with no REGISTER, so the contact is only set aside.
            480 => self.registry.set_absent(&user.uri, micros + ABSENCE.as_micros() as i64, was_called),
            _ => {}
        }
    }

    /// Who has dialled: whom the core asserts, with what their registration adds.
    pub fn caller(&mut self, now: Instant, invite: &Message) -> Result<Subscriber, Refusal> {
        let asserted = identity::asserted(invite, &self.policy.numbering)?;
        if self.registry.len() == 0 {
            return Ok(asserted);
        }
        let micros = self.clock.micros_at(now);
        let mut caller = self.registry.complete(micros, &asserted);
        // The served user is registered with another number, so P-Asserted-Identity is someone else's.
        if invite.header(Header::PServedUser).is_some()
            && self.registry.disowns_number(micros, &caller)
            && let Some(served) = identity::served_apart(invite, &self.policy.numbering)
        {
            caller = self.registry.complete(micros, &served);
        }
        // Whoever dials is no longer absent.
        self.registry.set_absent(&caller.uri, 0, |_| true);
        Ok(caller)
    }

    pub fn blocks_dialogue(&self, now: Instant, called: &str, contact: &str) -> bool {
        self.policy.blocks_dialogue(&self.registry, self.clock.micros_at(now), called, contact)
    }

    /// Returns the subscribers whose data is now off.
    pub(in crate::ussi) fn register<T>(
        &mut self,
        now: Instant,
        agent: &mut Agent<T>,
        register: Request,
    ) -> Vec<Subscriber> {
        let mut update = match third_party::read(&register, &self.policy.numbering) {
            Ok(update) => update,
            Err(refusal) => {
                agent.refuse(now, &register, refusal);
                return Vec::new();
            }
        };
        if self.policy.newest_contact_only {
            update.keep_newest_contact();
        }
        let before = self.revision;
        let blocked = self.apply(now, &update);
        if self.revision == before || self.waiting.len() == MAX_WAITING {
            self.answer(now, agent, &register);
        } else {
            self.waiting.push_back((self.revision, now + MAX_WAIT, register));
        }
        blocked
    }

    pub(in crate::ussi) fn notified<T>(
        &mut self,
        now: Instant,
        agent: &mut Agent<T>,
        id: SubscriptionId,
        notify: &Message,
    ) -> Vec<Subscriber> {
        let update = self.with_watches(now, agent, |watches, context| watches.notified(context, id, notify));
        update.map(|update| self.apply(now, &update)).unwrap_or_default()
    }

    pub(in crate::ussi) fn unsubscribed(&mut self, now: Instant, id: SubscriptionId, end: &SubscriptionEnd) {
        self.watches.ended(now, id, end, self.policy.max_contacts);
    }

    /// Gives the subscription up if its registration has expired, and else refreshes it.
    pub(in crate::ussi) fn subscription_due<T>(
        &mut self,
        now: Instant,
        agent: &mut Agent<T>,
        id: SubscriptionId,
    ) {
        let Some(identity) = self.watches.identity(id) else { return agent.unsubscribe(now, id) };
        self.with_watches(now, agent, |watches, context| watches.reconcile(context, &identity));
        if self.watches.identity(id).is_some() {
            agent.refresh_subscription(now, id);
        }
    }

    fn apply(&mut self, now: Instant, update: &Update) -> Vec<Subscriber> {
        let micros = self.clock.micros_at(now);
        let mut changed = revision::changes(&self.registry, micros, update);
        for binding in &mut changed {
            self.cap_lifetime(micros, binding);
        }
        if changed.iter().filter_map(Binding::msisdn).any(|msisdn| update.infers(&number_name(msisdn))) {
            self.note_inferred_number();
        }
        let blocked = changed.iter().filter(|binding| self.policy.data_off.blocks(binding));
        let blocked = blocked.map(owner).collect();
        self.commit(micros, changed);
        blocked
    }

    /// Puts changed bindings in the registry, and queues them for the store.
    fn commit(&mut self, micros: i64, changed: Vec<Binding>) {
        self.revision += changed.len() as u64;
        self.unstored.extend(self.registry.revise(micros, changed));
    }

    fn answer<T>(&mut self, now: Instant, agent: &mut Agent<T>, register: &Request) {
        let seconds = third_party::seconds(register);
        let mut draft = Draft::default().with(Header::Expires, seconds);
        if let Some(contact) =
            register.addresses(Header::Contact).find(|contact| seconds > 0 && contact.uri().is_some())
        {
            draft = draft.with(Header::Contact, format_args!("<{}>;expires={seconds}", contact.text));
        }
        agent.respond(now, register, 200, draft);
        if !self.policy.reg_event {
            return;
        }
        // The subscription follows the 200 (TS 24.229 5.7.1.1).
        let Some(user) = third_party::user(register, &self.policy.numbering) else { return };
        let latest = self
            .registry
            .entries(&user.uri)
            .map(|(_, binding)| binding)
            .max_by_key(|binding| binding.updated_at);
        if let Some(identity) = latest.map(|binding| watched_identity(binding).to_owned()) {
            self.with_watches(now, agent, |watches, context| watches.reconcile(context, &identity));
        }
    }

    fn with_watches<T, R>(
        &mut self,
        now: Instant,
        agent: &mut Agent<T>,
        act: impl FnOnce(&mut Watches, &mut Context<'_, T>) -> R,
    ) -> R {
        let micros = self.clock.micros_at(now);
        act(
            &mut self.watches,
            &mut Context { agent, policy: &self.policy, registry: &self.registry, now, micros },
        )
    }

    /// The changes to store. Once they are, [`Self::handle_stored`] is due with [`Self::revision`].
    pub fn poll_change(&mut self) -> Option<Binding> {
        self.unstored.pop_front()
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn handle_stored<T>(&mut self, now: Instant, agent: &mut Agent<T>, revision: u64) {
        while let Some((.., register)) =
            self.waiting.pop_front_if(|(awaited, deadline, _)| *awaited <= revision || *deadline <= now)
        {
            self.answer(now, agent, &register);
        }
    }

    pub fn handle_timeout<T>(&mut self, now: Instant, agent: &mut Agent<T>) {
        self.handle_stored(now, agent, 0);
        self.registry.sweep(self.clock.micros_at(now));
        self.with_watches(now, agent, Watches::handle_timeout);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.waiting.front().map(|(_, deadline, _)| *deadline), self.watches.next_deadline()])
    }
}
