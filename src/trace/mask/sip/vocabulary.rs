//! The words that SIP, IMS and ussid define. A word that is listed here is not typed input, so it is kept.

use crate::ussd::typed::MASK;

/// A list of words, which are separated by white space and compared without regard to case.
#[derive(Clone, Copy)]
pub struct Words(pub &'static str);

impl Words {
    pub fn iter(self) -> impl Iterator<Item = &'static str> {
        self.0.split_ascii_whitespace()
    }

    pub fn has(self, word: &str) -> bool {
        self.iter().any(|known| known.eq_ignore_ascii_case(word))
    }

    /// Returns the word if it is in the list, and otherwise the placeholder.
    pub fn mask(self, word: &str) -> &str {
        if self.has(word) { word } else { MASK }
    }
}

pub const METHODS: Words =
    Words("INVITE ACK BYE CANCEL INFO OPTIONS REGISTER PRACK UPDATE SUBSCRIBE NOTIFY MESSAGE REFER PUBLISH");

pub const MEDIA_TYPES: Words = Words(
    "application/vnd.3gpp.ussd+xml application/sdp multipart/mixed multipart/related multipart/alternative
    message/sip message/sipfrag application/reginfo+xml application/3gpp-ims+xml application/pidf+xml
    application/vnd.3gpp.sms application/dtmf-relay application/isup application/xml application/json
    application/octet-stream text/plain text/xml application/* multipart/* */*",
);

/// The option tags, packages, transports, access types and other values of header fields and parameters.
pub const KEYWORDS: Words = Words(
    "* 100rel timer precondition gruu path outbound replaces norefersub histinfo sec-agree eventlist tdialog
    from-change join 199 g.3gpp.ussd g.3gpp.state-and-event infoDtmf reg registration presence dialog refer
    message-summary conference active inactive pending terminated deactivated probation rejected timeout giveup
    noresource Info-Package render session signal optional required identity gzip deflate binary 7bit 8bit
    UTF-8 none id header user critical history supported gated sendrecv sendonly recvonly no-fork fork proxy
    redirect SIP Q.850 RELEASE_CAUSE UDP TCP TLS SCTP WS WSS phone dialstring ip orig term unreg uac uas on
    true false full partial init registered created refreshed shortened expired unregistered unconditional
    user-busy no-answer unavailable unknown off ipsec-3gpp digest ussi
    3GPP-GERAN 3GPP-UTRAN 3GPP-UTRAN-FDD 3GPP-UTRAN-TDD 3GPP-E-UTRAN 3GPP-E-UTRAN-FDD 3GPP-E-UTRAN-TDD
    3GPP-E-UTRAN-ProSe-UNR 3GPP-NR 3GPP-NR-FDD 3GPP-NR-TDD 3GPP-NR-U-FDD 3GPP-NR-U-TDD 3GPP-NR-SAT 3GPP-WLAN
    3GPP-GAN 3GPP-HSPA 3GPP2 3GPP2-1X 3GPP2-1X-HRPD 3GPP2-UMB IEEE-802.11 IEEE-802.11a IEEE-802.11b
    IEEE-802.11g IEEE-802.11n IEEE-802.11ac IEEE-802.3 ADSL ADSL2 ADSL2+ VDSL DOCSIS GPON XGPON1
    untrusted-non-3GPP-VIRTUAL-EPC VIRTUAL-no-PS WLAN-no-PS",
);

/// The reason phrases of RFC 3261 clause 21 and of the extensions that IMS uses, separated by commas.
pub const REASON_PHRASES: &str = ", Trying, Ringing, Call Is Being Forwarded, Queued, Session Progress, OK, \
    Accepted, Multiple Choices, Moved Permanently, Moved Temporarily, Use Proxy, Alternative Service, \
    Bad Request, Unauthorized, Payment Required, Forbidden, Not Found, Method Not Allowed, Not Acceptable, \
    Proxy Authentication Required, Request Timeout, Gone, Request Entity Too Large, Request-URI Too Long, \
    Unsupported Media Type, Unsupported URI Scheme, Bad Extension, Extension Required, \
    Session Interval Too Small, Interval Too Brief, Flow Failed, Bad Info Package, Temporarily Unavailable, \
    Call/Transaction Does Not Exist, Loop Detected, Too Many Hops, Address Incomplete, Ambiguous, Busy Here, \
    Request Terminated, Not Acceptable Here, Bad Event, Request Pending, Undecipherable, \
    Server Internal Error, Not Implemented, Bad Gateway, Service Unavailable, Server Time-out, \
    Version Not Supported, Message Too Large, Precondition Failure, Busy Everywhere, Decline, \
    Does Not Exist Anywhere";

/// The form that the value of a parameter, or of an XML attribute, must have to be kept.
#[derive(Clone, Copy)]
pub enum Form {
    /// One of the [`KEYWORDS`], or a list of them.
    Keyword,
    /// A decimal number, such as a lifetime or a port.
    Number,
    /// A number below 100, as in the mark that Kamailio puts in Route.
    SmallNumber,
    /// A domain, or a country code with its `+`.
    PhoneContext,
    Host,
    /// A value that a SIP element has made up, such as a tag. If it is not plain, it gets a pseudonym.
    Identifier,
    /// The URI of a contact.
    Uri,
    /// The value of a feature tag, which is a keyword or a URN.
    Feature,
    /// The name of a character set. Only UTF-8 is kept, because every body is rebuilt in UTF-8.
    Charset,
    /// No value is kept.
    Hidden,
}

/// The parameters of URIs and header fields whose names are kept.
const PARAMETERS: [(Form, Words); 10] = [
    (
        Form::Keyword,
        Words(
            "lr transport user sescase regstate orig orig-cdiv ob sos comp alias keep npdi refresher handling
            reason privacy screen require explicit network-provided audio video r2 integrity-protected",
        ),
    ),
    (
        Form::Number,
        Words("expires q rport ttl cause index rc mp np counter reg-id retry-after duration port-c port-s"),
    ),
    (Form::SmallNumber, Words("s h d")),
    (Form::PhoneContext, Words("phone-context")),
    (Form::Host, Words("received maddr icid-generated-at ccf ecf realm")),
    (
        Form::Identifier,
        Words(
            "tag branch ftag did gr id boundary icid-value orig-ioi term-ioi transit-ioi
            related-icid utran-cell-id-3gpp cgi-3gpp i-wlan-node-id username algorithm remote",
        ),
    ),
    (Form::Uri, Words("pub-gruu temp-gruu")),
    (
        Form::Feature,
        Words(
            "+sip.instance +g.3gpp.icsi-ref +g.3gpp.iari-ref +g.3gpp.nw-init-ussi +g.3gpp.ps-data-off
            +g.3gpp.smsip +g.3gpp.mid-call +g.3gpp.srvcc-alerting +g.3gpp.ps2cs-srvcc-orig-pre-alerting
            +g.3gpp.accesstype +g.3gpp.ics +g.3gpp.registration-token",
        ),
    ),
    (Form::Charset, Words("charset")),
    (Form::Hidden, Words("a text isub ext postd target uri nonce cnonce response opaque qop nc ck ik auts")),
];

/// Returns the form of a parameter's value, or `None` if the parameter is unknown.
pub fn parameter_form(name: &str) -> Option<Form> {
    PARAMETERS.iter().find(|(_, names)| names.has(name)).map(|(form, _)| *form)
}
