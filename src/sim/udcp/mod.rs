//! The `udcp` back end against a node whose strings are written out from the specification.

mod conversations;
mod pushes;

use super::map::{Bridged, continued, ended, invoke, tlv};
use super::map_push::{begin, continued_by_us, follow_up, send};
use super::rig::{CONFIG, Rig};
use super::script::*;

const DATA: &str = "00";
pub const MORE: &str = "04";
const RR: &str = "40";
const TIMEOUT: &str = "81";
const IDLE: &str = "82";
const USER: &str = "83";
const TO_NODE: &str = "050423f0c001";
const BY_NUMBER: &str = "8007915155100000f1";
/// MAP's error codes (TS 29.002 17.6.6).
const ABSENT_SUBSCRIBER: u8 = 27;
const UNEXPECTED_DATA_VALUE: u8 = 36;
const UNKNOWN_ALPHABET: u8 = 71;
const USSD_BUSY: u8 = 72;

pub fn rig(more: &str) -> Rig {
    Rig::from_config(
        &(CONFIG.replace("\"map\"", "\"udcp\"") + "backend.core.service_code = '*138#'\n" + more),
    )
}

/// UDL, UDHL, the UDCP element, `elements` and `text`.
pub fn unit(pdu: &str, elements: &str, text: impl AsRef<[u8]>) -> String {
    let header = tlv("80", pdu) + elements;
    let rest = format!("{:02x}{header}{}", header.len() / 2, hex::encode(text));
    format!("{:02x}{rest}", rest.len() / 2)
}

fn bare(pdu: &str) -> String {
    unit(pdu, "", "")
}

pub fn request(unit: &str) -> String {
    invoke(2, 60, 0xe4, &format!("07{unit}"))
}

fn last_result(unit: &str) -> String {
    ended(&tlv(
        "a2",
        &format!(
            "020101{}",
            tlv("30", &format!("02013b{}", tlv("30", &format!("0401e4{}", tlv("04", &format!("07{unit}"))))))
        ),
    ))
}

/// We have ended the dialogue with this error for the node's request.
#[track_caller]
fn assert_error(rig: &mut Rig, code: u8) {
    let sent = rig.tcap_sent();
    assert!(sent.starts_with("64") && sent.ends_with(&format!("a3060201020201{code:02x}")), "{sent}");
}

/// The node's release is answered only when the handset has acknowledged the notification.
#[track_caller]
fn assert_released_once_acknowledged(rig: &mut Rig, call: &mut Call) {
    rig.expect_silence();
    call.answer(rig, "");
    let last = rig.tcap_sent();
    assert!(last.starts_with("64") && last.ends_with(&bare(USER)));
    rig.accept("BYE");
    rig.expect_end(&["completed"]);
}

impl Bridged {
    fn udcp(more: &str) -> Self {
        Self::of(rig(more), Call::new("*100#"))
    }

    fn node_says(&mut self, unit: &str) {
        self.node_sends(&continued(&request(unit)));
    }

    #[track_caller]
    fn we_say(&mut self, unit: &str) {
        let sent = self.we_sent();
        assert!(sent.ends_with(&format!("04010f{}", tlv("04", unit))), "{sent}");
    }

    fn udcp_prompted() -> Self {
        let mut bridged = Self::udcp("");
        bridged.node_says(&unit(DATA, "", "PIN?"));
        assert_eq!(bridged.rig.accept("INFO").screen(), "PIN?");
        bridged
    }
}

#[test]
fn the_dial_string_and_each_answer_are_one_datagram() {
    let mut bridged = Bridged::udcp_prompted();
    assert!(
        bridged.begin.contains(&format!(
            "04010f{}",
            tlv("04", &format!("aad80c3702{}", unit(DATA, TO_NODE, "*100#")))
        ))
    );
    bridged.call.answer(&mut bridged.rig, "é");
    bridged.we_say(&unit(DATA, TO_NODE, "é"));
    bridged.node_sends(&last_result(&unit(USER, "", "Bye")));
    bridged.ends_with("Bye", "completed");
}

#[test]
fn text_with_mts_is_final_if_a_release_follows_and_else_joins_the_prompt() {
    let mut bridged = Bridged::udcp("");
    bridged.node_says(&unit(MORE, "", "Paid"));
    bridged.we_say(&bare(RR));
    bridged.rig.expect_silence();
    bridged.node_sends(&last_result(&bare(USER)));
    bridged.ends_with("Paid", "completed");

    let mut bridged = Bridged::udcp("");
    for unit in
        [unit(MORE, "", "Welcome"), unit(MORE, "0003090201", [0xc3]), unit(DATA, "7001ff0003090202", [0xa9])]
    {
        bridged.node_says(&unit);
    }
    assert_eq!(bridged.rig.accept("INFO").screen(), "Welcome\né");
}

#[test]
fn a_pause_does_not_end_the_sip_dialog_and_the_next_answer_opens_a_new_dialogue() {
    for code in [IDLE, TIMEOUT] {
        let mut bridged = Bridged::udcp_prompted();
        bridged.rig.wait(2.0);
        bridged.we_say(&bare(RR));
        bridged.node_sends(&last_result(&bare(code)));
        bridged.rig.wait(50.0);
        bridged.rig.expect_silence();
        bridged.call.answer(&mut bridged.rig, "1");
        assert!(bridged.follow_begin().contains(&format!("aad80c3702{}", unit(DATA, TO_NODE, "1"))));
        bridged.node_sends(&last_result(&unit(DATA, "", "Bye")));
        bridged.ends_with("Bye", "completed");
    }
}

#[test]
fn an_answer_that_crosses_our_own_idle_release_is_not_lost() {
    let mut bridged = Bridged::udcp("backend.core.max_rr = 1");
    bridged.node_says(&unit(DATA, "", "PIN?"));
    bridged.rig.accept("INFO");
    for _ in 0..2 {
        bridged.rig.wait(2.0);
        bridged.we_say(&bare(RR));
        bridged.node_says(&bare(RR));
    }
    bridged.we_say(&bare(IDLE));
    bridged.call.answer(&mut bridged.rig, "1");
    bridged.node_sends(&last_result(&bare(IDLE)));
    assert!(bridged.follow_begin().contains(&unit(DATA, TO_NODE, "1")));
}

#[test]
fn a_slow_applications_reply_may_come_in_a_dialogue_of_the_nodes() {
    let mut bridged = Bridged::udcp("");
    bridged.node_sends(&last_result(&bare(IDLE)));
    send(&mut bridged.rig, &begin(BY_NUMBER, &request(&unit(DATA, "", "At last"))));
    assert_eq!(bridged.rig.accept("INFO").screen(), "At last");
}

#[test]
fn hanging_up_releases_at_our_turn_or_aborts_a_node_that_never_gives_it() {
    let mut bridged = Bridged::udcp_prompted();
    bridged.call.hang_up(&mut bridged.rig);
    bridged.we_say(&bare(USER));
    bridged.node_sends(&last_result(&bare(USER)));
    bridged.rig.expect_end(&["released"]);

    let mut bridged = Bridged::udcp_prompted();
    bridged.rig.wait(2.0);
    bridged.we_sent();
    bridged.call.hang_up(&mut bridged.rig);
    bridged.rig.wait(60.0);
    assert!(bridged.we_sent().starts_with("67"));
    bridged.rig.expect_end(&["released"]);
}

#[test]
fn what_is_not_text_is_error_code_2_and_an_error_is_1() {
    for (unit, screen) in [
        (unit(DATA, "", [0xff]), "error 2"),
        (unit(DATA, "", [1, 2]), "error 2"),
        (bare("61"), "error 1"),
        (unit(DATA, "09023301", ""), "error 1"),
    ] {
        let mut bridged = Bridged::udcp("");
        bridged.node_says(&unit);
        bridged.we_say(&bare(USER));
        bridged.node_sends(&last_result(&bare(USER)));
        bridged.ends_with(screen, "backend-failed");
    }
}

#[test]
fn a_string_that_cannot_be_read_gets_protoerr_and_an_echo_its_reply() {
    let mut bridged = Bridged::udcp("");
    bridged.node_says("7f00");
    bridged.we_say(&bare("61"));
    bridged.node_says(&unit(DATA, "0906b20000010002", ""));
    bridged.we_say(&unit(DATA, "0906b30000010002", ""));
    bridged.rig.expect_silence();
}

#[test]
fn data_long_falls_back_to_data_for_a_node_of_the_1998_edition() {
    let mut bridged = Bridged::udcp("backend.core.external_node = '127.0.0.9:9200'");
    assert!(bridged.begin.contains(&unit("20047f000009", TO_NODE, "*100#")));
    bridged.node_says(&bare("63"));
    bridged.we_say(&unit(DATA, TO_NODE, "*100#"));
}

fn pushed(unit: &str) -> Rig {
    let mut rig = rig("");
    Register::new(CAPABLE).send(&mut rig);
    send(&mut rig, &begin(BY_NUMBER, &request(unit)));
    rig
}

#[test]
fn a_network_initiated_dialogue_is_a_request_whose_answer_goes_back_where_it_came_from() {
    let mut rig = pushed(&unit("20047f000009", "050400010002", "Pay?"));
    let (invite, mut call) = take_push(&mut rig);
    assert_eq!((&*invite.screen(), invite.element("anyExt")), ("Pay?", Some("<UnstructuredSS-Request/>")));
    call.answer(&mut rig, "1");
    let (answer, id) = continued_by_us(&mut rig);
    assert!(answer.ends_with(&unit("20047f000009", "050400020001", "1")));
    follow_up(&mut rig, &id, &request(&unit(USER, "", "Paid")));
    assert_eq!(rig.accept("INFO").element("anyExt"), Some("<UnstructuredSS-Notify/>"));
    assert_released_once_acknowledged(&mut rig, &mut call);
}

#[test]
fn one_for_an_absent_subscriber_or_without_the_udcp_element_gets_a_map_error() {
    for (unit, error) in [(unit(DATA, "", "Hi"), "1b"), ("0403700100".to_owned(), "47")] {
        let mut rig = rig("");
        send(&mut rig, &begin(BY_NUMBER, &request(&unit)));
        assert!(rig.tcap_sent().ends_with(&format!("a3060201020201{error}")));
        assert_eq!(rig.bridge.footprint() + rig.bridge.access.agent.footprint(), 0);
    }
}
