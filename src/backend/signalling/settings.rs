//! The settings of the SS7 stack: `[ss7]`, and the back ends that are reached through it.

use std::time::Duration;

use super::node_backend::NodeBackend;
use crate::ss7::{self, Addressing, GlobalTitleFormat, PointCode, TitlePattern};
use crate::ussd::{Msisdn, Nature, Numbering};

/// The settings of [`Signalling`](super::Signalling).
#[derive(Clone, Debug)]
pub struct Settings {
    /// Our own address, and the links.
    pub ss7: ss7::Settings,
    /// The back ends on legacy nodes. Their nodes may begin dialogues.
    pub backends: Vec<NodeBackend>,
    /// The global titles of other nodes that may begin dialogues.
    pub push_from: Vec<TitlePattern>,
    /// The global titles of the HLRs and MSCs that may pass on a dial string.
    pub dial_from: Vec<TitlePattern>,
    /// The subsystem from which we send pushes to 2G and 3G subscribers, or `None` if we send none.
    pub push_ssn: Option<u8>,
    /// The address of the HLR, to which sendRoutingInfoForSM is sent.
    pub hlr: Addressing,
    /// The numbers of SMS routers. If a result of sendRoutingInfoForSM names such a router as the serving
    /// node, its IMSI is a substitute and is ignored.
    pub sms_routers: Vec<TitlePattern>,
    /// Whether a gateway's sendRoutingInfoForSM is answered rather than refused.
    pub answers_routing_info: bool,
    /// How long an IMSI that was learnt from the HLR is kept.
    pub imsi_cache: Duration,
    pub numbering: Numbering,
}

impl Settings {
    /// Returns our global title as the international number that MAP parameters need. A national title is
    /// given its country code.
    pub fn own_number(&self) -> Option<Msisdn> {
        let digits = self.ss7.global_title.as_ref()?.digits();
        let is_national = self.ss7.title_format.nature_of_address == GlobalTitleFormat::NATIONAL;
        let completed = self.numbering.read(digits, Nature::National).filter(|_| is_national);
        completed.or_else(|| Msisdn::from_digits(digits))
    }

    /// Returns the point codes that are known to belong to end nodes. An HLR that is called by the
    /// subscriber's number is left out, because its point code may belong to a transfer point that translates
    /// the number.
    pub(super) fn node_point_codes(&self) -> Vec<PointCode> {
        let nodes = self.backends.iter().map(|backend| &backend.node().addressing);
        let hlr = Some(&self.hlr).filter(|hlr| !hlr.calls_subscriber());
        nodes.chain(hlr).filter_map(|addressing| addressing.point_code).collect()
    }
}
