macro_rules! headers {
    ($($variant:ident = $name:literal $(| $compact:literal)?,)*) => {
        /// The header fields that we read or write. Others are skipped.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Header {
            $($variant,)*
        }

        impl Header {
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub(super) fn bit(self) -> u64 {
                const { assert!([$($name,)*].len() <= 64) };
                1 << self as u8
            }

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
