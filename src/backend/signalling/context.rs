//! What a leg on a legacy node works with while it handles an event.

use std::time::Instant;

use super::owner::Owner;
use crate::backend::event::Events;
use crate::ss7::Provider;
use crate::ussd::Msisdn;

pub struct Wire {
    pub provider: Provider<Owner>,
    pub(super) own_number: Option<Msisdn>,
}

impl Wire {
    pub(super) fn at<'a>(&'a mut self, now: Instant, events: &'a mut Events) -> LegContext<'a> {
        LegContext { now, origin: self.own_number, provider: &mut self.provider, events }
    }
}

/// What a leg works with while it handles one event.
pub struct LegContext<'a> {
    pub now: Instant,
    /// Our global title, as MAP has it.
    pub origin: Option<Msisdn>,
    pub provider: &'a mut Provider<Owner>,
    pub events: &'a mut Events,
}
