//! One subscription to the reg event (RFC 3680) for each registered identity.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::registry::{BindingKey, SECOND};
use super::update::Update;
use super::{Binding, Policy, Registry, reginfo};
use crate::sip::{Agent, Message, Package, Parties, SubscriptionEnd, SubscriptionId};
use crate::util::index::Index;

const PACKAGE: Package = Package { event: "reg", accept: "application/reginfo+xml" };
/// A subscription is to outlast the registration (TS 24.229 5.7.1.1).
const MARGIN_SECONDS: i64 = 300;
/// Stored registrations are subscribed to again at 200 a second, to spare the S-CSCF.
const BACKLOG_STEP: (usize, Duration) = (20, Duration::from_millis(100));
/// Before subscribing again where the S-CSCF refused or ended it.
const RETRY_AFTER: Duration = Duration::from_secs(300);
const LOG_INTERVAL: Duration = Duration::from_secs(60);

struct Watch {
    identity: Arc<str>,
    version: Option<u64>,
    /// The last full state left `identity` out, as it does one that is barred.
    is_unlisted: bool,
}

/// Its tables are bounded by the number of contacts that may be registered.
#[derive(Default)]
pub struct Watches {
    watches: Index<SubscriptionId, Watch>,
    /// `None` while it waits in `retries`.
    by_identity: Index<Arc<str>, Option<SubscriptionId>>,
    retries: VecDeque<(Instant, Arc<str>)>,
    backlog: Vec<BindingKey>,
    backlog_at: Option<Instant>,
    failures: u64,
    failure_logged_at: Option<Instant>,
}

/// What subscribing needs of the rest of the server.
pub struct Context<'a, T> {
    pub agent: &'a mut Agent<T>,
    pub policy: &'a Policy,
    pub registry: &'a Registry,
    pub now: Instant,
    pub micros: i64,
}

/// The default identity, because the one in To may be barred.
pub fn watched_identity(binding: &Binding) -> &str {
    binding.sip_names().next().unwrap_or(&binding.identity)
}

impl Watches {
    /// Subscribes or unsubscribes, by whether `identity` is registered.
    pub fn reconcile<T>(&mut self, context: &mut Context<'_, T>, identity: &str) {
        let latest =
            context.registry.named(context.micros, identity).max_by_key(|binding| binding.expires_at);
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
                let seconds = ((binding.expires_at - context.micros) / SECOND + MARGIN_SECONDS)
                    .try_into()
                    .unwrap_or(u32::MAX);
                let (id, identity) = (
                    context.agent.subscribe(context.now, parties, PACKAGE, seconds),
                    Arc::<str>::from(identity),
                );
                self.by_identity.insert(identity.clone(), Some(id));
                self.watches.insert(id, Watch { identity, version: None, is_unlisted: false });
            }
            (None, Some(id)) => {
                context.agent.unsubscribe(context.now, id);
                self.by_identity.remove(identity);
                self.watches.remove(&id);
            }
            _ => {}
        }
    }

    /// RFC 3680 5.2: an old document is dropped, and a gap calls for the full state.
    pub fn notified<T>(
        &mut self,
        context: &mut Context<'_, T>,
        id: SubscriptionId,
        notify: &Message,
    ) -> Option<Update> {
        let watch = self.watches.get_mut(&id).filter(|_| !notify.body().is_empty())?;
        let Some(info) = reginfo::read(&String::from_utf8_lossy(notify.body()), &context.policy.numbering)
        else {
            tracing::warn!(call_id = notify.call_id(), "a reg-event NOTIFY cannot be read");
            return None;
        };
        let is_unlisted = !info.lists(&watch.identity) && (info.is_full || watch.is_unlisted);
        let bindings = context.registry.named(context.micros, &watch.identity);
        let update = info.update(&watch.identity, &bindings.filter(|_| is_unlisted).collect::<Vec<_>>());
        if watch
            .version
            .is_some_and(|last| info.version < last || (info.version == last && !update.is_complete))
        {
            return None;
        }
        if !update.is_complete && watch.version.and_then(|last| last.checked_add(1)) != Some(info.version) {
            context.agent.refresh_subscription(context.now, id);
        }
        watch.version = Some(info.version);
        watch.is_unlisted = is_unlisted;
        Some(update)
    }

    /// A core that refuses one subscription refuses them all, so failures are logged once a minute.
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

    /// Past `max_retries`, only the identity's next REGISTER subscribes again.
    pub fn ended(&mut self, now: Instant, id: SubscriptionId, end: &SubscriptionEnd, max_retries: usize) {
        let Some(Watch { identity, .. }) = self.watches.remove(&id) else { return };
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

    pub fn add_stored(&mut self, now: Instant, key: BindingKey, registry: &Registry) {
        if registry.get(key).is_some_and(|binding| self.by_identity.contains_key(watched_identity(binding))) {
            return;
        }
        // Each refresh at another server gives a binding a new key.
        if self.backlog.len() > 2 * registry.len() {
            self.backlog.retain(|key| registry.get(*key).is_some());
        }
        self.backlog.push(key);
        self.backlog_at.get_or_insert(now);
    }

    pub fn handle_timeout<T>(&mut self, context: &mut Context<'_, T>) {
        while let Some((_, identity)) = self.retries.pop_front_if(|(at, _)| *at <= context.now) {
            if self.by_identity.get(&identity) == Some(&None) {
                self.by_identity.remove(&identity);
                self.reconcile(context, &identity);
            }
        }
        if self.backlog_at.take_if(|at| *at <= context.now).is_some() {
            let registry = context.registry;
            for key in self.backlog.split_off(self.backlog.len().saturating_sub(BACKLOG_STEP.0)) {
                registry
                    .get(key)
                    .into_iter()
                    .for_each(|binding| self.reconcile(context, watched_identity(binding)));
            }
            self.backlog_at = (!self.backlog.is_empty()).then_some(context.now + BACKLOG_STEP.1);
        }
    }

    /// The identity of a subscription that is due for its refresh.
    pub fn identity(&self, id: SubscriptionId) -> Option<Arc<str>> {
        self.watches.get(&id).map(|watch| watch.identity.clone())
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        crate::util::table::earliest([self.retries.front().map(|(at, _)| *at), self.backlog_at])
    }
}
