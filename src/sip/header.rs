//! The names of the header fields that ussid knows, with their compact forms (RFC 3261 7.3.3).

/// Defines [`Header`] from a list of `Variant = "Name" | "compact name"`, where the compact name is
/// optional.
macro_rules! headers {
    ($($variant:ident = $name:literal $(| $compact:literal)?,)*) => {
        /// A header field that ussid reads or writes. The parser skips all other fields.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Header {
            $($variant,)*
        }

        impl Header {
            /// Returns the full name, as ussid writes it in messages.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// Returns this header's bit in a 64-bit set of headers.
            pub(super) fn bit(self) -> u64 {
                const { assert!([$($name,)*].len() <= 64) };
                1 << self as u8
            }

            /// Looks up a header by its full or compact name, ignoring case.
            pub fn from_name(name: &str) -> Option<Self> {
                $(if name.eq_ignore_ascii_case($name) $(|| name.eq_ignore_ascii_case($compact))? {
                    return Some(Self::$variant);
                })*
                None
            }
        }
    };
}

headers! {
    Via = "Via" | "v",
    From = "From" | "f",
    To = "To" | "t",
    CallId = "Call-ID" | "i",
    CSeq = "CSeq",
    ContentLength = "Content-Length" | "l",
    ContentType = "Content-Type" | "c",
    MaxForwards = "Max-Forwards",
    Contact = "Contact" | "m",
    RecordRoute = "Record-Route",
    Route = "Route",
    Accept = "Accept",
    AcceptContact = "Accept-Contact" | "a",
    AcceptEncoding = "Accept-Encoding",
    Allow = "Allow",
    Authorization = "Authorization",
    ContentDisposition = "Content-Disposition",
    ContentEncoding = "Content-Encoding" | "e",
    Event = "Event" | "o",
    Expires = "Expires",
    InfoPackage = "Info-Package",
    MinSe = "Min-SE",
    PAccessNetworkInfo = "P-Access-Network-Info",
    PAssertedIdentity = "P-Asserted-Identity",
    PAssociatedUri = "P-Associated-URI",
    PChargingVector = "P-Charging-Vector",
    PServedUser = "P-Served-User",
    PVisitedNetworkId = "P-Visited-Network-ID",
    RAck = "RAck",
    RecvInfo = "Recv-Info",
    Require = "Require",
    RetryAfter = "Retry-After",
    RSeq = "RSeq",
    SessionExpires = "Session-Expires" | "x",
    SubscriptionState = "Subscription-State",
    Supported = "Supported" | "k",
    Unsupported = "Unsupported",
    Warning = "Warning",
}
