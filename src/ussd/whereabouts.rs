//! Where a subscriber is, as far as the access network knows.

/// The access network and the country from which a subscriber dialled.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Whereabouts {
    /// The type of access, such as `3GPP-E-UTRAN-FDD`, or `cs` for 2G and 3G. It is empty if the core did not say.
    pub access: Box<str>,
    /// The name of the network that serves the subscriber. On 2G and 3G it is the number of their VLR. It is
    /// empty if the core did not say.
    pub visited_network: Box<str>,
    /// True if the visited network is known, and is not one of the operator's own.
    pub is_roaming: bool,
    /// The MCC and MNC of the subscriber's IMSI, if the IMSI is known.
    pub home_network: Option<Box<str>>,
}
