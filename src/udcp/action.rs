//! The output of the UDCP state machine.

use super::pdu::{ErrorCode, ReleaseCode};
use super::wdp::Datagram;
use crate::ussd::dcs::Coded;

/// A USSD operation for the caller to perform, or an indication to pass to the UDCP user.
#[derive(PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub enum Action {
    /// Begin a dialogue with this string: in ProcessUSSDRequest from the mobile, or in USSDRequest from the
    /// network.
    Begin(Coded),
    /// Send this string in the open dialogue: in the result of USSDRequest from the mobile, or in the next
    /// USSDRequest from the network.
    Continue(Coded),
    /// End the dialogue if it is still open. The string, if any, is the final result that the peer is owed.
    End(Option<Coded>),
    /// Abort the dialogue, because the peer did not take its turn in time.
    Abort,
    /// A whole datagram has arrived (UDCP-Data.ind). `more` is the MTS flag of the PDU that completed it.
    Data { datagram: Datagram, more: bool },
    /// The peer sent RR, which means that it has nothing to send.
    ReceiveReady,
    /// The peer sent an Error PDU (UDCP-Error.ind).
    Error(ErrorCode),
    /// The dialogue has been released (UDCP-Release.ind). The datagram, if any, arrived with the release.
    Released(ReleaseCode, Option<Datagram>),
}
