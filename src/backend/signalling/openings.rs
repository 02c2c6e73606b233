//! Dialogues that a node begins (GSM 03.90 clause 5).

use std::time::{Duration, Instant};

use super::routing_info::LENT_COUNTRY;
use super::{NodeBackend, Owner, Signalling};
use crate::backend::event::{Events, Origin};
use crate::ss7::map::{Component, Context, Operation, UssdArg, error};
use crate::ss7::{Opening, TransactionId};
use crate::udcp;
use crate::ussd::Subscriber;

/// How long an empty TC-BEGIN waits for its operation.
const OPERATION_TIMER: Duration = Duration::from_secs(15);
const MAX_EMPTY: usize = crate::util::bound::scaled(65_536, 500);

fn first_screen(components: &[Component]) -> Option<(i8, &UssdArg)> {
    components.iter().find_map(|component| match component {
        Component::Invoke { id, operation: Operation::Request(argument) | Operation::Notify(argument) } => {
            Some((*id, argument))
        }
        _ => None,
    })
}

impl Signalling {
    /// The name to record for a peer that may push.
    fn origin(&self, opening: &Opening) -> Option<Origin> {
        let mut nodes = self.settings.backends.iter().filter(|backend| backend.node().is(&opening.peer));
        let backend = nodes.clone().find(|backend| matches!(backend, NodeBackend::Map(_))).or(nodes.next());
        let title = opening.peer.address.global_title.digits();
        let listed =
            title.filter(|title| self.settings.push_from.iter().any(|pattern| pattern.matches(title)));
        let backend = backend.map(|backend| Origin::Backend(backend.name().clone()));
        backend.or(listed.map(|title| Origin::Other(title.into())))
    }

    pub(super) fn opened(&mut self, now: Instant, id: TransactionId, opening: Opening, events: &mut Events) {
        let origin = self.origin(&opening);
        let provider = &mut self.wire.provider;
        match origin {
            None => {
                provider.count_dropped("TC-BEGIN from neither a back end nor ss7.push_from");
                provider.refuse(now, id);
            }
            // To refuse the context is to offer one, and RestComm's gateway tries whichever is offered without end.
            Some(_) if opening.context != Context::Ussd && !self.settings.answers_routing_info => {
                provider.refuse(now, id);
            }
            Some(_) if opening.context != Context::Ussd => self.enquired(now, id, opening, events),
            Some(_) if opening.components.is_empty() && self.empty.len() >= MAX_EMPTY => {
                provider.count_dropped("too many TC-BEGINs without an operation");
                provider.refuse(now, id);
            }
            Some(_) if opening.components.is_empty() => {
                provider.adopt(id, Owner::Empty(Box::new(opening)));
                provider.proceed(now, id, &[]);
                self.empty.push_back((now + OPERATION_TIMER, id));
            }
            Some(origin) => self.first_operation(now, id, origin, opening, events),
        }
    }

    /// The operation that an empty TC-BEGIN left for later.
    pub(super) fn follow_empty(
        &mut self,
        now: Instant,
        id: TransactionId,
        components: Vec<Component>,
        events: &mut Events,
    ) {
        let Some(Owner::Empty(opening)) = self.wire.provider.data(id).filter(|_| !components.is_empty())
        else {
            return;
        };
        let opening = Opening { peer: opening.peer.clone(), components, ..**opening };
        self.opened(now, id, opening, events);
    }

    fn first_operation(
        &mut self,
        now: Instant,
        id: TransactionId,
        origin: Origin,
        opening: Opening,
        events: &mut Events,
    ) {
        let Some((invoke, argument)) = first_screen(&opening.components) else {
            let rejects: Vec<Component> =
                opening.components.iter().filter_map(Component::unexpected).collect();
            return drop(self.wire.provider.end(now, id, &rejects));
        };
        let named = opening.open.subscriber(argument.msisdn, &self.settings.numbering);
        let lent_to = named.imsi.and_then(|imsi| self.lent.get(now, imsi));
        let to = Subscriber {
            msisdn: named.msisdn.or(lent_to),
            imsi: named.imsi.filter(|imsi| lent_to.is_none() || !imsi.digits().starts_with(LENT_COUNTRY)),
            ..named
        };
        if to.msisdn.is_none() && to.imsi.is_none() {
            return drop(self.wire.provider.end(
                now,
                id,
                &[Component::Error { id: invoke, code: error::DATA_MISSING }],
            ));
        }
        let udcp_backend = self.settings.backends.iter().find_map(|backend| match backend {
            NodeBackend::Udcp(settings) => Some(settings).filter(|settings| {
                settings.node.is(&opening.peer) && udcp::is_from_network(&argument.string, settings.udcp.iei)
            }),
            NodeBackend::Map(_) => None,
        });
        match udcp_backend {
            Some(settings) => self.udcp.opened(&mut self.wire.at(now, events), id, settings, to, opening),
            None => self.map.opened(&mut self.wire.at(now, events), id, origin, to, opening.components),
        }
    }

    pub(super) fn expire_empty(&mut self, now: Instant) {
        while let Some((_, id)) = self.empty.pop_front_if(|(deadline, _)| *deadline <= now) {
            if matches!(self.wire.provider.data(id), Some(Owner::Empty(_))) {
                self.wire.provider.abort(now, id);
            }
        }
    }
}
