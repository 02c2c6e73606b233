//! sendRoutingInfoForSM, asked to learn an IMSI, and answered so that a gateway pushes through us.

use std::time::Instant;

use rand::RngExt;

use super::owner::{Enquiry, Lookup, Owner};
use super::stack::Signalling;
use crate::backend::event::{BackendEvent, Events};
use crate::ss7::map::{Component, Context, Open, Operation, Reply, RoutingInfo, RoutingQuery, error};
use crate::ss7::{Ending, Opening, TransactionId};
use crate::ussd::{Imsi, Msisdn};

/// ITU-T E.212 keeps this country code for private networks.
pub const LENT_COUNTRY: &str = "999";

impl Signalling {
    pub(super) fn look_up(&mut self, now: Instant, lookup: Lookup, events: &mut Events) {
        let Ok(peer) = self.settings.hlr.peer(&lookup.msisdn.into()) else {
            return self.resume(now, lookup.node_leg, None, events);
        };
        let query = RoutingQuery {
            msisdn: Some(lookup.msisdn.into()),
            service_centre: self.wire.own_number,
            wants_only_imsi: lookup.context == Context::GatewayV3,
        };
        let invoke = Component::Invoke { id: 1, operation: Operation::SendRoutingInfo(query) };
        self.wire.provider.begin(
            now,
            peer,
            Some((lookup.context, &Open::default())),
            &[invoke],
            Owner::Lookup(lookup),
        );
    }

    /// Whether the result has a token in place of the IMSI, as an SMS router's has (TS 29.002 12.1.3)
    /// and our own may. To a node, that token would name nobody or someone else.
    fn is_made_up(&self, now: Instant, info: &RoutingInfo) -> bool {
        let is_router =
            |node: Msisdn| self.settings.sms_routers.iter().any(|router| router.matches(node.digits()));
        let is_lent = info.imsi.digits().starts_with(LENT_COUNTRY) && self.lent.get(now, info.imsi).is_some();
        is_lent || info.node.is_some_and(is_router)
    }

    /// Without an answer the dialogue goes on, if its node can do without the IMSI.
    pub(super) fn looked_up(&mut self, now: Instant, lookup: Lookup, ending: Ending, events: &mut Events) {
        let imsi = match ending {
            Ending::VersionRefused(_) if lookup.context == Context::GatewayV3 => {
                return self.look_up(now, Lookup { context: Context::GatewayV2, ..lookup }, events);
            }
            Ending::Ended(components) => components.into_iter().find_map(|component| match component {
                Component::Result { reply: Reply::RoutingInfo(info), .. } if !self.is_made_up(now, &info) => {
                    Some(info.imsi)
                }
                _ => None,
            }),
            _ => None,
        };
        if let Some(imsi) = imsi {
            self.learned.insert(now, lookup.msisdn, imsi);
        }
        self.resume(now, lookup.node_leg, imsi, events);
    }

    pub(super) fn enquired(
        &mut self,
        now: Instant,
        transaction: TransactionId,
        opening: Opening,
        events: &mut Events,
    ) {
        let response = match opening.components.first() {
            Some(&Component::Invoke {
                id,
                operation: Operation::SendRoutingInfo(RoutingQuery { msisdn, .. }),
            }) => match msisdn.and_then(|number| self.settings.numbering.subscriber(number).msisdn) {
                Some(msisdn) => {
                    return events.0.push_back(BackendEvent::Enquiry(Enquiry {
                        msisdn,
                        transaction,
                        invoke: id,
                        context: opening.context,
                    }));
                }
                None => Some(Component::Error { id, code: error::UNKNOWN_SUBSCRIBER }),
            },
            other => other.and_then(Component::unexpected),
        };
        self.wire.provider.end(now, transaction, response.as_slice());
    }

    /// `reachable` holds the IMSI where that is known. Else the gateway is lent one,
    /// by which we know the subscriber when its push comes.
    pub fn answer_enquiry(&mut self, now: Instant, enquiry: &Enquiry, reachable: Option<Option<Imsi>>) {
        let lend =
            || Imsi::from_digits(&format!("{LENT_COUNTRY}{:012}", self.rng.random_range(0..10u64.pow(12))));
        let id = enquiry.invoke;
        let response = match reachable.and_then(|imsi| imsi.or_else(lend)) {
            Some(imsi) => {
                self.lent.insert(now, imsi, enquiry.msisdn);
                Component::Result {
                    id,
                    reply: Reply::RoutingInfo(RoutingInfo { imsi, node: self.wire.own_number }),
                }
            }
            None if enquiry.context == Context::GatewayV3 => {
                Component::Error { id, code: error::ABSENT_SUBSCRIBER_SM }
            }
            None => Component::Error { id, code: error::ABSENT_SUBSCRIBER },
        };
        self.wire.provider.end(now, enquiry.transaction, &[response]);
    }
}
