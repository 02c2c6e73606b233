//! Sorts the steps of a whole trace into legs, and works out whose each leg is and who is at its far end.

use std::collections::HashMap;
use std::time::Instant;

use super::Step;
use super::opening::{Opening, Purpose, Side};
use super::roles::Roles;
use super::tracker::{LegTracker, identify};
use crate::net::tap::PacketDirection;
use crate::ss7::map::{SSN_HLR, SSN_MSC};
use crate::ss7::sccp::ssn_of;
use crate::ussd::Numbering;

/// The subsystem number of a VLR (TS 23.003 8.1).
const SSN_VLR: u8 = 7;

/// One leg of a trace.
pub struct Leg<'a> {
    pub opening: Opening,
    pub first: &'a Step,
}

/// The legs of a trace. The limit on a trace's messages bounds both lists.
pub struct Legs<'a> {
    legs: Vec<Leg<'a>>,
    /// For each step, the index of its leg. It is `None` if the start of that leg is not in the trace.
    indices: Vec<Option<usize>>,
}

impl<'a> Legs<'a> {
    /// Finds the legs. A leg that has only an IMSI is given the number that another leg pairs with that IMSI,
    /// such as the routing query before a push.
    pub fn find(steps: impl IntoIterator<Item = &'a Step>) -> Self {
        let now = Instant::now();
        let mut tracker = LegTracker::default();
        let mut legs = Vec::<Leg<'_>>::new();
        let mut indices = Vec::new();
        let mut numbers = HashMap::new();
        for step in steps {
            let (keys, opening) = identify(step, None, Numbering::NONE);
            let index = match opening {
                Some(opening) => {
                    legs.push(Leg { opening, first: step });
                    Some(legs.len() - 1)
                }
                None => tracker.get(now, &keys),
            };
            tracker.set(now, keys, index);
            indices.push(index);
            let Some((index, signal)) = index.zip(step.content.signal()) else { continue };
            let opening = &mut legs[index].opening;
            if matches!(opening.purpose, Purpose::Pending) {
                *opening = Opening::resumed(&opening.subscriber, signal, Numbering::NONE);
            }
            let subscriber = &mut opening.subscriber;
            match (signal.routed_imsi().or(subscriber.imsi), subscriber.msisdn) {
                (Some(imsi), Some(number)) => drop(numbers.insert(imsi, number)),
                (Some(imsi), None) => subscriber.msisdn = numbers.get(&imsi).copied(),
                (None, _) => {}
            }
        }
        for Leg { opening: Opening { subscriber, .. }, .. } in &mut legs {
            subscriber.msisdn = subscriber.msisdn.or_else(|| numbers.get(&subscriber.imsi?).copied());
        }
        Self { legs, indices }
    }

    /// Returns the leg of each step, in the order of the steps.
    pub fn of_each_step(&self) -> impl Iterator<Item = Option<&Leg<'a>>> {
        self.indices.iter().map(|index| self.legs.get((*index)?))
    }
}

impl Leg<'_> {
    /// Returns the side of the server on which the leg lies, if it is one of the server's TCAP dialogues.
    pub fn side(&self, roles: &Roles) -> Option<Side> {
        self.first.content.signal()?;
        self.opening.purpose.side(roles.direction(self.first)?)
    }

    /// Names the node at the far end of a TCAP dialogue on the subscriber's side, by its subsystem.
    pub fn core_node(&self, roles: &Roles) -> Option<&'static str> {
        let begin = self.first.content.signal().filter(|_| self.side(roles) == Some(Side::Subscriber))?;
        let node = match roles.direction(self.first)? {
            PacketDirection::Sent => &begin.to,
            PacketDirection::Received => &begin.from,
        };
        Some(match ssn_of(&node.address) {
            _ if matches!(self.opening.purpose, Purpose::RoutingQuery) => "HLR",
            Some(SSN_HLR) => "HLR",
            Some(SSN_VLR) => "VLR",
            Some(SSN_MSC) => "MSC",
            _ => "2G core",
        })
    }
}
