//! The simulated HLR's register of 2G subscribers, from which it answers sendRoutingInfoForSM.
//!
//! Every international number is a subscriber, unless the configuration says otherwise.

use std::time::{Duration, Instant};

use crate::config::node::{Handset, ListedSubscriber, Settings, State};
use crate::ss7::map::{Component, Context, Reply, RoutingInfo, RoutingQuery, error};
use crate::ussd::{Imsi, Msisdn, Number, Subscriber};
use crate::util::cache::Cache;

/// How long the HLR remembers which number it gave an IMSI for.
const IMSI_LIFETIME: Duration = Duration::from_secs(3600);

/// Makes up the IMSI of a number: the test network 001-01, followed by the number's last ten digits.
pub fn lab_imsi(number: &str) -> Option<Imsi> {
    let last_digits = number.get(number.len().saturating_sub(10)..)?;
    Imsi::from_digits(&format!("00101{last_digits:0>10}"))
}

fn imsi_of(listed: &ListedSubscriber) -> Option<Imsi> {
    listed.imsi.or_else(|| lab_imsi(listed.number.digits()))
}

/// The subscribers of the simulated 2G network.
pub struct Hlr {
    msc_number: Option<Msisdn>,
    listed: Vec<ListedSubscriber>,
    default_handset: Handset,
    /// The number behind each IMSI that the HLR has given out, since a push to the MSC may name only the IMSI.
    numbers: Cache<Imsi, Msisdn>,
}

impl Hlr {
    pub fn new(settings: &Settings) -> Self {
        Self {
            msc_number: settings.msc_number,
            listed: settings.subscribers.clone(),
            default_handset: settings.default_handset.clone(),
            numbers: Cache::new(IMSI_LIFETIME),
        }
    }

    /// Finds the subscriber whom a push names. Returns the name to print, and the subscriber's handset.
    pub fn find(&self, now: Instant, named: &Subscriber) -> (String, &Handset) {
        let number = named.msisdn.or_else(|| self.numbers.get(now, named.imsi?));
        let listed = self.listed.iter().find(|listed| match number {
            Some(number) => listed.number == number,
            None => imsi_of(listed) == named.imsi,
        });
        let number = number.or(listed.map(|listed| listed.number));
        let name = number.map_or_else(|| named.name(), |number| number.to_string());
        (name, listed.map_or(&self.default_handset, |listed| &listed.handset))
    }

    /// Returns the answer to the sendRoutingInfoForSM whose invoke ID is `id`.
    pub fn routing_info(
        &mut self,
        now: Instant,
        context: Context,
        id: i8,
        query: &RoutingQuery,
    ) -> Component {
        let failure = |code| Component::Error { id, code };
        let Some(number) = query.msisdn.and_then(Number::international) else {
            return failure(error::UNEXPECTED_DATA_VALUE);
        };
        let listed = self.listed.iter().find(|listed| listed.number == number);
        match listed.map_or(&self.default_handset, |listed| &listed.handset).state {
            State::Idle | State::Busy => {}
            // Version 2 of the context does not have the error absentSubscriberSM.
            State::Absent if context == Context::GatewayV2 => return failure(error::ABSENT_SUBSCRIBER),
            State::Absent => return failure(error::ABSENT_SUBSCRIBER_SM),
            State::Unknown => return failure(error::UNKNOWN_SUBSCRIBER),
        }
        let Some(imsi) = listed.map_or_else(|| lab_imsi(number.digits()), imsi_of) else {
            return failure(error::SYSTEM_FAILURE);
        };
        self.numbers.insert(now, imsi, number);
        Component::Result { id, reply: Reply::RoutingInfo(RoutingInfo { imsi, node: self.msc_number }) }
    }
}
