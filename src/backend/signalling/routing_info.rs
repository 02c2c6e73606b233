//! Sends and answers sendRoutingInfoForSM.
//!
//! ussid sends it to the HLR to learn an IMSI that a node needs. A USSD gateway sends it before a push, to
//! find the subscriber's serving node. ussid answers with its own number, so that the push comes to ussid.

use std::time::Instant;

use rand::RngExt;

use super::owner::{Enquiry, ImsiLookup, Owner, Reachability};
use super::stack::Signalling;
use crate::backend::event::{BackendEvent, Events};
use crate::ss7::map::{Component, Context, Open, Operation, Reply, RoutingInfo, RoutingQuery, error};
use crate::ss7::{Ending, Opening, TransactionId};
use crate::ussd::{Imsi, Msisdn};

/// The MCC of the temporary IMSIs that we give to gateways. ITU-T E.212 reserves it for private networks.
pub const TEMPORARY_IMSI_MCC: &str = "999";

/// Builds the error for a subscriber who cannot be reached, whose code depends on the context's version.
fn absent_subscriber(id: i8, context: Context) -> Component {
    let code =
        if context == Context::GatewayV3 { error::ABSENT_SUBSCRIBER_SM } else { error::ABSENT_SUBSCRIBER };
    Component::Error { id, code }
}

impl Signalling {
    /// Asks the HLR for the subscriber's IMSI. If the HLR cannot be addressed, the leg starts without an
    /// IMSI.
    pub(super) fn send_lookup(&mut self, now: Instant, lookup: ImsiLookup, events: &mut Events) {
        let Ok(peer) = self.settings.hlr.peer(&lookup.msisdn.into()) else {
            return self.start_leg(now, lookup.node_leg, None, events);
        };
        let query = RoutingQuery {
            msisdn: Some(lookup.msisdn.into()),
            service_centre: self.endpoint.own_number,
            wants_only_imsi: lookup.context == Context::GatewayV3,
        };
        let invoke = Component::Invoke { id: 1, operation: Operation::SendRoutingInfo(query) };
        self.endpoint.provider.begin(
            now,
            peer,
            Some((lookup.context, &Open::default())),
            &[invoke],
            Owner::Lookup(lookup),
        );
    }

    /// Whether the result has a substitute in place of the real IMSI. An SMS router returns a substitute (TS
    /// 29.002 12.1.3), and so may [`Self::answer_enquiry`]. A node would take the substitute for an unknown
    /// subscriber, or for the wrong subscriber.
    fn has_substitute_imsi(&self, now: Instant, info: &RoutingInfo) -> bool {
        let is_router =
            |node: Msisdn| self.settings.sms_routers.iter().any(|router| router.matches(node.digits()));
        let is_temporary = info.imsi.digits().starts_with(TEMPORARY_IMSI_MCC)
            && self.issued_imsis.get(now, info.imsi).is_some();
        is_temporary || info.node.is_some_and(is_router)
    }

    /// Handles the end of a lookup: caches the IMSI and starts the leg. If the HLR refused version 3, it is
    /// asked again in version 2.
    ///
    /// The leg starts even if the lookup failed, because its node may not need the IMSI.
    pub(super) fn handle_lookup_end(
        &mut self,
        now: Instant,
        lookup: ImsiLookup,
        ending: Ending,
        events: &mut Events,
    ) {
        let imsi = match ending {
            Ending::VersionRefused(_) if lookup.context == Context::GatewayV3 => {
                return self.send_lookup(now, ImsiLookup { context: Context::GatewayV2, ..lookup }, events);
            }
            Ending::Ended(components) => components.into_iter().find_map(|component| match component {
                Component::Result { reply: Reply::RoutingInfo(info), .. }
                    if !self.has_substitute_imsi(now, &info) =>
                {
                    Some(info.imsi)
                }
                _ => None,
            }),
            Ending::VersionRefused(_) | Ending::Aborted(..) | Ending::Undelivered(_) | Ending::Failed(_) => {
                None
            }
        };
        if let Some(imsi) = imsi {
            self.imsi_cache.insert(now, lookup.msisdn, imsi);
        }
        self.start_leg(now, lookup.node_leg, imsi, events);
    }

    /// Handles a gateway's sendRoutingInfoForSM by passing it to the bridge as an [`Enquiry`]. A dialogue
    /// with another operation, or without a usable MSISDN, is ended at once.
    pub(super) fn handle_enquiry(
        &mut self,
        now: Instant,
        transaction: TransactionId,
        opening: Opening,
        events: &mut Events,
    ) {
        let response = match opening.components.first() {
            // A router has relayed our own question to us. If we named ourselves, the push would follow it.
            Some(&Component::Invoke {
                id,
                operation: Operation::SendRoutingInfo(RoutingQuery { service_centre, .. }),
            }) if self.has_come_back(&opening, service_centre) => {
                Some(absent_subscriber(id, opening.context))
            }
            Some(&Component::Invoke {
                id,
                operation: Operation::SendRoutingInfo(RoutingQuery { msisdn, .. }),
            }) => match msisdn.and_then(|number| self.settings.numbering.subscriber(number).msisdn) {
                Some(msisdn) => {
                    return events.0.push_back(BackendEvent::Enquiry(Enquiry {
                        msisdn,
                        transaction,
                        invoke_id: id,
                        context: opening.context,
                    }));
                }
                None => Some(Component::Error { id, code: error::UNKNOWN_SUBSCRIBER }),
            },
            other => other.and_then(Component::reject_as_unexpected),
        };
        self.endpoint.provider.end(now, transaction, response.as_slice());
    }

    /// Answers a gateway's sendRoutingInfoForSM.
    ///
    /// If the IMSI is not known, the gateway is given a random temporary IMSI. Either IMSI is remembered, so
    /// that it identifies the subscriber when the gateway's push arrives.
    pub fn answer_enquiry(&mut self, now: Instant, enquiry: &Enquiry, answer: Reachability) {
        let temporary_imsi = || {
            Imsi::from_digits(&format!("{TEMPORARY_IMSI_MCC}{:012}", self.rng.random_range(0..10u64.pow(12))))
        };
        let id = enquiry.invoke_id;
        let imsi = match answer {
            Reachability::Reachable(imsi) => imsi.or_else(temporary_imsi),
            Reachability::Absent => None,
        };
        let response = match imsi {
            Some(imsi) => {
                self.issued_imsis.insert(now, imsi, enquiry.msisdn);
                Component::Result {
                    id,
                    reply: Reply::RoutingInfo(RoutingInfo { imsi, node: self.endpoint.own_number }),
                }
            }
            None => absent_subscriber(id, enquiry.context),
        };
        self.endpoint.provider.end(now, enquiry.transaction, &[response]);
    }
}
