//! A handset's REGISTER, and the third-party REGISTER that a core would make of it.

use super::identity::PublicIdentity;
use crate::sip::{Draft, Envelope, Header, Unsent};
use crate::ussi::registration::NETWORK_INITIATED_TAG;

#[derive(Clone)]
pub struct Registration {
    pub identity: PublicIdentity,
    pub is_data_off: bool,
    /// An access type for P-Access-Network-Info.
    pub access: String,
    /// `None` is at home.
    pub visited_network: Option<String>,
    /// 0 deregisters.
    pub seconds: u32,
}

impl Registration {
    pub fn new(identity: PublicIdentity) -> Self {
        Self {
            identity,
            is_data_off: false,
            access: "3GPP-E-UTRAN-FDD".to_owned(),
            visited_network: None,
            seconds: 600,
        }
    }

    /// `contact` is in angle brackets. `call` is the Call-ID and the CSeq. `is_own` asks for the handset's own.
    pub fn request(&self, domain: &str, contact: &str, (call_id, cseq): (&str, u32), is_own: bool) -> Unsent {
        let user = format!("<{}>", self.identity.sip_uri(domain));
        let (uri, from) = (format!("sip:{domain}"), format!("{user};tag={cseq}"));
        let envelope =
            Envelope { method: "REGISTER", uri: &uri, route: "", from: &from, to: &user, call_id, cseq };
        let data_off = if self.is_data_off { "active" } else { "inactive" };
        let own = Draft::default()
            .with(
                Header::Contact,
                format_args!("{contact};{NETWORK_INITIATED_TAG};+g.3gpp.ps-data-off=\"{data_off}\""),
            )
            .with(Header::Expires, self.seconds)
            .with(Header::PAccessNetworkInfo, format_args!("{};network-provided", self.access));
        let own = self
            .visited_network
            .iter()
            .fold(own, |own, network| own.with(Header::PVisitedNetworkId, network));
        if is_own {
            return Unsent::new(envelope, &own);
        }
        let own = Unsent::new(envelope, &own).with_via("SIP/2.0/UDP handset.invalid;branch=z9hG4bK1");
        let by_number = self.identity.tel_uri().map(|uri| format!(", <{uri}>")).unwrap_or_default();
        let third_party = Draft::default()
            .with(Header::Contact, contact)
            .with(Header::Expires, self.seconds)
            .with(Header::PAssociatedUri, format_args!("{user}{by_number}"))
            .with_body("message/sip", String::from_utf8_lossy(&own).into_owned());
        Unsent::new(Envelope { from: &format!("{contact};tag={cseq}"), ..envelope }, &third_party)
    }
}
