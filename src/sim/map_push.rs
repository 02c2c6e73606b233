//! Tests of dialogues that a legacy node begins over MAP (GSM 03.90 clause 5), and the helpers that play that
//! node.

use super::map::{invoke, tlv, vector};
use super::push::registered;
use super::rig::Rig;
use super::script::*;
use crate::ss7::sccp;

/// The body with which a handset acknowledges a notification.
const ACKNOWLEDGED: &str = "<ussd-data><anyExt><UnstructuredSS-Notify/></anyExt></ussd-data>";

/// Delivers a TCAP message, given in hexadecimal, from the node to the server.
pub fn send_tcap(rig: &mut Rig, tcap: &str) {
    rig.receive_tcap(&hex::decode(tcap).unwrap());
}

/// Builds a TC-BEGIN from the node. `open` is the encoded members of its MAP-OPEN.
pub fn tc_begin(open: &str, components: &str) -> String {
    let information = tlv("be", &tlv("28", &format!("060704000001010101{}", tlv("a0", &tlv("a0", open)))));
    let request = tlv("60", &format!("a109060704000001001302{information}"));
    let portion = tlv("6b", &tlv("28", &format!("060700118605010101{}", tlv("a0", &request))));
    tlv("62", &format!("48040a000001{portion}{}", tlv("6c", components)))
}

/// Takes the next TC-CONTINUE that the server sent. Returns the message, with the server's transaction ID
/// changed to match the test vectors, and the real transaction ID.
pub fn take_continue(rig: &mut Rig) -> (String, String) {
    let sent = rig.tcap_sent();
    let id = sent[8..16].to_owned();
    (sent.replace(&id, "0b000002"), id)
}

/// Delivers a TC-CONTINUE with these components from the node. `id` is the server's transaction ID.
pub fn send_continue(rig: &mut Rig, id: &str, components: &str) {
    send_tcap(rig, &tlv("65", &format!("48040a0000014904{id}{}", tlv("6c", components))));
}

#[test]
fn a_request_is_answered_as_pycrate_would_and_the_nodes_end_releases_the_handset() {
    let mut rig = registered();
    send_tcap(&mut rig, &vector("ni_begin_request"));
    let (invite, mut call) = take_push(&mut rig);
    assert_eq!((&*invite.screen(), invite.element("alertingPattern")), ("Accept? 1=yes", Some("1")));
    call.answer(&mut rig, "1");
    let (answer, id) = take_continue(&mut rig);
    assert_eq!(answer, vector("ni_continue_aare_request_result"));
    send_tcap(&mut rig, &format!("64064904{id}"));
    rig.accept("BYE");
    rig.expect_end(&["completed"]);
    assert_eq!(rig.records[0].backend.as_deref(), Some("core"));
}

#[test]
fn the_subscriber_is_named_in_any_of_three_ways() {
    let notification = |open| tc_begin(open, &invoke(1, 61, 15, "c834"));
    let imsi_alone = notification("80099600010121436587f9");
    // Ericsson's form has an IMSI with no type octet, and the MSISDN in a member of its own.
    let ericsson = notification("800800010121436587f98207915155100000f18307915155109000f2");
    let unknown_type = notification("8007815155100000f1");
    for message in [
        vector("ni_begin_notify"),
        vector("ni_begin_notify_msisdn_reference"),
        imsi_alone,
        ericsson,
        unknown_type,
    ] {
        let mut rig = registered();
        send_tcap(&mut rig, &message);
        let (invite, mut call) = take_push(&mut rig);
        assert_eq!(invite.uri(), "sip:alice@home1.net");
        rig.exchange(&call.request("INFO", INFO, ACKNOWLEDGED), "200");
        assert_eq!(take_continue(&mut rig).0, vector("ni_continue_aare_notify_empty_result"));
    }
    // The first MAP-OPEN has no reference. The second has a national number, which the server cannot read
    // without a numbering plan and must not mistake for a bare IMSI.
    for open in ["", "8006a15505010010"] {
        let mut rig = registered();
        send_tcap(&mut rig, &notification(open));
        assert!(rig.tcap_sent().ends_with("a306020101020123"), "dataMissing");
    }
    // The first MAP-OPEN pairs the registered number with another IMSI, whose first octet looks like a type
    // of number. The second pairs the registered IMSI with another number.
    for open in ["800816910121436587f98207915155100000f1", "800800010121436587f98207915155100000f2"] {
        let mut rig = registered();
        send_tcap(&mut rig, &notification(open));
        assert!(rig.tcap_sent().ends_with("a30602010102011b"), "absentSubscriber");
    }
}

#[test]
fn an_empty_begin_is_accepted_and_waits_a_while_for_its_operation() {
    let mut rig = registered();
    send_tcap(&mut rig, &vector("ni_begin_dialogue_only"));
    let (accepted, id) = take_continue(&mut rig);
    assert_eq!(accepted, vector("ni_continue_aare_only"));
    send_continue(&mut rig, &id, &invoke(0, 60, 15, "c834"));
    take_push(&mut rig).1.hang_up(&mut rig);
    assert_eq!(rig.tcap_sent(), vector("u_abort_callRelease"));

    send_tcap(&mut rig, &vector("ni_begin_dialogue_only"));
    rig.tcap_sent();
    rig.wait(15.0);
    assert!(rig.tcap_sent().starts_with("67"));
    rig.expect_end(&["released"]);
}

#[test]
fn screens_go_one_at_a_time_and_a_notification_in_the_end_is_still_shown() {
    let mut rig = registered();
    send_tcap(&mut rig, &vector("ni_begin_request"));
    let (_, mut call) = take_push(&mut rig);
    call.answer(&mut rig, "1");
    let (_, id) = take_continue(&mut rig);
    send_continue(&mut rig, &id, &(invoke(2, 61, 15, "41") + &invoke(3, 60, 15, "42")));
    assert_eq!(rig.accept("INFO").screen(), "A");
    rig.expect_silence();
    rig.exchange(&call.request("INFO", INFO, ACKNOWLEDGED), "200");
    assert!(rig.tcap_sent().ends_with("a203020102"));
    assert_eq!(rig.accept("INFO").screen(), "B");
    call.answer(&mut rig, "2");
    assert!(rig.tcap_sent().ends_with("a210020103300b02013c300604010f040132"));
    send_tcap(&mut rig, &tlv("64", &format!("4904{id}{}", tlv("6c", &invoke(4, 61, 15, "43")))));
    assert_eq!(rig.accept("INFO").screen(), "C");
    rig.expect_silence();
    rig.exchange(&call.request("INFO", INFO, ACKNOWLEDGED), "200");
    rig.accept("BYE");
    rig.expect_end(&["completed"]);
}

#[test]
fn what_cannot_be_reached_is_absent_and_what_is_taken_is_busy() {
    for params in [None, Some(""), Some(DATA_OFF)] {
        let mut rig = Rig::new();
        if let Some(params) = params {
            Register::new(params).send(&mut rig);
        }
        send_tcap(&mut rig, &vector("ni_begin_request"));
        assert_eq!(rig.tcap_sent(), vector("end_error_absentSubscriber"));
    }
    for (status, error) in [
        (415, "end_error_absentSubscriber"),
        (480, "end_error_absentSubscriber"),
        (486, "end_error_ussd-Busy"),
    ] {
        let mut rig = registered();
        send_tcap(&mut rig, &vector("ni_begin_request"));
        let invite = rig.expect("INVITE");
        rig.receive(&response(&invite, status, ""));
        assert_eq!(rig.tcap_sent(), vector(error));
    }
    let mut rig = registered();
    prompted(&mut rig);
    send_tcap(&mut rig, &vector("ni_begin_request"));
    assert_eq!(rig.tcap_sent(), vector("end_error_ussd-Busy"));

    let mut rig = registered();
    send_tcap(&mut rig, &vector("ni_begin_request"));
    let (_, mut call) = take_push(&mut rig);
    rig.receive(&call.request("INFO", INFO, &error_xml(2)));
    assert_eq!(rig.tcap_sent(), vector("end_error_unknownAlphabet"));
}

#[test]
fn only_listed_global_titles_may_push() {
    for (config, is_served) in [("", false), ("ss7.push_from = ['15550109999']", true)] {
        let mut rig = Rig::with(config);
        Register::new(CAPABLE).send(&mut rig);
        let called = sccp::address("15550109001", 6);
        let calling = sccp::address("15550109999", 147);
        let begin = hex::decode(vector("ni_begin_request")).unwrap();
        rig.receive_sccp(sccp::encode(&called, &calling, &begin, 1).unwrap().remove(0));
        if is_served {
            rig.expect("INVITE");
        } else {
            assert!(rig.tcap_sent().ends_with("a3030a0100"), "MAP-REFUSE, noReasonGiven");
            rig.expect_end(&[]);
        }
    }
}
