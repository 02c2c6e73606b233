//! Tests of pushes over UDCP: how the server tells the node whether a push was delivered, and which data
//! coding schemes a push may use.

use super::*;

/// Pushes a notification from the node: first the text with the MTS flag, and then a release.
fn notify(rig: &mut Rig, text: impl AsRef<[u8]>) {
    send_tcap(rig, &tc_begin(BY_NUMBER, &request(&unit(DATA_MTS, "", text))));
    let (_, id) = take_continue(rig);
    send_continue(rig, &id, &request(&pdu_only(RELEASE_USER)));
}

/// Creates a UDCP rig on which the default subscriber is registered and supports network-initiated USSD.
fn registered() -> Rig {
    let mut rig = rig("");
    Register::new(CAPABLE).send(&mut rig);
    rig
}

#[test]
fn a_notifications_release_is_answered_once_the_handset_has_it() {
    let mut rig = registered();
    notify(&mut rig, "Topped up");
    let (invite, mut call) = take_push(&mut rig);
    assert_eq!(invite.screen(), "Topped up");
    assert_eq!(invite.element("anyExt"), Some("<UnstructuredSS-Notify/>"));
    assert_released_once_acknowledged(&mut rig, &mut call);
}

#[test]
fn a_notification_that_is_not_delivered_gets_a_map_error_or_an_abort() {
    let mut unregistered = rig("");
    notify(&mut unregistered, "Hi");
    assert_error(&mut unregistered, ABSENT_SUBSCRIBER);
    unregistered.expect_end(&["not-registered"]);

    for (status, error) in [(480, ABSENT_SUBSCRIBER), (486, USSD_BUSY)] {
        let mut rig = registered();
        notify(&mut rig, "Hi");
        let invite = rig.expect("INVITE");
        rig.receive(&response(&invite, status, ""));
        assert_error(&mut rig, error);
    }

    let mut rig = registered();
    notify(&mut rig, "Hi");
    let (_, mut call) = take_push(&mut rig);
    rig.receive(&call.request("INFO", INFO, &error_xml(2)));
    assert_error(&mut rig, UNKNOWN_ALPHABET);

    let mut rig = registered();
    notify(&mut rig, "Hi");
    take_push(&mut rig).1.hang_up(&mut rig);
    assert!(rig.tcap_sent().starts_with("67"));
    rig.expect_end(&["released"]);

    let mut rig = pushed(&unit(RELEASE_USER, "", [0xff]));
    assert_error(&mut rig, UNKNOWN_ALPHABET);
    rig.expect_end(&[]);
}

#[test]
fn a_notification_is_still_shown_when_the_node_stops_waiting() {
    let mut rig = pushed(&unit(DATA_MTS, "", "Hi"));
    let (_, id) = take_continue(&mut rig);
    send_continue(&mut rig, &id, &request(&pdu_only(RELEASE_USER)));
    let (_, mut call) = take_push(&mut rig);
    send_tcap(&mut rig, &format!("67064904{id}"));
    rig.expect_silence();
    call.answer(&mut rig, "");
    rig.accept("BYE");
    rig.expect_end(&["completed"]);
}

#[test]
fn a_pushed_conversations_final_text_also_ends_a_dialogue_that_we_began() {
    let mut rig = pushed(&unit(DATA, "", "Pay?"));
    let (_, mut call) = take_push(&mut rig);
    rig.wait(2.0);
    let (_, id) = take_continue(&mut rig);
    send_continue(&mut rig, &id, &request(&pdu_only(RELEASE_IDLE)));
    rig.tcap_sent();
    call.answer(&mut rig, "1");
    let id = rig.tcap_sent().split_once("4804").unwrap().1[..8].to_owned();
    send_continue(&mut rig, &id, &request(&unit(RELEASE_USER, "", "Paid")));
    assert_eq!(rig.accept("INFO").screen(), "Paid");
    call.answer(&mut rig, "");
    assert!(rig.tcap_sent().starts_with("64"));
}

#[test]
fn a_final_text_that_overtakes_the_answer_is_refused() {
    let mut rig = pushed(&unit(DATA, "", "Pay?"));
    take_push(&mut rig);
    rig.wait(2.0);
    let (_, id) = take_continue(&mut rig);
    send_continue(&mut rig, &id, &request(&unit(RELEASE_USER, "", "Too late")));
    assert_error(&mut rig, USSD_BUSY);
    rig.accept("BYE");
    rig.expect_end(&["cancelled"]);
}

#[test]
fn a_push_that_fails_during_the_nodes_turn_gets_its_error_at_ours() {
    let mut rig = pushed(&unit(DATA, "", "Pay?"));
    let invite = rig.expect("INVITE");
    rig.wait(2.0);
    let (_, id) = take_continue(&mut rig);
    rig.receive(&response(&invite, 480, ""));
    send_continue(&mut rig, &id, &request(&pdu_only(RR)));
    assert_error(&mut rig, ABSENT_SUBSCRIBER);
}

/// Clause 6.3 of the 1998 edition of UDCP allows any cell broadcast data coding scheme, and suggests the
/// message class for the mobile equipment (ME).
#[test]
fn a_push_may_have_any_data_coding_and_text_from_the_same_node_stays_text() {
    for dcs in [0xf5, 0xf1, 0x55, 0x44, 0x0f, 0xe5] {
        for padding in ["", "00"] {
            let mut rig = registered();
            let string = format!("07{}{padding}", unit(DATA, "050400010002", "Pay?"));
            send_tcap(&mut rig, &tc_begin(BY_NUMBER, &invoke(2, 60, dcs, &string)));
            let (invite, mut call) = take_push(&mut rig);
            assert_eq!(invite.screen(), "Pay?", "{dcs:#x}");
            call.answer(&mut rig, "1");
            assert!(rig.tcap_sent().ends_with(&unit(DATA, "050400020001", "1")));
        }
    }
    // The second string is UCS2 text whose first octets happen to form a complete Receive Ready PDU.
    for (dcs, string, text) in [(0x0f, "c834", "Hi"), (0x48, "4e04038001400041", "\u{4e04}\u{380}\u{140}A")] {
        let mut rig = registered();
        send_tcap(&mut rig, &tc_begin(BY_NUMBER, &invoke(2, 60, dcs, string)));
        assert_eq!(take_push(&mut rig).0.screen(), text);
    }
}
