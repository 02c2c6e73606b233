//! Handles the dialogues that a remote node begins (GSM 03.90 clauses 5 and 6).
//!
//! A back end's node, or a node that `ss7.push_from` lists, may begin a push or a sendRoutingInfoForSM. An HLR
//! or MSC that `cs.dial_from` lists may pass on a dial string. Either may send a TC-BEGIN with no operation at
//! all. That is accepted, and its operation is then expected in a TC-CONTINUE.

use std::time::{Duration, Instant};

use super::node_backend::NodeBackend;
use super::owner::Owner;
use super::routing_info::TEMPORARY_IMSI_MCC;
use super::stack::Signalling;
use crate::backend::event::{BackendEvent, Events, Origin};
use crate::cs::{self, Indication};
use crate::ss7::map::{Component, Context, Operation, Reference, UssdArg, error};
use crate::ss7::{Opening, TransactionId};
use crate::udcp;
use crate::ussd::{Access, Msisdn, Number, Subscriber};

/// How long a node has to send the operation after an empty TC-BEGIN.
const OPERATION_TIMEOUT: Duration = Duration::from_secs(15);
/// How many empty TC-BEGINs are accepted within one [`OPERATION_TIMEOUT`].
const MAX_EMPTY_BEGINS: usize = crate::util::bound::scaled(65_536, 500);

/// Finds the first USSD request or notification, and returns its invoke ID and argument.
fn first_screen(components: &[Component]) -> Option<(i8, &UssdArg)> {
    components.iter().find_map(|component| match component {
        Component::Invoke { id, operation: Operation::Request(argument) | Operation::Notify(argument) } => {
            Some((*id, argument))
        }
        _ => None,
    })
}

impl Signalling {
    /// Identifies the sender of a TC-BEGIN for the dialogue's record. Returns `None` if the sender may not
    /// begin dialogues. If several back ends share the node, a `map` back end is preferred.
    fn push_origin(&self, opening: &Opening) -> Option<Origin> {
        let mut nodes =
            self.settings.backends.iter().filter(|backend| backend.node().matches(&opening.remote_address));
        let backend = nodes.clone().find(|backend| matches!(backend, NodeBackend::Map(_))).or(nodes.next());
        let title = opening.remote_address.address.global_title.digits();
        let listed =
            title.filter(|title| self.settings.push_from.iter().any(|pattern| pattern.matches(title)));
        let backend = backend.map(|backend| Origin::Backend(backend.name().clone()));
        backend.or(listed.map(|title| Origin::Other(title.into())))
    }

    /// Whether `cs.dial_from` lists the sender of a TC-BEGIN.
    fn may_dial(&self, opening: &Opening) -> bool {
        let title = opening.remote_address.address.global_title.digits();
        title.is_some_and(|title| self.settings.dial_from.iter().any(|pattern| pattern.matches(title)))
    }

    /// Whether a TC-BEGIN is part of a push of our own, which the network has routed back to us. `originator` is
    /// the number that MAP gives for its source.
    pub(super) fn has_come_back(&self, opening: &Opening, originator: Option<Msisdn>) -> bool {
        let title = opening.remote_address.address.global_title.digits();
        let is_from_us = title.is_some_and(|title| {
            self.settings.ss7.global_title.as_ref().is_some_and(|own| own.digits() == title)
        });
        self.settings.push_ssn.is_some()
            && (is_from_us || originator.is_some_and(|number| Some(number) == self.endpoint.own_number))
    }

    /// Handles a TC-BEGIN: refuses it, waits for its operation, or passes it on as a dial string, a push or an
    /// enquiry.
    pub(super) fn handle_begin(
        &mut self,
        now: Instant,
        id: TransactionId,
        opening: Opening,
        events: &mut Events,
    ) {
        let may_dial = !opening.context.is_gateway() && self.may_dial(&opening);
        if may_dial && cs::has_dial_string(&opening.components) {
            return events.0.push_back(BackendEvent::Indication(Indication::Begin(id, Box::new(opening))));
        }
        // Phase 1 has no pushes (GSM 03.90 5.6).
        let origin = self.push_origin(&opening).filter(|_| opening.context != Context::FunctionalV1);
        let is_empty = opening.components.iter().all(|component| may_dial && cs::is_preamble(component));
        let provider = &mut self.endpoint.provider;
        match origin {
            None if !(may_dial && is_empty) => {
                provider.count_dropped("TC-BEGIN from a node that may not send its operation");
                provider.refuse(now, id);
            }
            // The refusal gives no reason. "Application context not supported" would have to offer another
            // context, and RestComm's gateway retries endlessly with whichever context is offered.
            _ if opening.context.is_gateway() && !self.settings.answers_routing_info => {
                provider.refuse(now, id);
            }
            _ if opening.context.is_gateway() => self.handle_enquiry(now, id, opening, events),
            Some(origin) if !is_empty => self.handle_first_operation(now, id, origin, opening, events),
            _ if self.empty_begins.len() >= MAX_EMPTY_BEGINS => {
                provider.count_dropped("too many TC-BEGINs without an operation");
                provider.refuse(now, id);
            }
            _ => {
                provider.adopt(id, Owner::EmptyBegin(Box::new(opening)));
                provider.send_continue(now, id, &[]);
                self.empty_begins.push_back((now + OPERATION_TIMEOUT, id));
            }
        }
    }

    /// Handles the TC-CONTINUE that brings the operation after an empty TC-BEGIN. It does nothing if `id` is
    /// any other dialogue, or if there are still no components.
    pub(super) fn handle_deferred_operation(
        &mut self,
        now: Instant,
        id: TransactionId,
        components: Vec<Component>,
        events: &mut Events,
    ) {
        let Some(Owner::EmptyBegin(opening)) =
            self.endpoint.provider.data(id).filter(|_| !components.is_empty())
        else {
            return;
        };
        // In phase 1 the TC-BEGIN may have named the subscriber in a component of its own.
        let preamble = opening.components.iter().find(|component| cs::is_preamble(component)).cloned();
        let components = preamble.into_iter().chain(components).collect();
        let opening = Opening { remote_address: opening.remote_address.clone(), components, ..**opening };
        self.handle_begin(now, id, opening, events);
    }

    /// Identifies the subscriber of a push, and passes the push to the `udcp` legs if its string is UDCP from
    /// a `udcp` back end's node. Any other push goes to the `map` legs.
    fn handle_first_operation(
        &mut self,
        now: Instant,
        id: TransactionId,
        origin: Origin,
        opening: Opening,
        events: &mut Events,
    ) {
        let Some((invoke, argument)) = first_screen(&opening.components) else {
            let rejects: Vec<Component> =
                opening.components.iter().filter_map(Component::reject_as_unexpected).collect();
            self.endpoint.provider.end(now, id, &rejects);
            return;
        };
        let named = opening.open.subscriber(argument.msisdn, &self.settings.numbering);
        let issued_for = named.imsi.and_then(|imsi| self.issued_imsis.get(now, imsi));
        // An IMSI that we gave to a gateway identifies the MSISDN. If it is temporary, it is then dropped.
        let to = Subscriber {
            msisdn: named.msisdn.or(issued_for),
            imsi: named
                .imsi
                .filter(|imsi| issued_for.is_none() || !imsi.digits().starts_with(TEMPORARY_IMSI_MCC)),
            ..named
        };
        if to.msisdn.is_none() && to.imsi.is_none() {
            self.endpoint.provider.end(
                now,
                id,
                &[Component::Error { id: invoke, code: error::DATA_MISSING }],
            );
            return;
        }
        // A push of ours that comes back with its number finds the subscriber busy. One that comes back with only
        // an IMSI cannot be recognised like that, so it is kept from going round again.
        let originator = opening.open.origin.and_then(Reference::number).and_then(Number::international);
        let may_be_ours = match to.msisdn {
            Some(_) => self.has_come_back(&opening, None),
            None => {
                self.has_come_back(&opening, originator) || self.settings.hlr.matches(&opening.remote_address)
            }
        };
        let udcp_backend = self.settings.backends.iter().find_map(|backend| match backend {
            NodeBackend::Udcp(settings) => Some(settings).filter(|settings| {
                settings.node.matches(&opening.remote_address)
                    && udcp::is_udcp_from_network(&argument.string, settings.udcp.iei)
            }),
            NodeBackend::Map(_) => None,
        });
        match udcp_backend {
            Some(settings) => {
                self.udcp.handle_begin(&mut self.endpoint.context(now, events), id, settings, to, opening)
            }
            None => self.map.handle_begin(
                &mut self.endpoint.context(now, events),
                id,
                origin,
                to,
                may_be_ours.then_some(Access::Ims),
                opening.components,
            ),
        }
    }

    /// Aborts the dialogues whose operation has not arrived within [`OPERATION_TIMEOUT`].
    pub(super) fn expire_empty_begins(&mut self, now: Instant) {
        while let Some((_, id)) = self.empty_begins.pop_front_if(|(deadline, _)| *deadline <= now) {
            if matches!(self.endpoint.provider.data(id), Some(Owner::EmptyBegin(_))) {
                self.endpoint.provider.abort(now, id);
            }
        }
    }
}
