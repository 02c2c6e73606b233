//! Tests of the `udcp` back end, and the helpers that play a legacy node that speaks UDCP. The node's USSD
//! strings are written out in hexadecimal from the UDCP specification.

mod conversations;
mod pushes;

use super::map::{NodeDialogue, invoke, tc_continue, tc_end, tlv};
use super::map_push::{send_continue, send_tcap, take_continue, tc_begin};
use super::rig::{CONFIG, Rig};
use super::script::*;

/// A Data PDU.
const DATA: &str = "00";
/// A Data PDU with the More To Send (MTS) flag.
pub const DATA_MTS: &str = "04";
/// A Receive Ready PDU, which passes the turn without sending data.
const RR: &str = "40";
/// A Release Dialogue PDU with the code UTIMEOUT, which pauses the conversation.
const RELEASE_TIMEOUT: &str = "81";
/// A Release Dialogue PDU with the code UIDLE, which pauses the conversation.
const RELEASE_IDLE: &str = "82";
/// A Release Dialogue PDU with the code USER, which ends the conversation.
const RELEASE_USER: &str = "83";
/// The port element of the first conversation's datagrams to the node: to port 9200, from port 0xc001.
const TO_NODE: &str = "050423f0c001";
/// A MAP-OPEN destinationReference that holds the default subscriber's MSISDN.
const BY_NUMBER: &str = "8007915155100000f1";

// These are MAP error codes (TS 29.002 17.6.6).
const ABSENT_SUBSCRIBER: u8 = 27;
const UNEXPECTED_DATA_VALUE: u8 = 36;
const UNKNOWN_ALPHABET: u8 = 71;
const USSD_BUSY: u8 = 72;

/// Creates a rig in which `*100#` goes to a `udcp` back end, with the extra configuration `more`.
pub fn rig(more: &str) -> Rig {
    Rig::from_config(
        &(CONFIG.replace("\"map\"", "\"udcp\"") + "backend.core.service_code = '*138#'\n" + more),
    )
}

/// Builds the user data of one USSD string, in hexadecimal. It consists of the user data length (UDL), the
/// header length (UDHL), the UDCP element that holds `pdu`, the further information elements in `elements`,
/// and `text`.
pub fn unit(pdu: &str, elements: &str, text: impl AsRef<[u8]>) -> String {
    let header = tlv("80", pdu) + elements;
    let rest = format!("{:02x}{header}{}", header.len() / 2, hex::encode(text));
    format!("{:02x}{rest}", rest.len() / 2)
}

/// Builds user data that has a UDCP PDU, and no other element or text.
fn pdu_only(pdu: &str) -> String {
    unit(pdu, "", "")
}

/// Builds the node's Invoke of unstructuredSS-Request that carries this user data.
pub fn request(unit: &str) -> String {
    invoke(2, 60, 0xe4, &format!("07{unit}"))
}

/// Builds the node's TC-END, in which the result of processUnstructuredSS-Request carries this user data.
fn last_result(unit: &str) -> String {
    tc_end(&tlv(
        "a2",
        &format!(
            "020101{}",
            tlv("30", &format!("02013b{}", tlv("30", &format!("0401e4{}", tlv("04", &format!("07{unit}"))))))
        ),
    ))
}

/// Asserts that the server's next message is a TC-END that answers the node's request with this MAP error.
#[track_caller]
fn assert_error(rig: &mut Rig, code: u8) {
    let sent = rig.tcap_sent();
    assert!(sent.starts_with("64") && sent.ends_with(&format!("a3060201020201{code:02x}")), "{sent}");
}

/// Asserts that the server answers the node's release only after the handset has acknowledged the
/// notification, and that the dialogue then completes.
#[track_caller]
fn assert_released_once_acknowledged(rig: &mut Rig, call: &mut Call) {
    rig.expect_silence();
    call.answer(rig, "");
    let last = rig.tcap_sent();
    assert!(last.starts_with("64") && last.ends_with(&pdu_only(RELEASE_USER)));
    rig.accept("BYE");
    rig.expect_end(&["completed"]);
}

impl NodeDialogue {
    /// Dials `*100#` through the `udcp` back end, with the extra configuration `more`.
    fn udcp(more: &str) -> Self {
        Self::dial(rig(more), Call::new("*100#"))
    }

    /// Delivers a TC-CONTINUE in which the node's request carries this user data.
    fn node_sends_unit(&mut self, unit: &str) {
        self.node_sends(&tc_continue(&request(unit)));
    }

    /// Takes the server's next TCAP message, and asserts that its USSD string is this user data.
    #[track_caller]
    fn expect_unit(&mut self, unit: &str) {
        let sent = self.take_tcap();
        assert!(sent.ends_with(&format!("04010f{}", tlv("04", unit))), "{sent}");
    }

    /// Starts a dialogue in which the node has asked for a PIN, so that it is the subscriber's turn.
    fn udcp_prompted() -> Self {
        let mut dialogue = Self::udcp("");
        dialogue.node_sends_unit(&unit(DATA, "", "PIN?"));
        assert_eq!(dialogue.rig.accept("INFO").screen(), "PIN?");
        dialogue
    }
}

#[test]
fn the_dial_string_and_each_answer_are_one_datagram() {
    let mut dialogue = NodeDialogue::udcp_prompted();
    assert!(
        dialogue.begin.contains(&format!(
            "04010f{}",
            tlv("04", &format!("aad80c3702{}", unit(DATA, TO_NODE, "*100#")))
        ))
    );
    dialogue.call.answer(&mut dialogue.rig, "é");
    dialogue.expect_unit(&unit(DATA, TO_NODE, "é"));
    dialogue.node_sends(&last_result(&unit(RELEASE_USER, "", "Bye")));
    dialogue.expect_bye_and_end("Bye", "completed");
}

#[test]
fn text_with_mts_is_final_if_a_release_follows_and_else_joins_the_prompt() {
    let mut dialogue = NodeDialogue::udcp("");
    dialogue.node_sends_unit(&unit(DATA_MTS, "", "Paid"));
    dialogue.expect_unit(&pdu_only(RR));
    dialogue.rig.expect_silence();
    dialogue.node_sends(&last_result(&pdu_only(RELEASE_USER)));
    dialogue.expect_bye_and_end("Paid", "completed");

    let mut dialogue = NodeDialogue::udcp("");
    for unit in [
        unit(DATA_MTS, "", "Welcome"),
        unit(DATA_MTS, "0003090201", [0xc3]),
        unit(DATA, "7001ff0003090202", [0xa9]),
    ] {
        dialogue.node_sends_unit(&unit);
    }
    assert_eq!(dialogue.rig.accept("INFO").screen(), "Welcome\né");
}

#[test]
fn a_pause_does_not_end_the_sip_dialog_and_the_next_answer_opens_a_new_dialogue() {
    for code in [RELEASE_IDLE, RELEASE_TIMEOUT] {
        let mut dialogue = NodeDialogue::udcp_prompted();
        dialogue.rig.wait(2.0);
        dialogue.expect_unit(&pdu_only(RR));
        dialogue.node_sends(&last_result(&pdu_only(code)));
        dialogue.rig.wait(50.0);
        dialogue.rig.expect_silence();
        dialogue.call.answer(&mut dialogue.rig, "1");
        assert!(dialogue.take_begin().contains(&format!("aad80c3702{}", unit(DATA, TO_NODE, "1"))));
        dialogue.node_sends(&last_result(&unit(DATA, "", "Bye")));
        dialogue.expect_bye_and_end("Bye", "completed");
    }
}

#[test]
fn an_answer_that_crosses_our_own_idle_release_is_not_lost() {
    let mut dialogue = NodeDialogue::udcp("backend.core.max_rr = 1");
    dialogue.node_sends_unit(&unit(DATA, "", "PIN?"));
    dialogue.rig.accept("INFO");
    for _ in 0..2 {
        dialogue.rig.wait(2.0);
        dialogue.expect_unit(&pdu_only(RR));
        dialogue.node_sends_unit(&pdu_only(RR));
    }
    dialogue.expect_unit(&pdu_only(RELEASE_IDLE));
    dialogue.call.answer(&mut dialogue.rig, "1");
    dialogue.node_sends(&last_result(&pdu_only(RELEASE_IDLE)));
    assert!(dialogue.take_begin().contains(&unit(DATA, TO_NODE, "1")));
}

#[test]
fn a_slow_applications_reply_may_come_in_a_dialogue_of_the_nodes() {
    let mut dialogue = NodeDialogue::udcp("");
    dialogue.node_sends(&last_result(&pdu_only(RELEASE_IDLE)));
    send_tcap(&mut dialogue.rig, &tc_begin(BY_NUMBER, &request(&unit(DATA, "", "At last"))));
    assert_eq!(dialogue.rig.accept("INFO").screen(), "At last");
}

#[test]
fn hanging_up_releases_at_our_turn_or_aborts_a_node_that_never_gives_it() {
    let mut dialogue = NodeDialogue::udcp_prompted();
    dialogue.call.hang_up(&mut dialogue.rig);
    dialogue.expect_unit(&pdu_only(RELEASE_USER));
    dialogue.node_sends(&last_result(&pdu_only(RELEASE_USER)));
    dialogue.rig.expect_end(&["released"]);

    let mut dialogue = NodeDialogue::udcp_prompted();
    dialogue.rig.wait(2.0);
    dialogue.take_tcap();
    dialogue.call.hang_up(&mut dialogue.rig);
    dialogue.rig.wait(60.0);
    assert!(dialogue.take_tcap().starts_with("67"));
    dialogue.rig.expect_end(&["released"]);
}

#[test]
fn what_is_not_text_is_error_code_2_and_an_error_is_1() {
    for (unit, screen) in [
        (unit(DATA, "", [0xff]), "error 2"),
        (unit(DATA, "", [1, 2]), "error 2"),
        (pdu_only("61"), "error 1"),
        (unit(DATA, "09023301", ""), "error 1"),
    ] {
        let mut dialogue = NodeDialogue::udcp("");
        dialogue.node_sends_unit(&unit);
        dialogue.expect_unit(&pdu_only(RELEASE_USER));
        dialogue.node_sends(&last_result(&pdu_only(RELEASE_USER)));
        dialogue.expect_bye_and_end(screen, "backend-failed");
    }
}

#[test]
fn a_string_that_cannot_be_read_gets_protoerr_and_an_echo_its_reply() {
    let mut dialogue = NodeDialogue::udcp("");
    dialogue.node_sends_unit("7f00");
    dialogue.expect_unit(&pdu_only("61"));
    dialogue.node_sends_unit(&unit(DATA, "0906b20000010002", ""));
    dialogue.expect_unit(&unit(DATA, "0906b30000010002", ""));
    dialogue.rig.expect_silence();
}

#[test]
fn data_long_falls_back_to_data_for_a_node_of_the_1998_edition() {
    let mut dialogue = NodeDialogue::udcp("backend.core.external_node = '127.0.0.9:9200'");
    assert!(dialogue.begin.contains(&unit("20047f000009", TO_NODE, "*100#")));
    dialogue.node_sends_unit(&pdu_only("63"));
    dialogue.expect_unit(&unit(DATA, TO_NODE, "*100#"));
}

/// Returns a rig on which the default subscriber is registered, and the node has begun a dialogue with this
/// user data.
fn pushed(unit: &str) -> Rig {
    let mut rig = rig("");
    Register::new(CAPABLE).send(&mut rig);
    send_tcap(&mut rig, &tc_begin(BY_NUMBER, &request(unit)));
    rig
}

#[test]
fn a_network_initiated_dialogue_is_a_request_whose_answer_goes_back_where_it_came_from() {
    let mut rig = pushed(&unit("20047f000009", "050400010002", "Pay?"));
    let (invite, mut call) = take_push(&mut rig);
    assert_eq!((&*invite.screen(), invite.element("anyExt")), ("Pay?", Some("<UnstructuredSS-Request/>")));
    call.answer(&mut rig, "1");
    let (answer, id) = take_continue(&mut rig);
    assert!(answer.ends_with(&unit("20047f000009", "050400020001", "1")));
    send_continue(&mut rig, &id, &request(&unit(RELEASE_USER, "", "Paid")));
    assert_eq!(rig.accept("INFO").element("anyExt"), Some("<UnstructuredSS-Notify/>"));
    assert_released_once_acknowledged(&mut rig, &mut call);
}

#[test]
fn one_for_an_absent_subscriber_or_without_the_udcp_element_gets_a_map_error() {
    for (unit, error) in [(unit(DATA, "", "Hi"), "1b"), ("0403700100".to_owned(), "47")] {
        let mut rig = rig("");
        send_tcap(&mut rig, &tc_begin(BY_NUMBER, &request(&unit)));
        assert!(rig.tcap_sent().ends_with(&format!("a3060201020201{error}")));
        assert_eq!(rig.bridge.footprint() + rig.bridge.networks.ims.agent.footprint(), 0);
    }
}
