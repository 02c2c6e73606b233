//! Builds the SIP messages that an IMS core passes to the server, written out as text.
//!
//! [`Call`] plays the handset in one dialog, and [`Register`] plays the S-CSCF in a third-party registration.
//! Headers and bodies are written with LF line ends, which [`message`] converts to CRLF.

use super::rig::{Rig, Sent};
use crate::sip::{Header, Message};

/// The Content-Type header of a USSD body.
pub const USSD: &str = "Content-Type: application/vnd.3gpp.ussd+xml\n";
/// The headers of an INFO request that carries a USSD body.
pub const INFO: &str = "Info-Package: g.3gpp.ussd\nContent-Type: application/vnd.3gpp.ussd+xml\n";
/// An SDP offer with one audio stream, whose port is 0.
pub const SDP: &str =
    "v=0\no=- 1 1 IN IP4 127.0.0.9\ns=-\nc=IN IP4 127.0.0.9\nt=0 0\nm=audio 0 RTP/AVP 97 96\n";

/// Joins a start line and headers to a body. Adds Content-Length, and converts the line ends to CRLF.
pub fn message(head: &str, body: &str) -> String {
    let body = body.replace('\n', "\r\n");
    format!("{}Content-Length: {}\r\n\r\n{body}", head.replace('\n', "\r\n"), body.len())
}

/// Returns a USSD body in English with this `ussd-string`, which is not escaped.
pub fn xml(string: &str) -> String {
    format!(
        "<?xml version=\"1.0\"?>\n<ussd-data><language>en</language><ussd-string>{string}</ussd-string></ussd-data>"
    )
}

/// Returns a USSD body with this `error-code`.
pub fn error_xml(code: u8) -> String {
    format!("<ussd-data><error-code>{code}</error-code></ussd-data>")
}

/// Builds a response to a request of the server, with extra headers and a body. If the request's To header
/// has no tag, the response adds the tag `ue`.
pub fn response_with(request: &Message, status: u16, headers: &str, body: &str) -> String {
    let [via, from, to, call_id, cseq] =
        [Header::Via, Header::From, Header::To, Header::CallId, Header::CSeq]
            .map(|name| request.header(name).unwrap());
    let tag = if request.recipient_tag().is_empty() { ";tag=ue" } else { "" };
    message(
        &format!(
            "SIP/2.0 {status} X\nVia: {via}\nFrom: {from}\nTo: {to}{tag}\nCall-ID: {call_id}\nCSeq: {cseq}\n{headers}"
        ),
        body,
    )
}

/// Builds a response as [`response_with`] does, but with no body.
pub fn response(request: &Message, status: u16, headers: &str) -> String {
    response_with(request, status, headers, "")
}

impl Rig {
    /// Takes the next SIP message, asserts that it is a request with this method, and answers it with 200.
    #[track_caller]
    pub fn accept(&mut self, method: &str) -> Sent {
        let request = self.expect(method);
        self.receive(&response(&request, 200, ""));
        request
    }
}

/// The handset's end of one SIP dialog. A test may edit `head` and `body` before it places the call.
pub struct Call {
    /// The request line and headers of the INVITE, without Content-Length.
    pub head: String,
    /// The body of the INVITE.
    pub body: String,
    /// The Call-ID.
    pub id: String,
    /// The server's tag, which is empty until the dialog exists.
    pub tag: String,
    /// The CSeq number of the handset's latest request.
    pub cseq: u32,
}

impl Call {
    /// Prepares a call in which [`NUMBER`] dials `code`, with the Call-ID `call-1`. The INVITE is modelled on
    /// TS 24.390 annex A.1.
    pub fn new(code: &str) -> Self {
        Self::with_id(code, "call-1")
    }

    /// Prepares a call as [`Self::new`] does, but with this Call-ID.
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

    /// Replaces every occurrence of `old` in the INVITE with `new`. Panics if there is no occurrence.
    #[track_caller]
    pub fn edit(mut self, old: &str, new: &str) -> Self {
        assert!(self.head.contains(old) || self.body.contains(old), "{old}");
        self.head = self.head.replace(old, new);
        self.body = self.body.replace(old, new);
        self
    }

    /// Appends header lines to the INVITE. The last line needs no line end.
    pub fn with(mut self, headers: &str) -> Self {
        self.head.extend([headers, "\n"]);
        self
    }

    /// Replaces the INVITE's multipart body and its Content-Type.
    pub fn with_body(self, content_type: &str, body: &str) -> Self {
        Self { body: body.to_owned(), ..self.edit("multipart/mixed;boundary=outer", content_type) }
    }

    /// Returns the text of the INVITE.
    pub fn invite(&self) -> String {
        message(&self.head, &self.body)
    }

    /// Sends the INVITE, and returns the server's 200 without acknowledging it.
    #[track_caller]
    pub fn send_invite(&mut self, rig: &mut Rig) -> Sent {
        let accepted = rig.exchange(&self.invite(), "200");
        self.tag = accepted.recipient_tag().to_owned();
        accepted
    }

    /// Establishes the dialog: sends the INVITE, expects the 200 and sends the ACK.
    #[track_caller]
    pub fn place(mut self, rig: &mut Rig) -> Self {
        self.send_invite(rig);
        rig.receive(&self.request("ACK", "", ""));
        self
    }

    /// Builds the handset's next request in the dialog. Every method but ACK takes a new CSeq number.
    pub fn request(&mut self, method: &str, headers: &str, body: &str) -> String {
        self.cseq += u32::from(method != "ACK");
        let Self { id, tag, cseq, .. } = self;
        let head = format!(
            "{method} sip:127.0.0.1:5060 SIP/2.0\nVia: SIP/2.0/UDP 127.0.0.2;branch=z9hG4bK{id}.{method}{cseq}\n\
             From: <sip:user@home1.net>;tag=ue\nTo: <sip:ussi@home1.net>;tag={tag}\nCall-ID: {id}\nCSeq: {cseq} {method}\n{headers}"
        );
        message(&head, body)
    }

    /// Sends the subscriber's input in an INFO, and expects a 200.
    #[track_caller]
    pub fn answer(&mut self, rig: &mut Rig, input: &str) {
        rig.exchange(&self.request("INFO", INFO, &xml(input)), "200");
    }

    /// Sends a BYE, and expects a 200.
    #[track_caller]
    pub fn hang_up(&mut self, rig: &mut Rig) {
        rig.exchange(&self.request("BYE", "", ""), "200");
    }
}

/// Dials `*136#` and accepts the password prompt. Returns the call, in which it is now the subscriber's turn.
pub fn prompted(rig: &mut Rig) -> Call {
    let call = Call::new("*136#").place(rig);
    rig.accept("INFO");
    call
}

/// The MSISDN of the default subscriber.
pub const NUMBER: &str = "+15550100001";
/// The P-Access-Network-Info value with which the network reports LTE access.
pub const LTE: &str = "3GPP-E-UTRAN;network-provided";
/// The Contact parameter of a handset that supports network-initiated USSD.
pub const CAPABLE: &str = ";+g.3gpp.nw-init-ussi";
/// The Contact parameters of a handset that supports network-initiated USSD and has PS data off active.
pub const DATA_OFF: &str = ";+g.3gpp.nw-init-ussi;+g.3gpp.ps-data-off=\"active\"";

/// A third-party REGISTER as in TS 24.229 5.4.1.7A. Its body holds the handset's own REGISTER, and optionally
/// the S-CSCF's response to that request.
#[derive(Clone)]
pub struct Register {
    /// The public identity that is being registered.
    pub to: &'static str,
    /// The value of P-Associated-URI.
    pub associated: &'static str,
    /// The URI in the handset's Contact.
    pub contact: &'static str,
    /// The parameters of the handset's Contact, each with its leading semicolon.
    pub params: String,
    /// The value of P-Access-Network-Info in the handset's REGISTER.
    pub access: &'static str,
    /// The value of P-Visited-Network-ID in the handset's REGISTER.
    pub visited: &'static str,
    /// The lifetime of the registration. Zero deregisters the contact.
    pub seconds: u32,
    /// The Contact header of the S-CSCF's response. If this is empty, the body has no response.
    pub listed: String,
}

impl Register {
    /// Prepares a registration of the default subscriber at home on LTE, with these Contact parameters.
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

    /// Returns the text of the third-party REGISTER. Requests with the same `cseq` also have the same branch.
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

    /// Sends the REGISTER, and expects a 200.
    #[track_caller]
    pub fn send(&self, rig: &mut Rig) {
        rig.exchange(&self.text(rig.stored.len() + 1), "200");
    }
}

/// Builds the handset's 200 to an INVITE of the server.
pub fn ok_to_invite(invite: &Sent) -> String {
    response(invite, 200, "Record-Route: <sip:127.0.0.2:6060;lr>\nContact: <sip:ue@127.0.0.9>\n")
}

/// Expects the INVITE of a push, answers it with 200 and expects the ACK. Returns the INVITE and the
/// handset's end of the dialog.
#[track_caller]
pub fn take_push(rig: &mut Rig) -> (Sent, Call) {
    let invite = rig.expect("INVITE");
    rig.exchange(&ok_to_invite(&invite), "ACK");
    let call = Call { tag: invite.sender_tag().to_owned(), ..Call::with_id("", invite.call_id()) };
    (invite, call)
}
