//! Generates SIP dialogues that have a secret somewhere, and damages them.
//!
//! In a template, `$` stands for the secret and `~` for a URI that has the secret.

use base64::Engine;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::{Observed, repeated};
use crate::net::tap::PacketDirection::{self, Received, Sent};
use crate::net::tap::Protocol;

const CODE: &str = "sip:*135%23;phone-context=home.example@home.example;user=dialstring";
const USSD: &str = "application/vnd.3gpp.ussd+xml";

const URIS: &[&str] = &[
    "sip:*135*$%23;phone-context=home.example@home.example;user=dialstring",
    "sip:%2A135%2A$%23@home.example",
    "sip:*135*$#@home.example;user=phone",
    "sip:$@home.example;user=phone",
    "sip:+$@home.example;user=phone",
    "sips:$@home.example",
    "sip:$;phone-context=home.example@home.example;USER=DialString",
    "tel:$",
    "TEL:$;phone-context=+1",
    "tel:*135*$%23",
    "tel:*135%23;isub=$",
    "tel:*135%23;$",
    "sip:$",
    "sip:$;user=dialstring",
    "sip:*135*$#",
    "sip:*135*1 $#@home.example",
    "sip:*135*1;$#@home.example",
    "sip:*135*a@$;b#@home.example",
    "sip:*135*\"$\"#@home.example",
    "sip:*135%23:$@home.example",
    "sip:*135%23@home.example;pin=$",
    "sip:*135%23@home.example?Subject=$",
    "urn:service:$",
    "$",
];

const FIELDS: &[&str] = &[
    "Subject: $",
    "X-Dialled: $",
    "$: 1",
    "$",
    "History-Info: <~>;index=1, \"$\" <~?Reason=SIP%3Btext%3D$>;index=1.1",
    "Diversion: <~>;reason=$",
    "P-Called-Party-ID: <~>",
    "Referred-By: $ <~>",
    "P-Asserted-Identity: \"$\" <tel:+12120100001>",
    "Contact: <sip:*135*$%23@192.0.2.1>;text=\"$\"",
    "Route: <sip:192.0.2.2;lr;dialled=$>",
    "Via: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK*135*$#;uri=\"~\"",
    "Call-ID: *135*$#@192.0.2.1",
    "Reason: SIP;cause=200;text=\"$\"",
    "Warning: 399 proxy.example \"no route for $\"",
    "Authorization: Digest username=\"a@home.example\", uri=\"~\"",
    "Require: $",
    "Content-Disposition: render;filename=$",
    "P-Charging-Vector: icid-value=a;dialled=$",
    "User-Agent: Phone/1 (dialled $)",
];

const DOCUMENTS: &[&str] = &[
    "<ussd-data><ussd-string>$</ussd-string></ussd-data>",
    "<?xml version=\"1.0\"?>\r\n<ussd-data>\r\n<ussd-string>\r\n$\r\n</ussd-string>\r\n</ussd-data>",
    "<ussd-data><ussd-string>*135*$#</ussd-string></ussd-data>",
    "<ussd-data><ussd-string><![CDATA[$]]></ussd-string></ussd-data>",
    "<ussd-data><ussd-string value=\"$\"/></ussd-data>",
    "<ussd-data><ussd-string>a\r\nExpires: $\r\n--$\r\nContent-ID: $\r\nt=$ 0\r\n</ussd-string></ussd-data>",
    "<ussd-data><!-- $ --><?pin $?><ussd-string>1</ussd-string></ussd-data>",
    "<ussd-data pin=\"$\"><anyExt><pin>$</pin></anyExt><error-code>$</error-code></ussd-data>",
    "<ussd-data><language>en-$</language><ussd-string><$&</ussd-string></ussd-data>",
    "<!DOCTYPE a [<!ENTITY pin \"$\">]><ussd-data><ussd-string>&pin;</ussd-string></ussd-data>",
    "<reginfo version=\"1\" pin=\"$\"><!-- $ --><pin>$</pin>$</reginfo>",
    "v=0\r\no=$ 1 1 IN IP4 192.0.2.1\r\ns=$\r\na=dialled:$\r\nm=audio 0 RTP/AVP 0",
    "INVITE tel:$ SIP/2.0\r\nTo: <tel:$>\r\n\r\n$",
    "$",
];

const MEDIA_TYPES: &[&str] = &[
    USSD,
    USSD,
    USSD,
    "application/sdp",
    "message/sip",
    "application/reginfo+xml",
    "application/3gpp-ims+xml",
    "text/plain",
];

/// Multipart bodies, in which `%` stands for the part that has the secret.
const MULTIPARTS: &[&str] = &[
    "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n\r\n--b\r\n%\r\n--b--\r\n",
    "$\r\n--$\r\n--b\r\nContent-Description: $\r\n%\r\n--b--\r\nContent-ID: $",
    "--b\r\nContent-Type: multipart/related;boundary=c\r\n\r\n--c\r\n%\r\n--c--\r\n--b--",
    "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--d\r\n%\r\n--b--\r\n",
];

/// A fault that a handset, a proxy or a stream might cause.
#[derive(Clone, Debug)]
enum Damage {
    NoBlankLine,
    BareLineFeeds,
    DropLine(Index),
    FoldLine(Index),
    JoinLines(Index),
    SplitLine(Index),
    DropByte(Index),
    Insert(Index, u8),
    Truncate(Index),
}

fn damages() -> impl Strategy<Value = Vec<Damage>> {
    let at = any::<Index>;
    let damage = prop_oneof![
        Just(Damage::NoBlankLine),
        Just(Damage::BareLineFeeds),
        at().prop_map(Damage::DropLine),
        at().prop_map(Damage::FoldLine),
        at().prop_map(Damage::JoinLines),
        at().prop_map(Damage::SplitLine),
        at().prop_map(Damage::DropByte),
        (at(), select(&b"\"<>;,:@ \r\0\xff"[..])).prop_map(|(at, byte)| Damage::Insert(at, byte)),
        at().prop_map(Damage::Truncate),
    ];
    prop::collection::vec(damage, 0..3)
}

impl Damage {
    fn apply(&self, data: &mut Vec<u8>) {
        let mut lines: Vec<Vec<u8>> = data.split_inclusive(|byte| *byte == b'\n').map(Vec::from).collect();
        if lines.is_empty() {
            return;
        }
        match self {
            Self::NoBlankLine => lines.retain(|line| line != b"\r\n"),
            Self::DropLine(at) => at.get_mut(&mut lines).clear(),
            Self::FoldLine(at) => at.get_mut(&mut lines).insert(0, b' '),
            Self::JoinLines(at) => at.get_mut(&mut lines).retain(|byte| !b"\r\n".contains(byte)),
            Self::BareLineFeeds => return data.retain(|byte| *byte != b'\r'),
            Self::SplitLine(at) => return data.insert(at.index(data.len()), b'\n'),
            Self::DropByte(at) => {
                data.remove(at.index(data.len()));
                return;
            }
            Self::Insert(at, byte) => return data.insert(at.index(data.len()), *byte),
            Self::Truncate(at) => return data.truncate(at.index(data.len())),
        }
        *data = lines.concat();
    }
}

/// Writes a secret in one of the ways in which a header field or a body may have it.
fn spelt(secret: &str, style: usize) -> String {
    let each = |write: fn(u8) -> String| secret.bytes().map(write).collect();
    match style {
        0 => each(|byte| format!("%{byte:02X}")),
        1 => each(|byte| format!("&#{byte};")),
        2 => format!("{}-{}.{}", &secret[..1], &secret[1..3], &secret[3..]),
        3 => base64::engine::general_purpose::STANDARD_NO_PAD.encode(secret),
        4 => hex::encode(secret),
        _ => secret.to_owned(),
    }
}

/// The fields of one call, from which its messages are written.
struct Call {
    /// The URI that was dialled.
    uri: String,
    /// The To of the INVITE, which the server copies into its own messages.
    dialled: String,
}

impl Call {
    fn to(uri: &str) -> Self {
        Self { uri: uri.to_owned(), dialled: format!("<{uri}>") }
    }

    /// Writes a message of the call. `start` is a method, or a status line for a response to an INVITE.
    /// `rest` follows the usual header fields, and has the blank line.
    fn message(&self, direction: PacketDirection, start: &str, rest: &[u8]) -> Observed {
        let Self { uri, dialled } = self;
        let caller = "<sip:alice@home.example>;tag=a";
        let called = format!("{dialled};tag=b");
        let (line, method, from, to) = match start {
            "INVITE" => (format!("INVITE {uri} SIP/2.0"), start, caller, &**dialled),
            "INFO" | "ACK" => (format!("{start} {uri} SIP/2.0"), start, caller, &*called),
            "BYE" => ("BYE sip:alice@192.0.2.1 SIP/2.0".to_owned(), start, &*called, caller),
            _ => (start.to_owned(), "INVITE", caller, &*called),
        };
        let head = format!(
            "{line}\r\nVia: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bKa\r\nFrom: {from}\r\nTo: {to}\r\n\
             Call-ID: call@192.0.2.1\r\nCSeq: 1 {method}\r\nP-Asserted-Identity: <tel:+12120100001>\r\n"
        );
        Observed { protocol: Protocol::Sip, direction, data: [head.as_bytes(), rest].concat() }
    }
}

fn with_string(string: &str) -> Vec<u8> {
    format!("Content-Type: {USSD}\r\n\r\n<ussd-data><ussd-string>{string}</ussd-string></ussd-data>").into()
}

fn damaged(mut message: Observed, damages: &[Damage]) -> Observed {
    for damage in damages {
        damage.apply(&mut message.data);
    }
    message
}

/// A call with the secret in its URI and in another header field.
#[derive(Clone, Debug)]
pub struct HeadCase {
    uri: &'static str,
    to: &'static str,
    field: &'static str,
    style: usize,
    damages: Vec<Damage>,
}

pub fn head_case() -> impl Strategy<Value = HeadCase> {
    let to = select(&["<~>", "~", "\"$\" <~>", "$ <~>;dialled=$", "<~"][..]);
    (select(URIS), to, select(FIELDS), 0..9usize, damages())
        .prop_map(|(uri, to, field, style, damages)| HeadCase { uri, to, field, style, damages })
}

impl HeadCase {
    pub fn messages(&self, secret: &str) -> Vec<Observed> {
        let fill = |template: &str| template.replace('~', self.uri).replace('$', &spelt(secret, self.style));
        let call = Call { uri: fill("~"), dialled: fill(self.to) };
        let rest = fill(&format!("{}\r\n\r\n", self.field));
        let received = |start: &str| damaged(call.message(Received, start, rest.as_bytes()), &self.damages);
        vec![
            received("INVITE"),
            call.message(Sent, "SIP/2.0 200 OK", b"\r\n"),
            received("ACK"),
            call.message(Sent, "BYE", b"\r\n"),
            // A proxy that misroutes the server's BYE sends it back, with the dialled URI in From.
            received("BYE"),
            received(&fill("SIP/2.0 404 No route for $")),
        ]
    }
}

/// A message with the secret in its body.
#[derive(Clone, Debug)]
pub struct BodyCase {
    start: &'static str,
    document: &'static str,
    media_type: &'static str,
    multipart: Option<&'static str>,
    is_utf_16: bool,
    style: usize,
    damages: Vec<Damage>,
}

pub fn body_case() -> impl Strategy<Value = BodyCase> {
    let start = select(&["INVITE", "INFO", "BYE", "SIP/2.0 200 OK"][..]);
    let multipart = prop::option::of(select(MULTIPARTS));
    (
        start,
        select(DOCUMENTS),
        select(MEDIA_TYPES),
        multipart,
        prop::bool::weighted(0.2),
        0..9usize,
        damages(),
    )
        .prop_map(|(start, document, media_type, multipart, is_utf_16, style, damages)| BodyCase {
            start,
            document,
            media_type,
            multipart,
            is_utf_16,
            style,
            damages,
        })
}

impl BodyCase {
    pub fn messages(&self, secret: &str) -> Vec<Observed> {
        let fill = |template: &str| template.replace('$', &spelt(secret, self.style)).into_bytes();
        let mut document = fill(self.document);
        let mut charset = "";
        if self.is_utf_16 {
            document = document.into_iter().flat_map(|byte| [byte, 0]).collect();
            charset = ";charset=UTF-16LE";
        }
        let mut rest =
            [format!("Content-Type: {}{charset}\r\n\r\n", self.media_type).into(), document].concat();
        if let Some((before, after)) = self.multipart.and_then(|template| template.split_once('%')) {
            let head = b"Content-Type: multipart/mixed;boundary=b\r\n\r\n".to_vec();
            rest = [head, fill(before), rest, fill(after)].concat();
        }
        let call = Call::to(CODE);
        let opening = call.message(Received, "INVITE", &with_string("*135#"));
        vec![opening, damaged(call.message(Received, self.start, &rest), &self.damages)]
    }
}

/// Returns a call in which the subscriber types the secret, and the final screen repeats it.
pub fn echo(secret: &str, place: usize, style: usize) -> Vec<Observed> {
    let call = Call::to(CODE);
    let dial = |string: &str| call.message(Received, "INVITE", &with_string(string));
    let answer = |string: &str| call.message(Received, "INFO", &with_string(string));
    let mut messages = match place {
        0 => vec![dial(&format!("*135*1*{secret}#"))],
        1 => vec![Call::to(&format!("tel:*135*{secret}%23")).message(Received, "INVITE", b"\r\n")],
        2 => vec![dial("*135#"), answer(secret)],
        3 => vec![dial("*135#"), answer(&format!("pay 20 {secret}"))],
        // The recording starts after the answer.
        _ => Vec::new(),
    };
    messages.push(call.message(Sent, "BYE", &with_string(&format!("Got {}", repeated(secret, style)))));
    messages
}
