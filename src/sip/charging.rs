//! Reads and writes P-Charging-Vector as an application server must (TS 24.229 5.7.1.2, RFC 7315 4.6).
//!
//! The header carries the IMS charging identifier (ICID), which correlates the charging records of a
//! session, and the inter-operator identifiers (IOI) of the originating and terminating networks.

use super::syntax::Params;
use super::{Draft, Header, Message};

const MAX_ICID_LENGTH: usize = 256;

impl Message {
    /// Returns the icid-value of P-Charging-Vector as it was written, with any quotes. Returns `None` if
    /// the value is absent, empty or longer than 256 bytes.
    pub fn icid(&self) -> Option<&str> {
        let icid = Params(self.header(Header::PChargingVector)?).raw("icid-value");
        icid.filter(|icid| (1..=MAX_ICID_LENGTH).contains(&icid.len()))
    }
}

/// Adds P-Charging-Vector to a request that ussid sends, with `ioi` as the orig-ioi.
pub fn add_to_request(draft: Draft, icid: &str, ioi: &str) -> Draft {
    draft.with_pieces(Header::PChargingVector, &["icid-value=", icid, ";orig-ioi=", ioi])
}

/// Adds P-Charging-Vector to the response to `request`, with `ioi` as the term-ioi.
///
/// The header echoes the request's icid-value and orig-ioi. If the request has no icid-value, `dialog_icid`
/// is used, and if that is `None` too, no header is added.
pub fn add_to_response(draft: Draft, request: &Message, dialog_icid: Option<&str>, ioi: &str) -> Draft {
    let Some(icid) = request.icid().or(dialog_icid) else { return draft };
    let vector = Params(request.header(Header::PChargingVector).unwrap_or_default());
    let orig_ioi = vector.raw("orig-ioi");
    let orig_ioi_name = if orig_ioi.is_some() { ";orig-ioi=" } else { "" };
    let pieces = ["icid-value=", icid, orig_ioi_name, orig_ioi.unwrap_or_default(), ";term-ioi=", ioi];
    draft.with_pieces(Header::PChargingVector, &pieces)
}
