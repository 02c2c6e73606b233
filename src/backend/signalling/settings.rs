//! The settings of the SS7 stack: `[ss7]`, and the back ends that are reached through it.

use std::time::Duration;

use super::addressing::Addressing;
use super::node_backend::NodeBackend;
use super::titles::TitlePattern;
use crate::ss7::{self, PointCode, TitleFormat};
use crate::ussd::{Msisdn, Nature, Numbering};

#[derive(Clone, Debug)]
pub struct Settings {
    pub ss7: ss7::Settings,
    /// The back ends on legacy nodes. Those nodes may begin dialogues, and so may the nodes in `push_from`.
    pub backends: Vec<NodeBackend>,
    pub push_from: Vec<TitlePattern>,
    /// Where sendRoutingInfoForSM goes.
    pub hlr: Addressing,
    /// Serving nodes in its result that show the IMSI to be made up.
    pub sms_routers: Vec<TitlePattern>,
    pub answers_routing_info: bool,
    pub imsi_cache: Duration,
    pub numbering: Numbering,
}

impl Settings {
    /// Our global title as MAP has it, which is always international.
    pub(super) fn own_number(&self) -> Option<Msisdn> {
        let digits = self.ss7.global_title.as_ref()?.digits();
        let is_national = self.ss7.title_format.nature_of_address == TitleFormat::NATIONAL;
        let completed = self.numbering.read(digits, Nature::National).filter(|_| is_national);
        completed.or_else(|| Msisdn::from_digits(digits))
    }

    /// The point codes that are known to be nodes'. An HLR that is called by the subscriber's number is
    /// left out, because its point code may be that of a transfer point which translates the number.
    pub(super) fn node_points(&self) -> Vec<PointCode> {
        let nodes = self.backends.iter().map(|backend| &backend.node().addressing);
        let hlr = Some(&self.hlr).filter(|hlr| !hlr.calls_subscriber());
        nodes.chain(hlr).filter_map(|addressing| addressing.point_code).collect()
    }
}
