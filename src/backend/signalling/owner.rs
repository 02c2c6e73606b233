//! The owner of each TCAP dialogue, and the types that identify legs, IMSI lookups and enquiries.

use serde::{Deserialize, Serialize};

use crate::cs;
use crate::ss7::map::Context;
use crate::ss7::{Opening, SavedAbort, TransactionId};
use crate::ussd::{Imsi, Msisdn};

slotmap::new_key_type! {
    /// Identifies a leg of a `map` back end.
    pub struct MapKey;
    /// Identifies a leg of a `udcp` back end.
    pub struct UdcpKey;
}

/// Identifies a leg on a legacy node. A transaction ID would not do, because a leg can exist before its TCAP
/// dialogue begins and after it ends.
#[derive(Clone, Copy)]
pub enum NodeLeg {
    Map(MapKey),
    Udcp(UdcpKey),
}

/// The TCAP dialogue that a leg has at one moment, as the bridge sees it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct NodeTransaction(pub(in crate::backend) TransactionId);

/// The abort of a [`NodeTransaction`], which the bridge keeps in a checkpoint.
#[derive(Serialize, Deserialize)]
pub struct NodeAbort(pub(in crate::backend) SavedAbort);

/// What a TCAP dialogue is used for, which decides where its events go.
pub enum Owner {
    /// The dialogue carries this leg's USSD.
    Leg(NodeLeg),
    /// The dialogue belongs to the leg of a subscriber on 2G or 3G.
    Subscriber(cs::LegKey),
    /// The dialogue asks the HLR for an IMSI.
    Lookup(ImsiLookup),
    /// A node began the dialogue with an empty TC-BEGIN, and has not yet sent its operation.
    EmptyBegin(Box<Opening>),
}

impl From<cs::LegKey> for Owner {
    fn from(key: cs::LegKey) -> Self {
        Self::Subscriber(key)
    }
}

/// A sendRoutingInfoForSM that we send to the HLR to learn a subscriber's IMSI.
#[derive(Clone, Copy)]
pub struct ImsiLookup {
    /// The leg that waits for the IMSI.
    pub node_leg: NodeLeg,
    pub msisdn: Msisdn,
    /// The application context in use. Version 3 is tried first, and then version 2.
    pub context: Context,
}

/// A sendRoutingInfoForSM from a gateway, which asks whether we serve a number. The bridge must answer it
/// with [`crate::backend::Backends::answer_enquiry`].
pub struct Enquiry {
    pub msisdn: Msisdn,
    pub(super) transaction: TransactionId,
    pub(super) invoke_id: i8,
    /// The application context, whose version decides the error code for an absent subscriber.
    pub(super) context: Context,
}

/// The bridge's answer to an [`Enquiry`].
pub enum Reachability {
    /// A push could be sent. The subscriber's IMSI is given if it is known.
    Reachable(Option<Imsi>),
    Absent,
}
