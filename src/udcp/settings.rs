//! The settings of a UDCP provider.

use std::time::Duration;

use super::wdp;

/// One of the two ends of a USSD dialogue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Mobile,
    Network,
}

/// The addressing, timers and counters of a UDCP provider.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The service code, such as `*138#`, with which the mobile begins a dialogue. The network uses it to
    /// find the USSD node (6.4).
    pub service_code: String,
    /// The identifier of the UDCP information element. No public assignment is known. The default is 0x80.
    pub iei: u8,
    /// The network element identifier (NEI), which starts every string from the network. The mobile does not
    /// send it. The default is 0.
    pub nei: u8,
    /// The idle timer (IT): how long we keep the turn, waiting for data to send, before we send RR (7.8.1).
    /// The default is 2 s.
    pub idle_timer: Duration,
    /// MaxNumOfRR: the limit on consecutive RR PDUs, at which an idle dialogue is released (7.8.2). The
    /// default is 3.
    pub max_rr: u8,
    /// The age at which a dialogue is released, to refresh the network's USSD timer (6.5). The default is
    /// 540 s.
    pub refresh_after: Duration,
    /// Whether Data_Long PDUs are accepted. If false, they are refused with EXTADDRNOTSUPP, as the 1998
    /// edition allows. The default is true.
    pub external_addressing: bool,
}

impl Settings {
    /// The identifiers that `iei` must not have, because WDP uses them.
    pub const RESERVED_IEIS: [u8; 5] = wdp::IEIS;

    pub fn new(service_code: String) -> Self {
        Self {
            service_code,
            iei: 0x80,
            nei: 0,
            idle_timer: Duration::from_secs(2),
            max_rr: 3,
            refresh_after: Duration::from_secs(540),
            external_addressing: true,
        }
    }
}
