//! Builds the REGISTER of a simulated handset, or the third-party REGISTER in which an S-CSCF would pass
//! that request on to an application server.

use super::identity::PublicIdentity;
use crate::sip::{Draft, Envelope, Header, UnsentRequest};
use crate::ussi::registration::NETWORK_INITIATED_TAG;

/// What a handset says about itself when it registers.
#[derive(Clone)]
pub struct Registration {
    pub identity: PublicIdentity,
    /// Whether the handset reports that 3GPP PS data off is active.
    pub is_data_off: bool,
    /// The access type for P-Access-Network-Info, such as `3GPP-E-UTRAN-FDD`.
    pub access: String,
    /// The value for P-Visited-Network-ID, or `None` if the handset is in its home network.
    pub visited_network: Option<String>,
    /// The lifetime of the registration in seconds, for the Expires header. A value of 0 deregisters.
    pub expires: u32,
}

/// The values in a REGISTER that come from the sending SIP agent, and not from the [`Registration`].
pub struct RegisterContext<'a> {
    /// The home network's domain.
    pub domain: &'a str,
    /// The agent's contact URI, in angle brackets.
    pub contact: &'a str,
    pub call_id: &'a str,
    pub cseq: u32,
    /// Whether to build the S-CSCF's third-party REGISTER instead of the handset's own REGISTER.
    pub is_third_party: bool,
}

impl Registration {
    /// Makes a registration for ten minutes, on LTE in the home network.
    pub fn new(identity: PublicIdentity) -> Self {
        Self {
            identity,
            is_data_off: false,
            access: "3GPP-E-UTRAN-FDD".to_owned(),
            visited_network: None,
            expires: 600,
        }
    }

    /// Builds the REGISTER request.
    pub fn request(&self, context: RegisterContext<'_>) -> UnsentRequest {
        let RegisterContext { domain, contact, call_id, cseq, is_third_party } = context;
        let user = format!("<{}>", self.identity.sip_uri(domain));
        let uri = format!("sip:{domain}");
        let from = format!("{user};tag={cseq}");
        let envelope =
            Envelope { method: "REGISTER", uri: &uri, route: "", from: &from, to: &user, call_id, cseq };
        let data_off = if self.is_data_off { "active" } else { "inactive" };
        let mut headers = Draft::default()
            .with(
                Header::Contact,
                format_args!("{contact};{NETWORK_INITIATED_TAG};+g.3gpp.ps-data-off=\"{data_off}\""),
            )
            .with(Header::Expires, self.expires)
            .with(Header::PAccessNetworkInfo, format_args!("{};network-provided", self.access));
        if let Some(network) = &self.visited_network {
            headers = headers.with(Header::PVisitedNetworkId, network);
        }
        let handset_register = UnsentRequest::new(envelope, &headers);
        if !is_third_party {
            return handset_register;
        }
        // The third-party REGISTER carries the handset's REGISTER as its body.
        let embedded = handset_register.with_via("SIP/2.0/UDP handset.invalid;branch=z9hG4bK1");
        let by_number = self.identity.tel_uri().map(|uri| format!(", <{uri}>")).unwrap_or_default();
        let third_party = Draft::default()
            .with(Header::Contact, contact)
            .with(Header::Expires, self.expires)
            .with(Header::PAssociatedUri, format_args!("{user}{by_number}"))
            .with_body("message/sip", String::from_utf8_lossy(&embedded).into_owned());
        UnsentRequest::new(Envelope { from: &format!("{contact};tag={cseq}"), ..envelope }, &third_party)
    }
}
