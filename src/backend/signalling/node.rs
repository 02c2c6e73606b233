//! A legacy node: its address, and how MAP-OPEN must identify the subscriber to it.

use crate::ss7::addressing::{Addressing, require_imsi, require_msisdn};
use crate::ss7::map::{Open, Reference};
use crate::ss7::{RemoteAddress, Undelivered};
use crate::ussd::{FromApplication, Msisdn, Number, Subscriber};

/// How a TC-BEGIN identifies the subscriber. The `subscriber` key selects it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SubscriberNaming {
    /// As `Imsi` if the IMSI is known, and otherwise as `Msisdn`.
    #[default]
    Either,
    /// The IMSI is the destination reference, and the MSISDN is in the operation's argument.
    Imsi,
    /// The MSISDN is the destination reference.
    Msisdn,
    /// Ericsson's older form. The destination reference is an IMSI without the octet for its type of number,
    /// and MAP-OPEN also carries the MSISDN.
    Ericsson,
    /// Ericsson's form as jSS7 reads it. The IMSI has the octet for its type of number, and MAP-OPEN also
    /// carries the MSISDN and the VLR's number.
    EricssonTyped,
}

/// What the originationReference of MAP-OPEN holds.
#[derive(Clone, Copy, Debug, Default)]
pub enum OriginationReference {
    #[default]
    OwnNumber,
    Number(Msisdn),
    Absent,
}

/// The settings that every back end on a legacy node has, whether the node speaks plain MAP or UDCP.
#[derive(Clone, Debug)]
pub struct Node {
    pub addressing: Addressing,
    pub naming: SubscriberNaming,
    pub origination: OriginationReference,
    /// The VLR's number in Ericsson's MAP-OPEN. If it is not set, the typed form carries our own number, and
    /// the older form carries no number.
    pub vlr_number: Option<Msisdn>,
    /// Whether the HLR is asked for the subscriber's IMSI when no registration has supplied it.
    pub learns_imsi: bool,
}

/// The addresses and identities for a TC-BEGIN to a node about one subscriber.
pub struct BeginParameters {
    /// The node's SCCP address and M3UA destination.
    pub peer: RemoteAddress,
    /// The contents of MAP-OPEN.
    pub open: Open,
    /// The MSISDN to put in the operation's argument, if the node expects it there.
    pub msisdn: Option<Number>,
}

impl Node {
    /// Whether `peer`, the sender of a TC-BEGIN, is this node.
    pub fn matches(&self, peer: &RemoteAddress) -> bool {
        self.addressing.matches(peer)
    }

    /// Builds the parameters of a TC-BEGIN about `subscriber`. The error says why the node cannot be
    /// addressed, which is usually that it needs an MSISDN or an IMSI that is not known.
    pub fn begin_parameters(
        &self,
        subscriber: &Subscriber,
        own_number: Option<Msisdn>,
    ) -> Result<BeginParameters, &'static str> {
        let destination = match (self.naming, subscriber.imsi) {
            (SubscriberNaming::Msisdn, _) | (SubscriberNaming::Either, None) => {
                Reference::from(require_msisdn(subscriber)?)
            }
            (SubscriberNaming::Either | SubscriberNaming::Imsi | SubscriberNaming::EricssonTyped, _) => {
                Reference::Imsi(require_imsi(subscriber)?)
            }
            (SubscriberNaming::Ericsson, _) => Reference::BareImsi(require_imsi(subscriber)?),
        };
        let origin = match self.origination {
            OriginationReference::OwnNumber => own_number,
            OriginationReference::Number(number) => Some(number),
            OriginationReference::Absent => None,
        };
        let mut open =
            Open { destination: Some(destination), origin: origin.map(Reference::from), ..Open::default() };
        let mut argument_msisdn = None;
        match self.naming {
            SubscriberNaming::Either | SubscriberNaming::Imsi => {
                argument_msisdn = subscriber.msisdn.map(Number::from)
            }
            SubscriberNaming::Msisdn => {}
            SubscriberNaming::Ericsson | SubscriberNaming::EricssonTyped => {
                open.msisdn = Some(require_msisdn(subscriber)?.into());
                let by_default = own_number.filter(|_| self.naming == SubscriberNaming::EricssonTyped);
                open.vlr = self.vlr_number.or(by_default).map(Number::from);
            }
        }
        Ok(BeginParameters { peer: self.addressing.peer(subscriber)?, open, msisdn: argument_msisdn })
    }

    /// Returns the turn that ends a dialogue whose dial string did not reach the node.
    pub fn turn_for_undelivered(&self, why: Undelivered) -> FromApplication {
        // The network may lack a translation for one subscriber's global title while the node serves everyone
        // else, so the node does not count as unavailable.
        if why == Undelivered::NO_TRANSLATION && self.addressing.calls_subscriber() {
            FromApplication::Unaddressable(why.to_string())
        } else {
            FromApplication::Unavailable(why.to_string())
        }
    }
}
