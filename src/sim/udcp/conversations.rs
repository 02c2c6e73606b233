//! Tests of successive UDCP conversations of one subscriber. The server tells the conversations apart by
//! their ports. A mobile may have only one USSD dialogue at a time (clause 6.6 of the UDCP specification), so
//! the conversations must use it in turn.

use super::*;

/// The port element of the node's replies to the first conversation.
const TO_FIRST: &str = "0504c00123f0";
/// The port element of the node's replies to the second conversation.
const TO_SECOND: &str = "0504c00223f0";
/// The port element of the second conversation's datagrams to the node.
const FROM_SECOND: &str = "050423f0c002";
/// The text of a reply that arrives after its conversation has ended.
const LATE: &str = "Send 500 to 1001? 1 Yes";

impl NodeDialogue {
    /// Places the subscriber's second call, which dials `*100*2#`.
    fn dial_again(&mut self) {
        self.call = Call::with_id("*100*2#", "call-2").place(&mut self.rig);
    }

    /// Starts a conversation in which the subscriber hangs up before the application has replied. The USSD
    /// dialogue is then released, so the reply is still outstanding.
    fn abandoned() -> Self {
        let mut dialogue = Self::udcp("");
        Register::new(CAPABLE).send(&mut dialogue.rig);
        dialogue.call.hang_up(&mut dialogue.rig);
        dialogue.node_sends_unit(&pdu_only(RR));
        dialogue.expect_unit(&pdu_only(RELEASE_USER));
        dialogue.node_sends(&last_result(&pdu_only(RELEASE_USER)));
        dialogue
    }

    /// Abandons one conversation, and starts a second whose dial string has reached the node.
    fn redialled() -> Self {
        let mut dialogue = Self::abandoned();
        dialogue.dial_again();
        assert!(dialogue.take_begin().contains(&unit(DATA, FROM_SECOND, "*100*2#")));
        dialogue
    }

    /// Delivers a TC-BEGIN in which the node opens a new dialogue with this user data.
    fn node_begins(&mut self, unit: &str) {
        send_tcap(&mut self.rig, &tc_begin(BY_NUMBER, &request(unit)));
    }
}

#[test]
fn conversations_take_the_ports_after_source_port() {
    let dialogue = NodeDialogue::udcp("backend.core.port = 7\nbackend.core.source_port = 4096");
    assert!(dialogue.begin.contains(&unit(DATA, "050400071001", "*100#")));
}

#[test]
fn a_late_reply_is_not_the_next_conversations_screen() {
    for late in [
        vec![unit(DATA, TO_FIRST, LATE)],
        vec![unit(DATA, TO_FIRST, [0xff])],
        vec![unit(DATA_MTS, &format!("{TO_FIRST}0003090201"), "Send"), unit(DATA, "0003090202", " 500?")],
        // This is a WCMP Port Unreachable error about a datagram from the first conversation's port.
        vec![unit(DATA, "0908330423f0c0010000", "")],
    ] {
        let mut dialogue = NodeDialogue::redialled();
        for unit in late {
            dialogue.node_sends_unit(&unit);
            dialogue.rig.wait(2.0);
            dialogue.expect_unit(&pdu_only(RR));
        }
        dialogue.rig.expect_silence();
        dialogue.node_sends_unit(&unit(DATA, TO_SECOND, "Send 9 to 2002?"));
        assert_eq!(dialogue.rig.accept("INFO").screen(), "Send 9 to 2002?");
        dialogue.call.answer(&mut dialogue.rig, "1");
        dialogue.expect_unit(&unit(DATA, FROM_SECOND, "1"));
    }
}

#[test]
fn a_wcmp_error_about_the_conversations_own_port_fails_it() {
    let mut dialogue = NodeDialogue::redialled();
    dialogue.node_sends_unit(&unit(DATA, "0908330423f0c0020000", ""));
    assert_eq!(dialogue.rig.accept("BYE").screen(), "error 1");
}

#[test]
fn a_late_reply_behind_the_conversations_own_is_left_out_of_the_screen() {
    let mut dialogue = NodeDialogue::redialled();
    dialogue.node_sends_unit(&unit(DATA_MTS, TO_SECOND, "Own"));
    dialogue.node_sends_unit(&unit(DATA, TO_FIRST, LATE));
    assert_eq!(dialogue.rig.accept("INFO").screen(), "Own");
}

#[test]
fn the_release_after_a_late_final_text_does_not_end_the_next_conversation() {
    let mut dialogue = NodeDialogue::redialled();
    dialogue.node_sends_unit(&unit(DATA_MTS, TO_FIRST, "Sent 500"));
    dialogue.expect_unit(&pdu_only(RR));
    dialogue.node_sends(&last_result(&pdu_only(RELEASE_USER)));
    dialogue.rig.expect_silence();
    dialogue.node_begins(&unit(DATA, TO_SECOND, "Own"));
    assert_eq!(dialogue.rig.accept("INFO").screen(), "Own");
}

#[test]
fn a_late_reply_in_a_dialogue_of_the_nodes_is_no_push() {
    for pdu in [DATA, RELEASE_USER] {
        let mut dialogue = NodeDialogue::abandoned();
        dialogue.node_begins(&unit(pdu, TO_FIRST, LATE));
        assert_error(&mut dialogue.rig, UNEXPECTED_DATA_VALUE);
        dialogue.rig.expect_end(&["released"]);
    }
}

#[test]
fn a_paused_conversation_takes_only_its_own_datagrams_from_a_dialogue_of_the_nodes() {
    let mut dialogue = NodeDialogue::redialled();
    dialogue.node_sends(&last_result(&pdu_only(RELEASE_IDLE)));
    for push in [unit(DATA, "0504c00023f0", "Offer"), unit(DATA, "", LATE)] {
        dialogue.node_begins(&push);
        assert_error(&mut dialogue.rig, USSD_BUSY);
    }
    dialogue.node_begins(&unit(DATA_MTS, TO_FIRST, LATE));
    let (_, id) = take_continue(&mut dialogue.rig);
    send_continue(&mut dialogue.rig, &id, &request(&unit(DATA, TO_SECOND, "Own")));
    assert_eq!(dialogue.rig.accept("INFO").screen(), "Own");
}

#[test]
fn a_push_without_ports_is_refused_for_60_seconds_while_a_reply_is_owed() {
    let mut dialogue = NodeDialogue::abandoned();
    dialogue.rig.wait(59.0);
    dialogue.node_begins(&unit(DATA, "", LATE));
    assert_error(&mut dialogue.rig, USSD_BUSY);
    dialogue.rig.wait(1.0);
    dialogue.node_begins(&unit(DATA, "", "Offer"));
    assert_eq!(take_push(&mut dialogue.rig).0.screen(), "Offer");
}

#[test]
fn a_push_to_source_port_is_shown_while_a_reply_is_owed() {
    let mut dialogue = NodeDialogue::abandoned();
    dialogue.node_begins(&unit(DATA, "0504c00023f0", "Offer"));
    assert_eq!(take_push(&mut dialogue.rig).0.screen(), "Offer");
}

#[test]
fn a_pushed_conversation_takes_nothing_from_another_applications_port() {
    let mut rig = pushed(&unit(DATA, "050400010002", "Pay?"));
    take_push(&mut rig).1.answer(&mut rig, "1");
    let (_, id) = take_continue(&mut rig);
    send_continue(&mut rig, &id, &request(&unit(DATA, "050400010003", "Other")));
    rig.expect_silence();
}

#[test]
fn a_redial_during_the_nodes_turn_waits_for_the_release_and_only_the_last_is_sent() {
    let mut dialogue = NodeDialogue::udcp("");
    dialogue.call.hang_up(&mut dialogue.rig);
    Call::with_id("*100*9#", "call-9").place(&mut dialogue.rig).hang_up(&mut dialogue.rig);
    dialogue.dial_again();
    dialogue.rig.expect_silence();
    dialogue.node_sends_unit(&unit(DATA, "", LATE));
    dialogue.expect_unit(&pdu_only(RELEASE_USER));
    dialogue.rig.expect_silence();
    dialogue.node_sends(&last_result(&pdu_only(RELEASE_USER)));
    assert!(dialogue.take_begin().contains(&unit(DATA, FROM_SECOND, "*100*2#")));
    dialogue.rig.expect_silence();
}

#[test]
fn a_redial_aborts_a_node_that_keeps_its_turn_or_does_not_answer_the_release() {
    for (idle, timeout) in [(2.0, 10.0), (0.0, 1.0)] {
        let mut dialogue = NodeDialogue::udcp_prompted();
        dialogue.rig.wait(idle);
        dialogue.call.hang_up(&mut dialogue.rig);
        dialogue.expect_unit(&pdu_only(if idle > 0.0 { RR } else { RELEASE_USER }));
        dialogue.dial_again();
        dialogue.rig.wait(timeout - 0.5);
        dialogue.rig.expect_silence();
        dialogue.rig.wait(0.5);
        assert!(dialogue.take_tcap().starts_with("67"));
        assert!(dialogue.take_begin().contains(&unit(DATA, FROM_SECOND, "*100*2#")));
    }
}

#[test]
fn a_dial_string_ends_a_push_that_is_not_yet_whole() {
    let mut rig = pushed(&unit(DATA_MTS, "", "Offer"));
    let (_, id) = take_continue(&mut rig);
    Call::new("*100#").place(&mut rig);
    rig.expect_silence();
    send_continue(&mut rig, &id, &request(&unit(DATA, "", "Buy?")));
    assert_error(&mut rig, USSD_BUSY);
    assert!(rig.tcap_sent().contains(&unit(DATA, TO_NODE, "*100#")));
    rig.expect_silence();
}

#[test]
fn a_node_is_told_busy_while_our_release_is_under_way() {
    let mut dialogue = NodeDialogue::udcp_prompted();
    dialogue.call.hang_up(&mut dialogue.rig);
    dialogue.expect_unit(&pdu_only(RELEASE_USER));
    dialogue.node_begins(&unit(DATA, "", "Offer"));
    assert_error(&mut dialogue.rig, USSD_BUSY);
}
