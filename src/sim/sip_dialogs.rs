//! Tests of SIP dialogs: OPTIONS, route sets and re-INVITE (RFC 3261 clauses 11, 12 and 14), UPDATE (RFC
//! 3311), session timers (RFC 4028) and the charging vector (TS 24.229 5.7).

use super::rig::Rig;
use super::script::*;
use crate::sip::Header;

/// A setting that keeps the user timer from ending a dialogue before its session timer expires.
const LONG_USER_TIMER: &str = "timers.user = '10m'";

#[test]
fn loose_and_strict_route_sets_are_followed() {
    for (recorded, uri, route) in [
        (
            "<sip:127.0.0.4;lr>, <sip:p;lr>\nRecord-Route: <sip:q;lr>",
            "sip:ue@127.0.0.9",
            "<sip:127.0.0.4;lr>, <sip:p;lr>, <sip:q;lr>",
        ),
        ("<sip:127.0.0.4>, <sip:p;lr>", "sip:127.0.0.4", "<sip:p;lr>, <sip:ue@127.0.0.9>"),
    ] {
        let mut rig = Rig::new();
        let mut call = Call::new("*135#").edit("<sip:127.0.0.2;lr>", recorded);
        assert!(call.send_invite(&mut rig).text.contains(&recorded.replace('\n', "\r\n")));
        let bye = rig.exchange(&call.request("ACK", "", ""), "BYE");
        assert_eq!((bye.uri(), bye.get(Header::Route)), (uri, route));
        assert_eq!((bye.sender_tag(), bye.recipient_tag()), (&*call.tag, "ue"));
        assert_eq!(bye.hop.address.to_string(), "127.0.0.4:5060");
    }
}

#[test]
fn a_request_for_another_dialog_gets_481_and_an_old_one_500() {
    let mut rig = Rig::new();
    let mut call = prompted(&mut rig);
    let tag = call.tag.clone();
    for (old, new) in [
        (&*tag, "unknown"),
        ("tag=ue", "tag=other"),
        ("Call-ID: call-1", "Call-ID: other"),
        (&format!(";tag={tag}"), ""),
    ] {
        rig.exchange(&call.request("BYE", "", "").replace(old, new), "481");
    }
    let overtaken = call.request("INFO", INFO, &xml("1"));
    rig.exchange(&call.request("OPTIONS", "", ""), "200");
    rig.exchange(&overtaken, "500");
    call.hang_up(&mut rig);
    rig.exchange(&call.request("BYE", "", ""), "481");
    rig.expect_end(&["released"]);
}

#[test]
fn options_lists_what_is_supported() {
    let answer =
        Rig::new().exchange(&message(&Call::new("*1#").head.replace("INVITE", "OPTIONS"), ""), "200");
    assert!(answer.has_token(Header::Allow, "INFO") && answer.has_token(Header::Supported, "timer"));
    assert!(answer.has_token(Header::Accept, "application/vnd.3gpp.ussd+xml"));
}

#[test]
fn reinvite_and_update_move_the_target_and_still_get_no_media() {
    let mut rig = Rig::new();
    let mut call = prompted(&mut rig);
    let headers = "Contact: <sip:moved@127.0.0.8>\nContent-Type: application/sdp\n";
    let unchanged =
        rig.exchange(&call.request("INVITE", headers, &SDP.replace("audio 0", "audio 4000")), "200");
    assert!(unchanged.text.contains(" 1 IN IP4 ") && unchanged.text.ends_with("m=audio 0 RTP/AVP 97\r\n"));
    rig.receive(&call.request("ACK", "", ""));
    let changed =
        rig.exchange(&call.request("UPDATE", headers, &format!("{SDP}m=video 9 RTP/AVP 99\n")), "200");
    assert!(changed.text.contains(" 2 IN IP4 ") && changed.text.ends_with("m=video 0 RTP/AVP 99\r\n"));
    assert!(rig.exchange(&call.request("UPDATE", "", ""), "200").body().is_empty());
    call.answer(&mut rig, "1");
    assert_eq!(rig.accept("BYE").uri(), "sip:moved@127.0.0.8");
    rig.expect_end(&["completed"]);
}

#[test]
fn a_session_interval_below_90_seconds_gets_422() {
    let invite = Call::new("*135#").with("Supported: timer\nSession-Expires: 89").invite();
    assert_eq!(Rig::new().exchange(&invite, "422").get(Header::MinSe), "90");
}

#[test]
fn a_session_that_the_peer_stops_refreshing_ends() {
    let mut rig = Rig::with(LONG_USER_TIMER);
    let timer = "Supported: timer\nSession-Expires: 120";
    let mut call = Call::new("*136#").with(timer);
    let accepted = call.send_invite(&mut rig);
    assert_eq!(
        (accepted.get(Header::SessionExpires), accepted.get(Header::Require)),
        ("120;refresher=uac", "timer")
    );
    rig.receive(&call.request("ACK", "", ""));
    rig.accept("INFO");
    rig.wait(60.0);
    rig.exchange(&call.request("UPDATE", &format!("{timer}\n"), ""), "200");
    rig.wait(88.0);
    assert_eq!(rig.accept("BYE").at.as_secs(), 60 + 120 - 32);
    rig.expect_end(&["unreachable"]);
}

#[test]
fn as_the_refresher_we_send_update_or_else_reinvite_at_half_time() {
    for (headers, method) in [
        ("Supported: timer\nAllow: INFO, UPDATE\nSession-Expires: 100;refresher=uas", "UPDATE"),
        ("Session-Expires: 100", "INVITE"),
    ] {
        let mut rig = Rig::with(LONG_USER_TIMER);
        let mut call = Call::new("*136#").with(headers).place(&mut rig);
        rig.accept("INFO");
        for _ in 0..2 {
            rig.wait(50.0);
            let refresh = rig.accept(method);
            assert_eq!(refresh.get(Header::SessionExpires), "100;refresher=uac");
            if method == "INVITE" {
                let ack = rig.expect("ACK");
                assert_eq!((ack.cseq(), ack.get(Header::Route)), (refresh.cseq(), "<sip:127.0.0.2;lr>"));
            }
        }
        call.hang_up(&mut rig);
        rig.expect_end(&["released"]);
    }
}

#[test]
fn the_charging_vector_is_echoed_in_responses_and_carried_in_requests() {
    let mut rig = Rig::new();
    let mut call = Call::new("*136#");
    assert_eq!(
        call.send_invite(&mut rig).get(Header::PChargingVector),
        "icid-value=icid-1;orig-ioi=core.net;term-ioi=home1.net"
    );
    rig.receive(&call.request("ACK", "", ""));
    assert_eq!(rig.accept("INFO").get(Header::PChargingVector), "icid-value=icid-1;orig-ioi=home1.net");
    let answered = rig.exchange(&call.request("INFO", INFO, &xml("1")), "200");
    assert_eq!(answered.get(Header::PChargingVector), "icid-value=icid-1;term-ioi=home1.net");
    assert_eq!(rig.accept("BYE").get(Header::PChargingVector), "icid-value=icid-1;orig-ioi=home1.net");
    let refused = rig.exchange(&Call::with_id("*999#", "second").edit("icid-1", "\"a;b\"").invite(), "404");
    assert_eq!(
        refused.get(Header::PChargingVector),
        "icid-value=\"a;b\";orig-ioi=core.net;term-ioi=home1.net"
    );
}
