//! SIP messages as a core would pass them on, written out as text.

use super::rig::{Rig, Sent};
use crate::sip::Header;

pub const USSD: &str = "Content-Type: application/vnd.3gpp.ussd+xml\n";
pub const INFO: &str = "Info-Package: g.3gpp.ussd\nContent-Type: application/vnd.3gpp.ussd+xml\n";
pub const SDP: &str =
    "v=0\no=- 1 1 IN IP4 127.0.0.9\ns=-\nc=IN IP4 127.0.0.9\nt=0 0\nm=audio 0 RTP/AVP 97 96\n";

/// Adds Content-Length, and makes the line ends CRLF.
pub fn message(head: &str, body: &str) -> String {
    let body = body.replace('\n', "\r\n");
    format!("{}Content-Length: {}\r\n\r\n{body}", head.replace('\n', "\r\n"), body.len())
}

pub fn xml(string: &str) -> String {
    format!(
        "<?xml version=\"1.0\"?>\n<ussd-data><language>en</language><ussd-string>{string}</ussd-string></ussd-data>"
    )
}

pub fn error_xml(code: u8) -> String {
    format!("<ussd-data><error-code>{code}</error-code></ussd-data>")
}

/// A To without a tag gets `ue`.
pub fn response_with(request: &Sent, status: u16, headers: &str, body: &str) -> String {
    let [via, from, to, call_id, cseq] =
        [Header::Via, Header::From, Header::To, Header::CallId, Header::CSeq].map(|name| request.get(name));
    let tag = if request.recipient_tag().is_empty() { ";tag=ue" } else { "" };
    message(
        &format!(
            "SIP/2.0 {status} X\nVia: {via}\nFrom: {from}\nTo: {to}{tag}\nCall-ID: {call_id}\nCSeq: {cseq}\n{headers}"
        ),
        body,
    )
}

pub fn response(request: &Sent, status: u16, headers: &str) -> String {
    response_with(request, status, headers, "")
}

/// One subscriber's call. Tests edit `head` and `body` before it is placed.
pub struct Call {
    pub head: String,
    pub body: String,
    pub id: String,
    pub tag: String,
    pub cseq: u32,
}

impl Call {
    /// After TS 24.390 annex A.1.
    pub fn new(code: &str) -> Self {
        Self::with_id(code, "call-1")
    }

    pub fn with_id(code: &str, id: &str) -> Self {
        let uri =
            format!("sip:{};phone-context=home1.net@home1.net;user=dialstring", code.replace('#', "%23"));
        let head = format!(
            "INVITE {uri} SIP/2.0\nVia: SIP/2.0/UDP 127.0.0.2;branch=z9hG4bK{id}.1\nVia: SIP/2.0/UDP 127.0.0.9;branch=z9hG4bKue\n\
             Record-Route: <sip:127.0.0.2;lr>\nFrom: <sip:user@home1.net>;tag=ue\nTo: <{uri}>\nCall-ID: {id}\nCSeq: 1 INVITE\n\
             Contact: <sip:ue@127.0.0.9>\nP-Asserted-Identity: <tel:+15550100001>\n\
             P-Charging-Vector: icid-value=icid-1;orig-ioi=core.net\nRecv-Info: g.3gpp.ussd\n\
             Content-Type: multipart/mixed;boundary=outer\n"
        );
        let body = format!(
            "--outer\nContent-Type: application/sdp\n\n{SDP}\n--outer\n{USSD}\n{}\n--outer--\n",
            xml(code)
        );
        Self { head, body, id: id.to_owned(), tag: String::new(), cseq: 1 }
    }

    #[track_caller]
    pub fn edit(mut self, old: &str, new: &str) -> Self {
        assert!(self.head.contains(old) || self.body.contains(old), "{old}");
        (self.head, self.body) = (self.head.replace(old, new), self.body.replace(old, new));
        self
    }

    pub fn with(mut self, headers: &str) -> Self {
        self.head.extend([headers, "\n"]);
        self
    }

    pub fn with_body(self, content_type: &str, body: &str) -> Self {
        Self { body: body.to_owned(), ..self.edit("multipart/mixed;boundary=outer", content_type) }
    }

    pub fn invite(&self) -> String {
        message(&self.head, &self.body)
    }

    /// Sends the INVITE, and returns the 200.
    #[track_caller]
    pub fn ring(&mut self, rig: &mut Rig) -> Sent {
        let accepted = rig.exchange(&self.invite(), "200");
        self.tag = accepted.recipient_tag().to_owned();
        accepted
    }

    #[track_caller]
    pub fn place(mut self, rig: &mut Rig) -> Self {
        self.ring(rig);
        rig.receive(&self.request("ACK", "", ""));
        self
    }

    /// The next request in the dialog.
    pub fn request(&mut self, method: &str, headers: &str, body: &str) -> String {
        self.cseq += u32::from(method != "ACK");
        let Self { id, tag, cseq, .. } = self;
        let head = format!(
            "{method} sip:127.0.0.1:5060 SIP/2.0\nVia: SIP/2.0/UDP 127.0.0.2;branch=z9hG4bK{id}.{method}{cseq}\n\
             From: <sip:user@home1.net>;tag=ue\nTo: <sip:ussi@home1.net>;tag={tag}\nCall-ID: {id}\nCSeq: {cseq} {method}\n{headers}"
        );
        message(&head, body)
    }

    #[track_caller]
    pub fn answer(&mut self, rig: &mut Rig, input: &str) {
        rig.exchange(&self.request("INFO", INFO, &xml(input)), "200");
    }

    #[track_caller]
    pub fn hang_up(&mut self, rig: &mut Rig) {
        rig.exchange(&self.request("BYE", "", ""), "200");
    }
}

/// A call that has been asked for its password.
pub fn prompted(rig: &mut Rig) -> Call {
    let call = Call::new("*136#").place(rig);
    rig.accept("INFO");
    call
}

pub const NUMBER: &str = "+15550100001";
pub const LTE: &str = "3GPP-E-UTRAN;network-provided";
pub const CAPABLE: &str = ";+g.3gpp.nw-init-ussi";
pub const DATA_OFF: &str = ";+g.3gpp.nw-init-ussi;+g.3gpp.ps-data-off=\"active\"";

/// A third-party REGISTER after TS 24.229 5.4.1.7A, with the handset's request and the response to it.
#[derive(Clone)]
pub struct Register {
    pub to: &'static str,
    pub associated: &'static str,
    pub contact: &'static str,
    pub params: String,
    pub access: &'static str,
    pub visited: &'static str,
    pub seconds: u32,
    /// The Contact of the response. Empty leaves the response out.
    pub listed: String,
}

impl Register {
    pub fn new(params: &str) -> Self {
        Self {
            to: "sip:001010123456789@ims.mnc001.mcc001.3gppnetwork.org",
            associated: "<sip:alice@home1.net>, <tel:+15550100001>",
            contact: "sip:ue@127.0.0.9",
            params: params.to_owned(),
            access: LTE,
            visited: "home1.net",
            seconds: 3000,
            listed: String::new(),
        }
    }

    pub fn text(&self, cseq: usize) -> String {
        let Self { to, associated, contact, params, access, visited, seconds, listed } = self;
        let common = format!(
            "Via: SIP/2.0/UDP 127.0.0.9\nFrom: <{to}>;tag=1\nTo: <{to}>\nCall-ID: own\nCSeq: 1 REGISTER\n"
        );
        let mut body = format!(
            "--b\nContent-Type: application/3gpp-ims+xml\n\n<ims-3gpp version=\"1\"/>\n--b\nContent-Type: message/sip\n\n\
             REGISTER sip:home1.net SIP/2.0\n{common}Contact: <{contact}>{params};expires={seconds}\n\
             P-Access-Network-Info: {access}\nP-Visited-Network-ID: {visited}\n\n"
        );
        if !listed.is_empty() {
            body +=
                &format!("\n--b\nContent-Type: message/sip\n\nSIP/2.0 200 OK\n{common}Contact: {listed}\n\n");
        }
        let head = format!(
            "REGISTER sip:127.0.0.1 SIP/2.0\nVia: SIP/2.0/UDP 127.0.0.2;branch=z9hG4bKr{cseq}\nFrom: <sip:127.0.0.2>;tag=s\nTo: <{to}>\n\
             Call-ID: third-party\nCSeq: {cseq} REGISTER\nContact: <sip:orig@127.0.0.2:6060;orig>\nExpires: {seconds}\n\
             P-Associated-URI: {associated}\nContent-Type: multipart/mixed;boundary=b\n"
        );
        message(&head, &(body + "\n--b--\n"))
    }

    #[track_caller]
    pub fn send(&self, rig: &mut Rig) {
        rig.exchange(&self.text(rig.stored.len() + 1), "200");
    }
}

/// The handset's 200 to our INVITE.
pub fn pick_up(invite: &Sent) -> String {
    response(invite, 200, "Record-Route: <sip:127.0.0.2:6060;lr>\nContact: <sip:ue@127.0.0.9>\n")
}

/// Takes the INVITE of a push, and returns it with the handset's end of the dialog.
#[track_caller]
pub fn take_push(rig: &mut Rig) -> (Sent, Call) {
    let invite = rig.expect("INVITE");
    rig.exchange(&pick_up(&invite), "ACK");
    let call = Call { tag: invite.sender_tag().to_owned(), ..Call::with_id("", invite.call_id()) };
    (invite, call)
}
