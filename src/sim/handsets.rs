//! Tests that the server copes with the irregular messages that real handsets and IMS cores send.
//! `ussi::xml::tests` has more cases of irregular XML.

use super::rig::Rig;
use super::script::*;
use crate::sip::Header;

/// The Request-URI of a call that dials `*135#`.
const URI: &str = "sip:*135%23;phone-context=home1.net@home1.net;user=dialstring";

/// Places a call on a new rig, and asserts that it completes with the final text of `*135#`.
#[track_caller]
fn assert_served(call: Call) {
    let mut rig = Rig::new();
    call.place(&mut rig);
    assert_eq!(rig.accept("BYE").screen(), "Hello +15550100001");
    rig.expect_end(&["completed"]);
}

/// Answers the password prompt with an INFO that has these headers and this body. Returns the final screen,
/// which echoes the answer as the server read it.
#[track_caller]
fn screen_after_info(headers: &str, body: &str) -> String {
    let mut rig = Rig::new();
    let mut call = prompted(&mut rig);
    rig.exchange(&call.request("INFO", headers, body), "200");
    rig.accept("BYE").screen()
}

#[test]
fn an_answer_counts_wherever_its_marker_is() {
    for marker in ["", "<UnstructuredSS-Request/>", "<anyExt><UnstructuredSS-Notify/></anyExt>"] {
        assert_eq!(
            screen_after_info(INFO, &format!("<ussd-data><ussd-string>1</ussd-string>{marker}</ussd-data>")),
            "Got [1]"
        );
    }
}

#[test]
fn typed_markup_that_was_not_escaped_comes_through() {
    assert_eq!(screen_after_info(INFO, &xml("a&b <c")), "Got [a&amp;b &lt;c]");
}

#[test]
fn cancelling_with_an_error_and_a_bye_ends_once_whichever_bye_is_first() {
    for ours_is_answered_first in [false, true] {
        let mut rig = Rig::new();
        let mut call = prompted(&mut rig);
        rig.exchange(&call.request("INFO", INFO, &error_xml(1)), "200");
        let answer = response(&rig.expect("BYE"), 200, "");
        if ours_is_answered_first {
            rig.receive(&answer);
        }
        call.hang_up(&mut rig);
        rig.receive(&answer);
        rig.expect_end(&["rejected"]);
    }
}

#[test]
fn no_language_is_refused() {
    for language in [
        "<language>en-US</language>",
        "<language>undefined</language>",
        "<language>un</language>",
        "<language/>",
        "",
    ] {
        assert_served(Call::new("*135#").edit("<language>en</language>", language));
    }
}

#[test]
fn error_code_0_beside_a_string_is_no_error() {
    let body = "<ussd-data><error-code>0</error-code><ussd-string>1</ussd-string><language>en</language></ussd-data>";
    assert_eq!(screen_after_info(INFO, body), "Got [1]");
    assert_eq!(screen_after_info(INFO, &error_xml(0)), "error 1");
}

#[test]
fn indented_text_is_stripped() {
    assert_served(Call::new("*135#").edit(">*135#<", ">\n    *135#\n  <"));
    assert_eq!(screen_after_info(INFO, &xml(" 1 ")), "Got [ 1 ]");
}

#[test]
fn the_restcomm_and_openbts_forms_are_served() {
    let body = "<ussd-data><language value=\"en\"/><ussd-string value=\"*135#\"/></ussd-data>";
    let call = || {
        Call::new("*135#").edit(URI, "sip:ussd@home1.net").with_body("application/vnd.3gpp.ussd+xml", body)
    };
    assert!(
        call().send_invite(&mut Rig::new()).text.contains("\r\nm=audio 0 "),
        "the 200 carries an SDP offer if the INVITE has none"
    );
    assert_served(call().edit("Recv-Info: g.3gpp.ussd\n", ""));
    assert_eq!(screen_after_info(USSD, &xml("1")), "Got [1]");
}

#[test]
fn sloppy_sip_is_served() {
    for (old, new) in [
        (URI, "tel:*135%23"),
        (URI, "sip:*135#@home1.net"),
        (&*format!("To: <{URI}>"), "To: <sip:*135%23;phone-context=home1.net;user=dialstring>"),
        ("Recv-Info", "Accept: application/sdp; application/vnd.3gpp.ussd+xml\nRecv-Info"),
        ("multipart/mixed;boundary=outer", "Multipart/Mixed ; boundary = \"outer\""),
        ("--outer--", "--outer-"),
        ("<ussd-data>", "<ussd-data xmlns=\"urn:3gpp:ussd\">"),
    ] {
        assert_served(Call::new("*135#").edit(old, new));
    }
    let compact = [
        ("Via:", "v:"),
        ("From:", "f:"),
        ("To:", "t:"),
        ("Call-ID:", "i:"),
        ("Contact:", "m:"),
        ("Content-Type:", "c:"),
    ];
    assert_served(compact.into_iter().fold(Call::new("*135#"), |call, (long, short)| call.edit(long, short)));
}

#[test]
fn a_plain_invite_is_served_from_its_uri_with_every_stream_declined() {
    let offer = SDP.replace("audio 0", "audio 4000") + "m=video 4002/2 RTP/AVPF 99\n";
    let call = |uri| Call::new("*135#").edit(URI, uri).with_body("application/sdp", &offer);
    assert!(
        call(URI)
            .send_invite(&mut Rig::new())
            .text
            .ends_with("\r\nm=audio 0 RTP/AVP 97\r\nm=video 0 RTP/AVPF 99\r\n")
    );
    for uri in [URI, "sip:*135#@home1.net", "tel:*135%23;phone-context=home1.net"] {
        assert_served(call(uri));
    }
    Rig::new().exchange(&call("tel:+15550100002").invite(), "404");
}

#[test]
fn an_identity_that_does_not_parse_is_passed_over() {
    assert_served(
        Call::new("*135#")
            .edit("<tel:+15550100001>", "<sip:0495550@<null>>, <sip:0398555>, <tel:15550100001>"),
    );
}

#[test]
fn offered_extensions_are_fine_and_required_ones_are_honoured_or_refused() {
    assert_served(Call::new("*135#").with("Supported: timer, 100rel, precondition\nSession-Expires: 1800"));
    assert_served(Call::new("*135#").with("Require: timer, 100rel"));
    let refusal = Rig::new()
        .exchange(&Call::new("*135#").with("Require: timer, precondition\nRequire: x").invite(), "420");
    assert_eq!(refusal.get(Header::Unsupported), "precondition, x");
}

#[test]
fn a_demand_for_security_agreement_that_the_pcscf_passes_on_is_ignored() {
    const SEC_AGREE: &str = "Require: sec-agree\nProxy-Require: sec-agree\n";
    let mut rig = Rig::new();
    let mut call = Call::new("*136#").with(SEC_AGREE.trim_end()).place(&mut rig);
    rig.accept("INFO");
    let refusal =
        rig.exchange(&call.request("INFO", &format!("Require: sec-agree, x\n{INFO}"), &xml("1")), "420");
    assert_eq!(refusal.get(crate::sip::Header::Unsupported), "x");
    rig.exchange(&call.request("INFO", &format!("{SEC_AGREE}{INFO}"), &xml("1")), "200");
    assert_eq!(rig.accept("BYE").screen(), "Got [1]");
    let mut call = Call::with_id("*136#", "2").place(&mut rig);
    rig.accept("INFO");
    rig.exchange(&call.request("BYE", SEC_AGREE, ""), "200");
    rig.expect_end(&["completed", "released"]);
}

#[test]
fn an_answer_with_no_string_is_the_empty_string() {
    for body in ["<ussd-data/>", "<ussd-data><language>en</language></ussd-data>"] {
        let mut rig = Rig::new();
        let mut call = prompted(&mut rig);
        rig.exchange(&call.request("INFO", INFO, body), "200");
        assert_eq!(rig.accept("BYE").screen(), "Got []");
    }
}
