//! Applies the core's REGISTERs and NOTIFYs to the registry, and queues each change for the store.
//!
//! The 200 response to a REGISTER waits until its changes are stored, so that a restart does not lose a
//! registration that ussid has confirmed. The server takes the changes with [`Registrar::poll_change`],
//! writes them, and then reports how far it has got with [`Registrar::handle_stored`].

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::binding::number_name;
use super::reg_event::{Context, Subscriptions, default_identity};
use super::update::Update;
use super::{Binding, Policy, Registry, merge, third_party};
use crate::sip::{Agent, Draft, Header, Message, Request, SubscriptionEnd, SubscriptionId, Uri};
use crate::ussd::Subscriber;
use crate::ussi::identity;
use crate::util::clock::{Clock, MAX_DRIFT, StoreTime};
use crate::util::table::earliest;

/// The longest that a 200 response waits for the store. If a stalled disk left the REGISTER unanswered, the
/// core could deregister the user from voice too.
const STORE_TIMEOUT: Duration = Duration::from_secs(4);
/// The most REGISTERs that may wait for the store. Any further REGISTER is answered at once.
const MAX_PENDING: usize = crate::util::bound::scaled(16_384, 500);
/// How long a contact gets no push after the core has answered 480 Temporarily Unavailable.
const ABSENCE_DURATION: Duration = Duration::from_secs(300);
/// The latest time that is accepted from the store. A stored time can have any value, and adding to it must
/// not overflow.
const MAX_STORED_TIME: i64 = i64::MAX / 2;

/// A REGISTER whose 200 response waits for the store.
struct PendingRegister {
    register: Request,
    /// The revision that the store must reach before the 200 is sent.
    revision: u64,
    /// When the 200 is sent even if the store has not caught up.
    deadline: Instant,
}

/// The receiver of third-party REGISTERs, which owns the registry and the reg event subscriptions.
pub struct Registrar {
    pub policy: Policy,
    pub registry: Registry,
    /// The clock of registration time.
    pub clock: Clock,
    /// How many microseconds `clock` is ahead of the time of day.
    skew: i64,
    /// The changed bindings that the server has not yet taken for the store. The queue needs no limit,
    /// because the server drains it after each input.
    unstored: VecDeque<Binding>,
    /// How many changed bindings have been queued for the store since the server started.
    revision: u64,
    /// The REGISTERs that wait for the store, oldest first.
    pending: VecDeque<PendingRegister>,
    subscriptions: Subscriptions,
    has_warned_of_numbering: bool,
}

/// Returns the subscriber to whom a binding belongs.
fn owner(binding: &Binding) -> Subscriber {
    Subscriber {
        uri: default_identity(binding).to_owned(),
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
            skew: 0,
            unstored: VecDeque::new(),
            revision: 0,
            pending: VecDeque::new(),
            subscriptions: Subscriptions::default(),
            has_warned_of_numbering: false,
        }
    }

    /// Takes a new reading of the store's time.
    ///
    /// Registration time jumps only if it was wrong, as when a server with a wrong clock first reaches its
    /// database. The bindings that this server dated by the wrong time are then dated and stored again.
    pub fn set_time(&mut self, now: Instant, time: StoreTime) {
        let before = std::mem::replace(&mut self.clock, time.registration_clock());
        self.skew = time.skew;
        let micros = self.clock.micros_at(now);
        let jump = micros - before.micros_at(now);
        if jump.abs() > MAX_DRIFT {
            for binding in self.registry.take_recent() {
                let changed_at = (binding.updated_at + jump).min(micros);
                self.commit(changed_at, vec![Binding { expires_at: binding.expires_at + jump, ..binding }]);
            }
        }
    }

    /// Returns the time of day at which a binding expires, in microseconds since 1970.
    pub fn expiry_of(&self, binding: &Binding) -> i64 {
        binding.expires_at - self.skew
    }

    /// Adds bindings that were read from the store, at start-up or after a peer has changed them. Returns the
    /// subscribers who have a contact among them that PS data off blocks.
    pub fn restore(&mut self, now: Instant, bindings: Vec<Binding>) -> Vec<Subscriber> {
        let micros = self.clock.micros_at(now);
        let mut blocked = Vec::new();
        for mut binding in bindings {
            for time in [&mut binding.expires_at, &mut binding.updated_at] {
                *time = (*time).clamp(0, MAX_STORED_TIME);
            }
            self.cap_lifetime(binding.updated_at, &mut binding);
            let owner = self.policy.data_off.blocks(&binding).then(|| owner(&binding));
            let Some(key) = self.registry.put(micros, binding) else { continue };
            blocked.extend(owner);
            if self.policy.reg_event {
                self.subscriptions.queue_restored(now, key, &self.registry);
            }
        }
        blocked
    }

    /// Shortens a binding so that it expires at most [`Policy::max_lifetime`] after `reported_at`.
    fn cap_lifetime(&self, reported_at: i64, binding: &mut Binding) {
        if let Some(longest) = self.policy.max_lifetime {
            binding.expires_at = binding.expires_at.min(reported_at + longest.as_micros() as i64);
        }
    }

    /// Warns that a number without a `+` is in use although no numbering plan is configured. It warns only
    /// once.
    pub fn note_inferred_number(&mut self) {
        if self.policy.numbering.0.is_none() && !std::mem::replace(&mut self.has_warned_of_numbering, true) {
            tracing::warn!(
                "a number with no + was taken as international. If such numbers can be national, a \
                 dialogue may reach the wrong account: add [numbering] with your country_code"
            );
        }
    }

    /// Updates the bindings of `called` after a push to that URI was refused with `status`. A contact that
    /// has registered since the push was sent, at `sent_at`, is not affected.
    pub fn handle_push_refused(&mut self, now: Instant, sent_at: Instant, called: &str, status: u16) {
        let Some(uri) = Uri::parse(called) else { return };
        let Some(user) = identity::of_uri(&uri, &self.policy.numbering) else { return };
        let micros = self.clock.micros_at(now);
        let sent_at = micros - now.duration_since(sent_at).as_micros() as i64;
        let was_called = |binding: &Binding| {
            // A version that is dated in the future does not show when the contact registered.
            let is_newer = (sent_at + 1..=micros + MAX_DRIFT).contains(&binding.updated_at);
            !is_newer && (!uri.params.has("gr") || *binding.gruu == *called)
        };
        match status {
            // The core does not know the user, so ussid has missed a deregistration.
            404 | 410 | 604 => {
                let stale = self.registry.live(micros, &user.uri).filter(|binding| was_called(binding));
                let ended = stale.map(|binding| Binding { expires_at: micros, ..binding.clone() }).collect();
                self.commit(micros, ended);
            }
            // A core sends 480 both for a user who has deregistered and for a user who is out of coverage. A
            // user who regains coverage sends no REGISTER, so the contact is only marked absent for a while.
            480 => {
                self.registry.set_absent(&user.uri, micros + ABSENCE_DURATION.as_micros() as i64, was_called)
            }
            _ => {}
        }
    }

    /// Applies a third-party REGISTER. The 200 response waits for the store if any binding has changed.
    /// Returns the subscribers who have a changed contact that PS data off blocks.
    pub(in crate::ussi) fn handle_register<T>(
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
        if self.revision == before || self.pending.len() == MAX_PENDING {
            self.send_ok(now, agent, &register);
        } else {
            self.pending.push_back(PendingRegister {
                register,
                revision: self.revision,
                deadline: now + STORE_TIMEOUT,
            });
        }
        blocked
    }

    /// Applies a reg event NOTIFY. Returns the subscribers who have a changed contact that PS data off
    /// blocks.
    pub(in crate::ussi) fn handle_notify<T>(
        &mut self,
        now: Instant,
        agent: &mut Agent<T>,
        id: SubscriptionId,
        notify: &Message,
    ) -> Vec<Subscriber> {
        let update = self.with_subscriptions(now, agent, |subscriptions, context| {
            subscriptions.handle_notify(context, id, notify)
        });
        update.map(|update| self.apply(now, &update)).unwrap_or_default()
    }

    /// Schedules a retry for a reg event subscription that has failed, or that the S-CSCF has ended.
    pub(in crate::ussi) fn handle_subscription_end(
        &mut self,
        now: Instant,
        id: SubscriptionId,
        end: &SubscriptionEnd,
    ) {
        self.subscriptions.handle_end(now, id, end, self.policy.max_contacts);
    }

    /// Refreshes a subscription that is about to expire, or unsubscribes if its identity is no longer
    /// registered.
    pub(in crate::ussi) fn handle_subscription_due<T>(
        &mut self,
        now: Instant,
        agent: &mut Agent<T>,
        id: SubscriptionId,
    ) {
        let Some(identity) = self.subscriptions.identity(id) else { return agent.unsubscribe(now, id) };
        self.with_subscriptions(now, agent, |subscriptions, context| {
            subscriptions.reconcile(context, &identity)
        });
        if self.subscriptions.identity(id).is_some() {
            agent.refresh_subscription(now, id);
        }
    }

    /// Merges an update into the registry. Returns the subscribers who have a changed contact that PS data
    /// off blocks.
    fn apply(&mut self, now: Instant, update: &Update) -> Vec<Subscriber> {
        let micros = self.clock.micros_at(now);
        let mut changed = merge::changes(&self.registry, micros, update);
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
        self.unstored.extend(self.registry.commit(micros, changed));
    }

    /// Answers a REGISTER with 200, and then starts or ends the user's reg event subscription as needed.
    fn send_ok<T>(&mut self, now: Instant, agent: &mut Agent<T>, register: &Request) {
        let seconds = third_party::granted_seconds(register);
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
        // The SUBSCRIBE is sent only after the 200 (TS 24.229 5.7.1.1).
        let Some(user) = third_party::registered_user(register, &self.policy.numbering) else { return };
        let latest = self
            .registry
            .entries(&user.uri)
            .map(|(_, binding)| binding)
            .max_by_key(|binding| binding.updated_at);
        if let Some(identity) = latest.map(|binding| default_identity(binding).to_owned()) {
            self.with_subscriptions(now, agent, |subscriptions, context| {
                subscriptions.reconcile(context, &identity)
            });
        }
    }

    /// Calls `act` with the subscriptions and the context that they need.
    fn with_subscriptions<T, R>(
        &mut self,
        now: Instant,
        agent: &mut Agent<T>,
        act: impl FnOnce(&mut Subscriptions, &mut Context<'_, T>) -> R,
    ) -> R {
        let micros = self.clock.micros_at(now);
        act(
            &mut self.subscriptions,
            &mut Context { agent, policy: &self.policy, registry: &self.registry, now, now_micros: micros },
        )
    }

    /// Returns the next changed binding to store. Once the changes are stored, the caller must pass
    /// [`Self::revision`], as it was when they were taken, to [`Self::handle_stored`].
    pub fn poll_change(&mut self) -> Option<Binding> {
        self.unstored.pop_front()
    }

    /// The number of changes so far, which marks a position in the stream of [`Self::poll_change`].
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Answers each waiting REGISTER whose changes are within `revision`, or whose deadline has passed.
    pub fn handle_stored<T>(&mut self, now: Instant, agent: &mut Agent<T>, revision: u64) {
        while let Some(pending) =
            self.pending.pop_front_if(|pending| pending.revision <= revision || pending.deadline <= now)
        {
            self.send_ok(now, agent, &pending.register);
        }
    }

    /// Answers the REGISTERs that have waited too long, removes old bindings and sends the SUBSCRIBEs that
    /// are due.
    pub fn handle_timeout<T>(&mut self, now: Instant, agent: &mut Agent<T>) {
        self.handle_stored(now, agent, 0);
        self.registry.sweep(self.clock.micros_at(now));
        self.with_subscriptions(now, agent, Subscriptions::handle_timeout);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.pending.front().map(|pending| pending.deadline), self.subscriptions.next_deadline()])
    }
}
