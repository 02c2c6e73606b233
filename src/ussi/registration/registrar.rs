//! Keeps the registry in step with the core, and answers a REGISTER once it is stored.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::reg_event::{Context, Watches, watched_identity};
use super::update::Update;
use super::{Binding, Policy, Registry, Target, Unreachable, Whereabouts, third_party};
use crate::clock::Clock;
use crate::sip::{Agent, Draft, Header, Message, Request, SubscriptionId};
use crate::table::earliest;
use crate::ussd::Subscriber;

/// Silence can deregister the user from voice too, so a stalled disk holds a 200 up no longer than this.
const MAX_WAIT: Duration = Duration::from_secs(4);
const MAX_WAITING: usize = crate::bound::scaled(16_384, 500);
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
}

fn owner(binding: &Binding) -> Subscriber {
    Subscriber { uri: watched_identity(binding).to_owned(), msisdn: binding.msisdn(), imsi: None }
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
        }
    }

    /// Takes in what the store had. Returns the subscribers whose data is now off.
    pub fn restore(&mut self, now: Instant, bindings: Vec<Binding>) -> Vec<Subscriber> {
        let (micros, mut blocked) = (self.clock.micros_at(now), Vec::new());
        for mut binding in bindings {
            for time in [&mut binding.expires_at, &mut binding.updated_at] {
                *time = (*time).clamp(0, LATEST);
            }
            let owner = self.policy.data_off.blocks(&binding).then(|| owner(&binding));
            let Some(key) = self.registry.put(micros, binding) else { continue };
            blocked.extend(owner);
            if self.policy.reg_event {
                self.watches.add_stored(now, key, &self.registry);
            }
        }
        blocked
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
        Whereabouts { is_roaming: self.policy.data_off.is_roaming(&place), place }
    }

    pub fn contacts(&self, now: Instant, subscriber: &Subscriber) -> Vec<&Binding> {
        self.registry.find(self.clock.micros_at(now), subscriber)
    }

    pub fn reach(&self, now: Instant, subscriber: &Subscriber) -> Result<Target, Unreachable> {
        self.policy.reach(&self.registry, self.clock.micros_at(now), subscriber)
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
        let update = match third_party::read(&register) {
            Ok(update) => update,
            Err(refusal) => {
                agent.refuse(now, &register, refusal);
                return Vec::new();
            }
        };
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
        let Some(update) = self.watches.notified(agent, now, id, notify) else { return Vec::new() };
        self.apply(now, &update)
    }

    pub(in crate::ussi) fn unsubscribed(&mut self, now: Instant, id: SubscriptionId) {
        self.watches.ended(now, id, self.policy.max_contacts);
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
        let changed = self.registry.apply(self.clock.micros_at(now), update);
        let blocked = changed.iter().filter(|binding| self.policy.data_off.blocks(binding));
        let blocked = blocked.map(owner).collect();
        self.revision += changed.len() as u64;
        self.unstored.extend(changed);
        blocked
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
        let Some(user) = third_party::user(register) else { return };
        let latest = self
            .registry
            .entries(&user.uri)
            .map(|(_, binding)| binding)
            .max_by_key(|binding| binding.updated_at);
        if let Some(identity) = latest.map(|binding| watched_identity(binding).to_owned()) {
            self.with_watches(now, agent, |watches, context| watches.reconcile(context, &identity));
        }
    }

    fn with_watches<T>(
        &mut self,
        now: Instant,
        agent: &mut Agent<T>,
        act: impl FnOnce(&mut Watches, &mut Context<'_, T>),
    ) {
        let micros = self.clock.micros_at(now);
        act(
            &mut self.watches,
            &mut Context { agent, policy: &self.policy, registry: &self.registry, now, micros },
        );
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
