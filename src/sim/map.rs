//! The `map` back end. The node's messages, and most that are expected of us, are pycrate's.

use super::rig::Rig;
use super::script::*;
use crate::ss7::vectors;

/// Our transaction ID in the vectors.
pub const OURS: &str = "0a000001";
pub const IMSI: &str = "P-Served-User: <sip:001010123456789@ims.mnc001.mcc001.3gppnetwork.org>";

/// A dialogue that has reached the node.
pub struct Bridged {
    pub rig: Rig,
    pub call: Call,
    pub begin: String,
    id: String,
}

pub fn tlv(tag: &str, content: &str) -> String {
    let length = content.len() / 2;
    format!("{tag}{}{length:02x}{content}", if length > 127 { "81" } else { "" })
}

pub fn invoke(id: u8, operation: u8, dcs: u8, octets: &str) -> String {
    tlv(
        "a1",
        &format!(
            "0201{id:02x}0201{operation:02x}{}",
            tlv("30", &format!("0401{dcs:02x}{}", tlv("04", octets)))
        ),
    )
}

pub fn continued(components: &str) -> String {
    tlv("65", &format!("48040b0000024904{OURS}{}", tlv("6c", components)))
}

pub fn ended(components: &str) -> String {
    tlv("64", &format!("4904{OURS}{}", tlv("6c", components)))
}

pub fn vector(name: &str) -> String {
    hex::encode(vectors::named(name))
}

impl Bridged {
    pub fn new() -> Self {
        Self::of(Rig::new(), Call::new("*100#").with(IMSI))
    }

    pub fn of(mut rig: Rig, call: Call) -> Self {
        let mut bridged = Self { call: call.place(&mut rig), rig, begin: String::new(), id: String::new() };
        bridged.follow_begin();
        bridged
    }

    /// Moves on to the TC-BEGIN that we sent next.
    #[track_caller]
    pub fn follow_begin(&mut self) -> &str {
        let begin = self.rig.tcap_sent();
        self.id = begin.split_once("4804").unwrap().1[..8].to_owned();
        self.begin = begin.replace(&self.id, OURS);
        &self.begin
    }

    pub fn prompted() -> Self {
        let mut bridged = Self::new();
        bridged.node_sends(&vector("mo_continue_aare_request"));
        assert_eq!(bridged.rig.accept("INFO").screen(), "1. Balance\n2. Top up");
        bridged
    }

    pub fn node_sends(&mut self, tcap: &str) {
        self.rig.receive_tcap(&hex::decode(tcap.replace(OURS, &self.id)).unwrap());
    }

    #[track_caller]
    pub fn we_sent(&mut self) -> String {
        self.rig.tcap_sent().replace(&self.id, OURS)
    }

    #[track_caller]
    pub fn ends_with(mut self, screen: &str, outcome: &str) {
        assert_eq!(self.rig.accept("BYE").screen(), screen);
        self.rig.expect_end(&[outcome]);
    }
}

#[test]
fn a_two_step_dialogue_matches_pycrate_octet_for_octet() {
    let mut bridged = Bridged::prompted();
    assert_eq!(bridged.begin, vector("mo_begin"));
    bridged.call.answer(&mut bridged.rig, "1");
    assert_eq!(bridged.we_sent(), vector("mo_continue_result"));
    bridged.node_sends(&vector("mo_end_result"));
    bridged.ends_with("Balance: 12.50", "completed");
}

#[test]
fn without_an_imsi_the_msisdn_is_the_reference_and_with_neither_nothing_is_sent() {
    assert!(
        Bridged::of(Rig::new(), Call::new("*100#"))
            .begin
            .contains("a0128007915155100000f18107915155109000f1")
    );
    let mut rig = Rig::new();
    Call::new("*100#").edit("tel:+15550100001", "sip:alice@home1.net").place(&mut rig);
    assert_eq!(rig.accept("BYE").screen(), "error 1");
    rig.expect_end(&["backend-failed"]);
}

#[test]
fn the_language_is_unspecified_towards_the_node_unless_configured_and_is_read_from_it() {
    let french = || Call::new("*100#").edit(">en<", ">fr-CA<");
    assert!(Bridged::of(Rig::new(), french()).begin.contains("04010f0405aa180c3602"));
    let mut bridged = Bridged::of(Rig::with("backend.core.send_language = true"), french());
    assert!(bridged.begin.contains("0401030405aa180c3602"));
    bridged.node_sends(&continued(&invoke(2, 60, 0x00, "c834")));
    assert_eq!(bridged.rig.accept("INFO").element("language"), Some("de"));
    bridged.call.answer(&mut bridged.rig, "نعم");
    assert!(bridged.we_sent().ends_with("0401480406064606390645"));
}

#[test]
fn the_nodes_errors_rejects_and_aborts_become_error_codes() {
    for (name, code) in [
        ("end_error_unknownAlphabet", 2),
        ("end_error_unexpectedDataValue", 3),
        ("end_error_ussd-Busy", 4),
        ("end_error_systemFailure_param_hlr", 1),
        ("end_error_callBarred", 1),
        ("end_reject_unrecognizedOperation", 1),
        ("u_abort_callRelease", 1),
        ("p_abort_resourceLimitation", 1),
        ("refuse_invalidDestinationReference", 1),
    ] {
        let mut bridged = Bridged::new();
        bridged.node_sends(&vector(name));
        bridged.ends_with(&format!("error {code}"), "backend-failed");
    }
    let mut bridged = Bridged::of(Rig::with("texts.backend_failed = 'Sorry'"), Call::new("*100#"));
    bridged.node_sends(&vector("end_empty"));
    bridged.ends_with("Sorry", "backend-released");
}

#[test]
fn the_handsets_error_codes_become_map_errors() {
    for (code, error) in [(1, 34), (2, 71), (3, 36), (4, 72), (9, 34)] {
        let mut bridged = Bridged::prompted();
        bridged.rig.exchange(&bridged.call.request("INFO", INFO, &error_xml(code)), "200");
        assert_eq!(bridged.we_sent(), format!("641049040b0000026c08a3060201020201{error:02x}"));
        bridged.ends_with("error 1", if code == 4 { "busy" } else { "rejected" });
    }
}

#[test]
fn hanging_up_and_the_user_timer_abort_the_nodes_side() {
    let abort = vector("u_abort_callRelease").replace(OURS, "0b000002");
    let mut bridged = Bridged::prompted();
    bridged.call.hang_up(&mut bridged.rig);
    assert_eq!(bridged.we_sent(), abort);
    bridged.rig.expect_end(&["released"]);
    let mut bridged = Bridged::prompted();
    bridged.rig.wait(60.0);
    assert_eq!(bridged.we_sent(), abort);
    bridged.ends_with("error 1", "user-timeout");
}

#[test]
fn a_reply_after_the_back_end_timer_revives_nothing() {
    let mut bridged = Bridged::new();
    bridged.rig.wait(15.0);
    assert_eq!(bridged.rig.accept("BYE").screen(), "error 1");
    bridged.node_sends(&vector("mo_continue_aare_request"));
    assert_eq!(bridged.we_sent(), "670949040b0000024a0101", "P-Abort, unrecognizedTransactionID");
    bridged.node_sends(&vector("mo_end_result"));
    bridged.rig.expect_end(&["backend-timeout"]);
}

#[test]
fn a_bye_is_answered_while_the_node_is_slow_and_input_out_of_turn_is_refused() {
    let mut bridged = Bridged::prompted();
    bridged.call.answer(&mut bridged.rig, "1");
    bridged.we_sent();
    bridged.rig.exchange(&bridged.call.request("INFO", INFO, &xml("1")), "400");
    bridged.rig.expect_silence();
    bridged.call.hang_up(&mut bridged.rig);
    assert!(bridged.we_sent().starts_with("67"));
}

#[test]
fn a_second_request_before_the_answer_is_told_busy() {
    let mut bridged = Bridged::prompted();
    bridged.node_sends(&continued(&invoke(3, 60, 15, "c834")));
    assert!(bridged.we_sent().ends_with("a306020103020148"));
    bridged.rig.expect_silence();
}

#[test]
fn a_notification_is_acknowledged_by_us_and_shown_above_the_next_screen() {
    let notify = invoke(5, 61, 15, "c834");
    let mut bridged = Bridged::new();
    bridged.node_sends(&continued(&notify));
    assert!(bridged.we_sent().ends_with("6c05a203020105"));
    bridged.rig.expect_silence();
    bridged.node_sends(&vector("mo_end_result"));
    bridged.ends_with("Hi\nBalance: 12.50", "completed");

    let mut bridged = Bridged::new();
    bridged.node_sends(&ended(&notify));
    bridged.ends_with("Hi", "completed");

    let mut bridged = Bridged::new();
    (0..17).for_each(|_| bridged.node_sends(&continued(&notify)));
    bridged.rig.ss7_sent.drain(..16);
    assert!(bridged.we_sent().starts_with("67"), "a node that never stops notifying is aborted");
    bridged.ends_with(&["Hi"; 16].join("\n"), "backend-failed");
}

#[test]
fn a_result_in_a_continue_is_final_and_we_close() {
    let mut bridged = Bridged::new();
    bridged.node_sends(&continued("a211020101300c02013b300704010f0402c834"));
    assert_eq!(bridged.we_sent(), "640649040b000002");
    bridged.ends_with("Hi", "completed");
}

#[test]
fn input_too_long_for_map_is_an_error_and_is_never_cut() {
    for (input, fits) in [
        ("x".repeat(182), true),
        ("x".repeat(183), false),
        ("€".repeat(92), false),
        ("ж".repeat(80), true),
        ("ж".repeat(81), false),
    ] {
        let mut bridged = Bridged::prompted();
        bridged.call.answer(&mut bridged.rig, &input);
        let sent = bridged.we_sent();
        if fits {
            assert!(sent[..sent.len() - 320].ends_with("0481a0"), "all 160 octets go out");
        } else {
            assert_eq!(sent, "641049040b0000026c08a306020102020124");
            bridged.ends_with("error 3", "input-too-long");
        }
    }
    let mut rig = Rig::with("texts.input_too_long = 'Too long'");
    Call::new(&format!("*100*{}#", "1".repeat(177))).place(&mut rig);
    assert_eq!(rig.accept("BYE").screen(), "Too long");
    rig.expect_end(&["input-too-long"]);
    assert!(
        Bridged::of(Rig::new(), Call::new(&format!("*100*{}#", "1".repeat(176)))).begin.contains("0481a0")
    );
}

#[test]
fn an_empty_answer_is_a_result_without_a_string() {
    let mut bridged = Bridged::prompted();
    bridged.call.answer(&mut bridged.rig, "");
    assert!(bridged.we_sent().ends_with("6c05a203020102"));
}

#[test]
fn what_is_not_text_is_an_unknown_alphabet_on_both_legs() {
    let mut bridged = Bridged::new();
    bridged.node_sends(&continued(&invoke(2, 60, 0x44, "00ff")));
    assert_eq!(bridged.we_sent(), "641049040b0000026c08a306020102020147");
    bridged.ends_with("error 2", "backend-failed");
}

#[test]
fn a_page_break_and_a_null_still_make_well_formed_xml() {
    let mut bridged = Bridged::new();
    bridged.node_sends(&continued(&invoke(2, 60, 0x48, "0041000c00420000003c")));
    assert_eq!(bridged.rig.accept("INFO").screen(), "A\nB\u{fffd}&lt;");
}
