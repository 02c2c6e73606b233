//! P-Charging-Vector as an application server writes it (TS 24.229 5.7.1.2, RFC 7315 4.6).

use super::syntax::Params;
use super::{Draft, Header, Message};

const MAX_ICID: usize = 256;

impl Message {
    /// The icid-value as it was written, quotes included.
    pub fn icid(&self) -> Option<&str> {
        let icid = Params(self.header(Header::PChargingVector)?).raw("icid-value");
        icid.filter(|icid| (1..=MAX_ICID).contains(&icid.len()))
    }
}

pub fn on_request(draft: Draft, icid: &str, ioi: &str) -> Draft {
    draft.with_pieces(Header::PChargingVector, &["icid-value=", icid, ";orig-ioi=", ioi])
}

/// Echoes the request's icid-value, else the dialog's, and its orig-ioi, and adds our term-ioi.
pub fn on_response(draft: Draft, request: &Message, dialog_icid: Option<&str>, ioi: &str) -> Draft {
    let Some(icid) = request.icid().or(dialog_icid) else { return draft };
    let vector = Params(request.header(Header::PChargingVector).unwrap_or_default());
    let (name, origin) = vector.raw("orig-ioi").map_or(("", ""), |origin| (";orig-ioi=", origin));
    draft.with_pieces(Header::PChargingVector, &["icid-value=", icid, name, origin, ";term-ioi=", ioi])
}
