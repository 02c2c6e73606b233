//! Keeps one subscription to the reg event package (RFC 3680) for each registered identity.
//!
//! The notifications report changes for which the core sends no third-party REGISTER, such as a contact that
//! the core itself removes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::registry::{BindingKey, SECOND};
use super::update::Update;
use super::{Binding, Policy, Registry, reginfo};
use crate::sip::{Agent, EventPackage, Message, Parties, SubscriptionEnd, SubscriptionId};
use crate::util::index::Index;
use crate::util::table::earliest;

const PACKAGE: EventPackage = EventPackage { event: "reg", accept: "application/reginfo+xml" };
/// How much longer than the registration a subscription is asked to last. TS 24.229 5.7.1.1 has the
/// subscription outlast the registration.
const MARGIN_SECONDS: i64 = 300;
/// How many bindings from the store are subscribed to in each [`BACKLOG_INTERVAL`]. This makes 200 a second,
/// so that a restart does not flood the S-CSCF.
const BACKLOG_BATCH: usize = 20;
const BACKLOG_INTERVAL: Duration = Duration::from_millis(100);
/// How long to wait before subscribing again, after a subscription has failed or the S-CSCF has ended it.
const RETRY_AFTER: Duration = Duration::from_secs(300);
/// The shortest time between two warnings about failed subscriptions.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// The state of one subscription.
struct Subscription {
    identity: Arc<str>,
    /// The version of the last document that was accepted.
    version: Option<u64>,
    /// True if the last full state left `identity` out, which the core does with a barred identity.
    is_unlisted: bool,
}

/// All the reg event subscriptions. The limit on registered contacts bounds each of these tables.
#[derive(Default)]
pub struct Subscriptions {
    by_id: Index<SubscriptionId, Subscription>,
    /// The subscription for each identity. The value is `None` while the identity waits in `retries`.
    by_identity: Index<Arc<str>, Option<SubscriptionId>>,
    /// The identities to subscribe to again, each with the time at which to do so, earliest first.
    retries: VecDeque<(Instant, Arc<str>)>,
    /// The bindings that came from the store and still need a subscription.
    backlog: Vec<BindingKey>,
    /// When the next batch of `backlog` is due.
    backlog_at: Option<Instant>,
    /// How many subscriptions have failed since the server started.
    failures: u64,
    failure_logged_at: Option<Instant>,
}

/// The parts of the server that [`Subscriptions`] borrows while it handles one input.
pub struct Context<'a, T> {
    pub agent: &'a mut Agent<T>,
    pub policy: &'a Policy,
    pub registry: &'a Registry,
    pub now: Instant,
    /// The same time as `now`, in microseconds since 1970.
    pub now_micros: i64,
}

/// Returns the user's default public identity, or else the identity that was registered. ussid subscribes to
/// the default identity because the identity in the REGISTER's To may be barred.
pub fn default_identity(binding: &Binding) -> &str {
    binding.sip_names().next().unwrap_or(&binding.identity)
}

impl Subscriptions {
    /// Subscribes to `identity` if it is registered and has no subscription. Unsubscribes if it has a
    /// subscription and is no longer registered.
    pub fn reconcile<T>(&mut self, context: &mut Context<'_, T>, identity: &str) {
        let latest =
            context.registry.live(context.now_micros, identity).max_by_key(|binding| binding.expires_at);
        match (latest, self.by_identity.get(identity).copied().flatten()) {
            (Some(binding), None)
                if self.by_identity.len() < context.policy.max_contacts
                    || self.by_identity.contains_key(identity) =>
            {
                let proxy = Some(&*binding.scscf)
                    .filter(|scscf| !scscf.is_empty())
                    .or(context.policy.scscf.as_deref());
                let Some(proxy) = proxy else { return };
                let parties = Parties { from: &context.policy.identity, to: identity, proxy: Some(proxy) };
                let seconds = ((binding.expires_at - context.now_micros) / SECOND + MARGIN_SECONDS)
                    .try_into()
                    .unwrap_or(u32::MAX);
                let id = context.agent.subscribe(context.now, parties, PACKAGE, seconds);
                let identity = Arc::<str>::from(identity);
                self.by_identity.insert(identity.clone(), Some(id));
                self.by_id.insert(id, Subscription { identity, version: None, is_unlisted: false });
            }
            (None, Some(id)) => {
                context.agent.unsubscribe(context.now, id);
                self.by_identity.remove(identity);
                self.by_id.remove(&id);
            }
            _ => {}
        }
    }

    /// Reads a NOTIFY, and returns the update in it. Returns `None` if the body is empty, unreadable or out
    /// of date.
    ///
    /// If a partial document shows a gap in the versions, the subscription is refreshed to get the full state
    /// (RFC 3680 5.2).
    pub fn handle_notify<T>(
        &mut self,
        context: &mut Context<'_, T>,
        id: SubscriptionId,
        notify: &Message,
    ) -> Option<Update> {
        let subscription = self.by_id.get_mut(&id).filter(|_| !notify.body().is_empty())?;
        let Some(info) = reginfo::read(&String::from_utf8_lossy(notify.body()), &context.policy.numbering)
        else {
            tracing::warn!(call_id = notify.call_id(), "a reg-event NOTIFY cannot be read");
            return None;
        };
        let is_unlisted = !info.lists(&subscription.identity) && (info.is_full || subscription.is_unlisted);
        let bindings = context.registry.live(context.now_micros, &subscription.identity);
        let update =
            info.update(&subscription.identity, &bindings.filter(|_| is_unlisted).collect::<Vec<_>>());
        if subscription
            .version
            .is_some_and(|last| info.version < last || (info.version == last && !update.is_complete))
        {
            return None;
        }
        if !update.is_complete
            && subscription.version.and_then(|last| last.checked_add(1)) != Some(info.version)
        {
            context.agent.refresh_subscription(context.now, id);
        }
        subscription.version = Some(info.version);
        subscription.is_unlisted = is_unlisted;
        Some(update)
    }

    /// Counts a failed subscription, and logs at most one warning a minute. A core that refuses one
    /// subscription usually refuses them all.
    fn log_failure(&mut self, now: Instant, cause: &str) {
        self.failures += 1;
        if self.failure_logged_at.is_none_or(|at| now >= at + LOG_INTERVAL) {
            self.failure_logged_at = Some(now);
            tracing::warn!(
                cause,
                failures_so_far = self.failures,
                "a reg-event SUBSCRIBE failed, so we do not hear of contacts that the core removes"
            );
        }
    }

    /// Forgets a subscription that has ended, and schedules a retry. If `max_retries` identities are already
    /// waiting, there is no retry, and only the identity's next REGISTER subscribes again.
    pub fn handle_end(
        &mut self,
        now: Instant,
        id: SubscriptionId,
        end: &SubscriptionEnd,
        max_retries: usize,
    ) {
        let Some(Subscription { identity, .. }) = self.by_id.remove(&id) else { return };
        match end {
            SubscriptionEnd::Terminated => {}
            SubscriptionEnd::Refused(status) => {
                self.log_failure(now, &format!("refused with SIP status {status}"))
            }
            SubscriptionEnd::Undelivered(why) => self.log_failure(now, &why.to_string()),
        }
        if self.retries.len() >= max_retries {
            self.by_identity.remove(&identity);
        } else {
            self.by_identity.insert(identity.clone(), None);
            self.retries.push_back((now + RETRY_AFTER, identity));
        }
    }

    /// Queues a binding from the store for a subscription, unless its identity has a subscription or awaits a
    /// retry.
    pub fn queue_restored(&mut self, now: Instant, key: BindingKey, registry: &Registry) {
        if registry.get(key).is_some_and(|binding| self.by_identity.contains_key(default_identity(binding))) {
            return;
        }
        // Each re-registration at a peer gives the binding a new key, so the stale keys must be dropped to
        // bound the backlog.
        if self.backlog.len() > 2 * registry.len() {
            self.backlog.retain(|key| registry.get(*key).is_some());
        }
        self.backlog.push(key);
        self.backlog_at.get_or_insert(now);
    }

    /// Subscribes for the retries that are due, and for the next batch of the backlog if that is due.
    pub fn handle_timeout<T>(&mut self, context: &mut Context<'_, T>) {
        while let Some((_, identity)) = self.retries.pop_front_if(|(at, _)| *at <= context.now) {
            if self.by_identity.get(&identity) == Some(&None) {
                self.by_identity.remove(&identity);
                self.reconcile(context, &identity);
            }
        }
        if self.backlog_at.take_if(|at| *at <= context.now).is_some() {
            let registry = context.registry;
            for key in self.backlog.split_off(self.backlog.len().saturating_sub(BACKLOG_BATCH)) {
                if let Some(binding) = registry.get(key) {
                    self.reconcile(context, default_identity(binding));
                }
            }
            self.backlog_at = (!self.backlog.is_empty()).then_some(context.now + BACKLOG_INTERVAL);
        }
    }

    /// Returns the identity that a subscription is for, or `None` if the subscription is not known.
    pub fn identity(&self, id: SubscriptionId) -> Option<Arc<str>> {
        self.by_id.get(&id).map(|subscription| subscription.identity.clone())
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.retries.front().map(|(at, _)| *at), self.backlog_at])
    }
}
