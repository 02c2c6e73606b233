//! Our TCAP endpoint, and the context that a leg on a legacy node borrows while it handles an event.

use std::time::Instant;

use super::owner::Owner;
use crate::backend::event::Events;
use crate::ss7::Provider;
use crate::ussd::Msisdn;

/// Our end of all TCAP dialogues. It is separate from the legs, so that both can be borrowed at once.
pub struct Endpoint {
    pub provider: Provider<Owner>,
    /// Our global title as an international number, for use in MAP parameters.
    pub(super) own_number: Option<Msisdn>,
}

impl Endpoint {
    /// Borrows the endpoint for a leg that is about to handle an event.
    pub(super) fn context<'a>(&'a mut self, now: Instant, events: &'a mut Events) -> LegContext<'a> {
        LegContext { now, own_number: self.own_number, provider: &mut self.provider, events }
    }
}

/// The time and the outputs that a leg needs while it handles one event.
pub struct LegContext<'a> {
    pub now: Instant,
    /// Our global title as an international number, for use in MAP parameters.
    pub own_number: Option<Msisdn>,
    /// The TCAP provider, through which the leg sends to its node.
    pub provider: &'a mut Provider<Owner>,
    /// The queue of events for the bridge.
    pub events: &'a mut Events,
}
