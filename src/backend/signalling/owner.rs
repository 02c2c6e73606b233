//! What each TCAP dialogue belongs to: a leg, a lookup of an IMSI, or a node's enquiry.

use crate::ss7::map::Context;
use crate::ss7::{Opening, TransactionId};
use crate::ussd::Msisdn;

slotmap::new_key_type! {
    /// Identifies a leg of a `map` back end.
    pub struct MapKey;
    /// Identifies a leg of a `udcp` back end.
    pub struct UdcpKey;
}

/// A leg. It can outlive a TCAP dialogue, or have none yet.
#[derive(Clone, Copy)]
pub enum NodeLeg {
    Map(MapKey),
    Udcp(UdcpKey),
}

/// Whose a TCAP dialogue is.
pub enum Owner {
    Leg(NodeLeg),
    Lookup(Lookup),
    /// Accepted, with no operation yet.
    Empty(Box<Opening>),
}

#[derive(Clone, Copy)]
pub struct Lookup {
    pub node_leg: NodeLeg,
    pub msisdn: Msisdn,
    pub context: Context,
}

/// A gateway's question whether we serve a number. It is owed [`crate::backend::Backends::answer_enquiry`].
pub struct Enquiry {
    pub msisdn: Msisdn,
    pub(super) transaction: TransactionId,
    pub(super) invoke: i8,
    pub(super) context: Context,
}
