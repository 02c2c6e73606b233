//! Identifies a subscriber across the networks, and chooses the network for a push.

use std::time::Instant;

use super::dispatch::{Networks, OneOf, Target};
use crate::access::{AccessNetwork, Unreachable};
use crate::ussd::{Access, Subscriber};

/// The way that a push takes.
pub struct Way {
    pub target: Target,
    /// Why IMS cannot be used, if the push would otherwise have gone over IMS.
    pub fallback_reason: Option<Unreachable>,
}

impl Networks {
    /// Adds to `subscriber` what their IMS registration says, such as their IMSI or their number.
    pub fn complete(&self, now: Instant, subscriber: &Subscriber) -> Subscriber {
        self.ims.registrar.complete(now, subscriber)
    }

    /// A key that is the same for all of a subscriber's known identities, on any network. The bridge allows one
    /// dialogue at a time for each key.
    pub fn subscriber_key(&self, now: Instant, subscriber: &Subscriber) -> String {
        self.ims.registrar.subscriber_key(now, subscriber)
    }

    /// Notes that a dialogue is with a subscriber whose number came without a `+`, so that the operator can
    /// be warned.
    pub fn note_inferred_number(&mut self) {
        self.ims.registrar.note_inferred_number();
    }

    /// Whether pushes can go over 2G and 3G at all.
    pub fn pushes_over_cs(&self) -> bool {
        self.cs.settings.push.is_some()
    }

    /// Finds the way that a push to `subscriber` would take now: IMS where it can, and otherwise 2G or 3G.
    /// `required` rules the other network out.
    pub fn reach(
        &self,
        now: Instant,
        subscriber: &Subscriber,
        required: Option<Access>,
    ) -> Result<Way, Unreachable> {
        let over_cs = || self.cs.reach(now, &self.complete(now, subscriber)).map(OneOf::Cs);
        if required == Some(Access::Cs) {
            return Ok(Way { target: over_cs()?, fallback_reason: None });
        }
        match self.ims.reach(now, subscriber) {
            Ok(target) => Ok(Way { target: OneOf::Ims(target), fallback_reason: None }),
            Err(reason) if required.is_none() && self.pushes_over_cs() => {
                Ok(Way { target: over_cs().map_err(|_| reason)?, fallback_reason: Some(reason) })
            }
            Err(reason) => Err(reason),
        }
    }
}
