//! The settings in `[cs]`.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::ss7::{Addressing, TitlePattern};
use crate::ussd::{Msisdn, Numbering};

/// The settings of [`Cs`](super::Cs). By default no dialogue is carried over 2G or 3G. The SS7 stack has
/// `cs.dial_from`, because it decides who may begin a dialogue.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// How pushes are sent, or `None` if they are not.
    pub push: Option<Arc<PushSettings>>,
    pub euse: Option<EuseSettings>,
    pub numbering: Numbering,
}

#[derive(Debug)]
pub struct PushSettings {
    pub route: PushRoute,
    pub hlr: Addressing,
    /// The subsystem number in our calling party address.
    pub ssn: u8,
    /// Whether the TC-BEGIN is sent empty, for nodes that cannot join SCCP segments.
    pub opens_first: bool,
    /// Our global title as an international number.
    pub own_number: Option<Msisdn>,
}

/// The node to which a push is sent.
#[derive(Debug)]
pub enum PushRoute {
    /// The HLR, which passes it on to the subscriber's VLR.
    Hlr,
    /// The node that the HLR names in its answer to sendRoutingInfoForSM.
    Msc {
        /// Makes the node's address from its number.
        addressing: Addressing,
        /// The numbers of SMS routers, which the HLR's answer may name in place of the MSC.
        sms_routers: Vec<TitlePattern>,
    },
}

/// How ussid connects to osmo-hlr as an external USSD entity (EUSE).
#[derive(Clone, Debug)]
pub struct EuseSettings {
    /// The HLR's GSUP address.
    pub address: SocketAddr,
    /// The name after `euse` in the HLR's configuration.
    pub name: String,
    /// The address of the HLR's control interface.
    pub ctrl: SocketAddr,
}
