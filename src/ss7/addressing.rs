//! How a legacy node, an HLR or an MSC is addressed in SCCP (TS 29.002 6.1.3).

use super::m3ua::Destination;
use super::{GlobalTitle, GlobalTitleFormat, PointCode, RemoteAddress, sccp};
use crate::ussd::{Imsi, Msisdn, Subscriber};

/// The most digits that a mobile global title may have.
const MAX_TITLE_DIGITS: usize = 15;

/// One network's row in the translation from IMSI to mobile global title (ITU-T E.214).
#[derive(Clone, Debug)]
pub struct MobileTitle {
    /// The MCC and MNC that the IMSI starts with.
    pub network: String,
    /// The country code and network code that replace the MCC and MNC.
    pub prefix: String,
}

/// Where the digits of the called global title come from.
#[derive(Clone, Debug)]
pub enum Called {
    /// The node's own global title. If the node has none, messages are routed on its point code and
    /// subsystem.
    Node,
    /// The subscriber's MSISDN, which the network translates to a node.
    Msisdn,
    /// The subscriber's MSISDN, with this country code removed.
    NationalMsisdn(String),
    /// The subscriber's IMSI (ITU-T E.212).
    Imsi,
    /// A mobile global title that this table derives from the IMSI. A VLR addresses the subscriber's HLR in
    /// the same way.
    MobileTitle(Vec<MobileTitle>),
}

/// The settings from which the SCCP called party address of a node or an HLR is built.
#[derive(Clone, Debug)]
pub struct Addressing {
    /// The node's own global title, which also identifies the dialogues that the node begins.
    pub global_title: Option<GlobalTitle>,
    /// The destination point code. Without it, messages go to any transfer point, which translates the global
    /// title.
    pub point_code: Option<PointCode>,
    pub ssn: u8,
    /// The translation type, numbering plan and nature of address of the called global title.
    pub format: GlobalTitleFormat,
    pub called: Called,
}

/// Returns the subscriber's MSISDN, or an error for the operator if it is not known.
pub fn require_msisdn(subscriber: &Subscriber) -> Result<Msisdn, &'static str> {
    subscriber.msisdn.ok_or("the node needs the subscriber's MSISDN, which is not known")
}

/// Returns the subscriber's IMSI, or an error for the operator if it is not known.
pub fn require_imsi(subscriber: &Subscriber) -> Result<Imsi, &'static str> {
    subscriber.imsi.ok_or("the node needs the subscriber's IMSI, which is not known: see learn_imsi")
}

impl Addressing {
    /// Returns the destination that M3UA routes on.
    pub fn destination(&self) -> Destination {
        self.point_code.map_or(Destination::Any, Destination::Exactly)
    }

    /// Whether the called global title is derived from the subscriber's MSISDN or IMSI.
    pub fn calls_subscriber(&self) -> bool {
        !matches!(self.called, Called::Node)
    }

    /// Whether `peer`, the sender of a TC-BEGIN, is this node. Global titles are compared if both have one.
    /// Otherwise the sender must route on SSN and have this node's point code.
    pub fn matches(&self, peer: &RemoteAddress) -> bool {
        match (&self.global_title, peer.address.global_title.digits()) {
            (Some(title), Some(digits)) => title.digits() == digits,
            _ => {
                peer.address.route_on_ssn
                    && matches!(peer.destination, Destination::Exactly(point) | Destination::Behind { point, .. }
                        if self.point_code == Some(point))
            }
        }
    }

    /// Returns the address for a dialogue about `subscriber`. The error says why no address can be built.
    pub fn peer(&self, subscriber: &Subscriber) -> Result<RemoteAddress, &'static str> {
        let address_for = |digits: &str| sccp::global_title_address(digits, self.ssn, self.format);
        let address = match (&self.called, &self.global_title) {
            (Called::Node, Some(title)) => address_for(title.digits()),
            (Called::Node, None) => {
                sccp::point_code_address(self.point_code.ok_or("the node has no address")?, self.ssn)
            }
            (Called::Msisdn, _) => address_for(require_msisdn(subscriber)?.digits()),
            (Called::NationalMsisdn(country_code), _) => {
                let msisdn = require_msisdn(subscriber)?;
                let national = msisdn.digits().strip_prefix(country_code);
                address_for(
                    national
                        .ok_or("the node is called by a national number, and the subscriber's is foreign")?,
                )
            }
            (Called::Imsi, _) => address_for(require_imsi(subscriber)?.digits()),
            (Called::MobileTitle(table), _) => address_for(&mobile_title(table, require_imsi(subscriber)?)?),
        };
        Ok(RemoteAddress { address, destination: self.destination() })
    }
}

/// Derives the E.214 mobile global title from an IMSI, by the row with the longest matching network. Digits
/// after the 15th are dropped (TS 29.002 6.1.3.3.2).
fn mobile_title(table: &[MobileTitle], imsi: Imsi) -> Result<String, &'static str> {
    let rows = table.iter().filter(|row| imsi.digits().starts_with(&row.network));
    let row = rows
        .max_by_key(|row| row.network.len())
        .ok_or("the back end's e214 table lacks the subscriber's network")?;
    Ok(row
        .prefix
        .chars()
        .chain(imsi.digits().chars().skip(row.network.len()))
        .take(MAX_TITLE_DIGITS)
        .collect())
}
