//! The subscriber's side of event notification (RFC 6665): sending SUBSCRIBE and serving NOTIFY.
//!
//! The agent does not refresh a subscription by itself. It reports [`Event::SubscriptionDue`], and the
//! application either refreshes the subscription or unsubscribes.

use std::time::{Duration, Instant};

use super::event::{Event, SubscriptionEnd};
use super::subscription::{EventPackage, Subscription};
use super::uac::Parties;
use super::user_agent::{Agent, Owner};
use crate::sip::dialog::Dialog;
use crate::sip::label::Label;
use crate::sip::syntax::{number, value_and_params};
use crate::sip::transaction::{Outcome, TRANSACTION_TIMEOUT};
use crate::sip::{Draft, Header, Refusal, Request, SubscriptionId, charging};

/// The shortest delay before a refresh. Without it, a notifier that grants almost no time would make us
/// refresh in a tight loop.
const MIN_REFRESH_DELAY: Duration = Duration::from_millis(500);

impl<T> Agent<T> {
    /// Sends a SUBSCRIBE that asks for a subscription of `expires_seconds`.
    pub fn subscribe(
        &mut self,
        now: Instant,
        parties: Parties<'_>,
        package: EventPackage,
        expires_seconds: u32,
    ) -> SubscriptionId {
        let secret = self.local.random();
        let listener = self.listener_for(parties);
        let subscription = Subscription {
            package,
            expires_seconds,
            secret,
            listener,
            identity: parties.from.into(),
            dialog: None,
        };
        let draft = self.subscribe_draft(&subscription);
        let id = self.subscriptions.insert(subscription);
        self.send_initial(now, "SUBSCRIBE", parties, Label::new(secret, id), &draft, Owner::Subscription(id));
        id
    }

    /// Builds the header fields of a SUBSCRIBE, with a new charging identifier.
    fn subscribe_draft(&mut self, subscription: &Subscription) -> Draft {
        let draft = Draft::default()
            .with(Header::Contact, self.local.contact(subscription.listener))
            .with(Header::PAssertedIdentity, format_args!("<{}>", subscription.identity))
            .with(Header::Event, subscription.package.event)
            .with(Header::Accept, subscription.package.accept)
            .with(Header::Expires, subscription.expires_seconds);
        charging::add_to_request(draft, &self.local.unique_id(), self.local.ioi())
    }

    /// Sends a SUBSCRIBE within the subscription's dialog. The notifier answers such a refresh with a NOTIFY
    /// that holds the full state. Nothing is sent if the subscription has no dialog yet.
    pub fn refresh_subscription(&mut self, now: Instant, id: SubscriptionId) {
        let Some(subscription) = self.subscriptions.get(id) else { return };
        let draft = self.subscribe_draft(&Subscription {
            dialog: None,
            identity: subscription.identity.clone(),
            ..*subscription
        });
        self.subscriptions.set_deadline(id, None);
        if let Some(dialog) =
            self.subscriptions.get_mut(id).and_then(|subscription| subscription.dialog.as_mut())
        {
            self.client_transactions.send(
                now,
                &mut self.local,
                dialog.next_request("SUBSCRIBE", &draft),
                Some(Owner::Subscription(id)),
            );
        }
    }

    /// Ends a subscription by sending a SUBSCRIBE with an Expires of zero.
    ///
    /// The subscription is kept for up to 64 × T1, so that the notifier's last NOTIFY still gets 200. If
    /// no such NOTIFY arrives, the subscription becomes due, and a second call removes it. A subscription
    /// that has no dialog yet is left unchanged, and must be ended when it first becomes due.
    pub fn unsubscribe(&mut self, now: Instant, id: SubscriptionId) {
        match self.subscriptions.get_mut(id) {
            Some(Subscription { expires_seconds: 0, .. }) => drop(self.subscriptions.remove(id)),
            Some(subscription) if subscription.dialog.is_some() => {
                subscription.expires_seconds = 0;
                self.refresh_subscription(now, id);
                self.subscriptions.set_deadline(id, now + TRANSACTION_TIMEOUT);
            }
            _ => {}
        }
    }

    /// Removes a subscription, and tells the application why it ended.
    fn end_subscription(&mut self, id: SubscriptionId, end: SubscriptionEnd) {
        if self.subscriptions.remove(id).is_some() {
            self.events.push_back(Event::Unsubscribed(id, end));
        }
    }

    /// Schedules the refresh of a subscription that expires in `granted` seconds. The refresh is due ten
    /// minutes before expiry, or half-way if the duration is 20 minutes or less (TS 24.229 5.1.1.3).
    fn schedule_refresh(&mut self, now: Instant, id: SubscriptionId, granted: u32) {
        let delay =
            Duration::from_millis(u64::from(granted) * 1000 - (u64::from(granted) * 500).min(600_000));
        self.subscriptions.set_deadline(id, now + delay.max(MIN_REFRESH_DELAY));
    }

    /// Handles the outcome of a SUBSCRIBE. The outcome is ignored if we have already unsubscribed.
    pub(super) fn handle_subscribe_outcome(&mut self, now: Instant, id: SubscriptionId, outcome: Outcome) {
        let Some(subscription) = self.subscriptions.get_mut(id).filter(|known| known.expires_seconds > 0)
        else {
            return;
        };
        let (response, hop) = match outcome {
            Outcome::Final(response, hop) => (response, hop),
            Outcome::Undelivered(reason) => {
                return self.end_subscription(id, SubscriptionEnd::Undelivered(reason));
            }
            Outcome::Accepted(..) | Outcome::MayHaveArrived => return,
        };
        if let Some(status @ 300..) = response.status() {
            return self.end_subscription(id, SubscriptionEnd::Refused(status));
        }
        let granted =
            response.header(Header::Expires).and_then(number).unwrap_or(subscription.expires_seconds);
        if granted == 0 {
            return self.end_subscription(id, SubscriptionEnd::Terminated);
        }
        subscription.dialog.get_or_insert_with(|| Dialog::from_response(&response, hop));
        self.schedule_refresh(now, id, granted);
    }

    /// Responds to a NOTIFY, reports it to the application, and applies its Subscription-State.
    pub(super) fn handle_notify(&mut self, now: Instant, notify: Request) {
        let id = match self.match_notify(&notify) {
            Ok(id) => id,
            Err(refusal) => return self.refuse(now, &notify, refusal),
        };
        self.respond(now, &notify, 200, Draft::default());
        let (state, params) = value_and_params(notify.header(Header::SubscriptionState).unwrap_or_default());
        let is_terminated = state.eq_ignore_ascii_case("terminated");
        let remaining_seconds = params.get("expires").and_then(number);
        self.events.push_back(Event::Notified(id, notify.into_message()));
        if is_terminated {
            self.end_subscription(id, SubscriptionEnd::Terminated);
        } else if let Some(seconds) = remaining_seconds {
            self.schedule_refresh(now, id, seconds);
        }
    }

    /// Finds the subscription that a NOTIFY belongs to, and creates or updates the subscription's dialog.
    fn match_notify(&mut self, notify: &Request) -> Result<SubscriptionId, Refusal> {
        let unknown = || Refusal::new(481, "no such subscription");
        let tag = Label::parse(notify.recipient_tag()).ok_or_else(unknown)?;
        let subscription = self
            .subscriptions
            .get_mut(tag.key())
            .filter(|known| known.secret == tag.secret)
            .ok_or_else(unknown)?;
        let event = value_and_params(notify.header(Header::Event).unwrap_or_default()).0;
        if !event.eq_ignore_ascii_case(subscription.package.event) {
            return Err(Refusal::new(489, "this is not the event that was subscribed to"));
        }
        match &mut subscription.dialog {
            Some(dialog) if *dialog.call_id != *notify.call_id() => return Err(unknown()),
            Some(dialog) => {
                dialog.advance_remote_cseq(notify)?;
                dialog.refresh_target(notify);
            }
            None => {
                Dialog::check(notify)?;
                subscription.dialog = Some(Dialog::from_notify(notify));
            }
        }
        Ok(tag.key())
    }
}
