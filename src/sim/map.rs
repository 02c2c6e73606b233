//! Tests of user-initiated dialogues through the `map` back end, and the helpers that build TCAP messages.
//!
//! Messages are written in hexadecimal. The named test vectors were encoded by pycrate, and supply both the
//! node's messages and most of those expected from the server.

use super::rig::Rig;
use super::script::*;
use crate::ss7::vectors;

/// The server's transaction ID in the test vectors. [`NodeDialogue`] translates between this ID and the real
/// one.
pub const OUR_TID: &str = "0a000001";
/// A header from which the server can read the subscriber's IMSI.
pub const SERVED_USER_IMSI: &str = "P-Served-User: <sip:001010123456789@ims.mnc001.mcc001.3gppnetwork.org>";

/// A user-initiated dialogue that has reached the legacy node. The test plays both the handset and the node.
pub struct NodeDialogue {
    pub rig: Rig,
    pub call: Call,
    /// The latest TC-BEGIN that the server sent, with [`OUR_TID`] as its transaction ID.
    pub begin: String,
    /// The transaction ID that the server really chose.
    id: String,
}

/// Encodes a BER element from its tag and at most 255 octets of content, all in hexadecimal.
pub fn tlv(tag: &str, content: &str) -> String {
    let length = content.len() / 2;
    format!("{tag}{}{length:02x}{content}", if length > 127 { "81" } else { "" })
}

/// Builds an Invoke component whose argument is a USSD string with this data coding scheme. Operation 59 is
/// processUnstructuredSS-Request, 60 is unstructuredSS-Request and 61 is unstructuredSS-Notify.
pub fn invoke(id: u8, operation: u8, dcs: u8, octets: &str) -> String {
    tlv(
        "a1",
        &format!(
            "0201{id:02x}0201{operation:02x}{}",
            tlv("30", &format!("0401{dcs:02x}{}", tlv("04", octets)))
        ),
    )
}

/// Builds a TC-CONTINUE from the node with these components.
pub fn tc_continue(components: &str) -> String {
    tlv("65", &format!("48040b0000024904{OUR_TID}{}", tlv("6c", components)))
}

/// Builds a TC-END from the node with these components.
pub fn tc_end(components: &str) -> String {
    tlv("64", &format!("4904{OUR_TID}{}", tlv("6c", components)))
}

/// Returns the TCAP message of the named test vector, in hexadecimal.
pub fn vector(name: &str) -> String {
    hex::encode(vectors::named(name))
}

impl NodeDialogue {
    /// Dials `*100#` on a default rig, as a subscriber whose IMSI is known.
    pub fn new() -> Self {
        Self::dial(Rig::new(), Call::new("*100#").with(SERVED_USER_IMSI))
    }

    /// Places a call, and takes the TC-BEGIN that the server sends for it.
    pub fn dial(mut rig: Rig, call: Call) -> Self {
        let mut dialogue = Self { call: call.place(&mut rig), rig, begin: String::new(), id: String::new() };
        dialogue.take_begin();
        dialogue
    }

    /// Takes the next TC-BEGIN that the server sent, and returns it. Later messages use its transaction.
    #[track_caller]
    pub fn take_begin(&mut self) -> &str {
        let begin = self.rig.tcap_sent();
        self.id = begin.split_once("4804").unwrap().1[..8].to_owned();
        self.begin = begin.replace(&self.id, OUR_TID);
        &self.begin
    }

    /// Starts a dialogue in which the node has sent a menu, so that it is the subscriber's turn.
    pub fn prompted() -> Self {
        let mut dialogue = Self::new();
        dialogue.node_sends(&vector("mo_continue_aare_request"));
        assert_eq!(dialogue.rig.accept("INFO").screen(), "1. Balance\n2. Top up");
        dialogue
    }

    /// Delivers a TCAP message from the node, after replacing [`OUR_TID`] with the real transaction ID.
    pub fn node_sends(&mut self, tcap: &str) {
        self.rig.receive_tcap(&hex::decode(tcap.replace(OUR_TID, &self.id)).unwrap());
    }

    /// Takes the next TCAP message that the server sent, with [`OUR_TID`] in place of the real transaction
    /// ID.
    #[track_caller]
    pub fn take_tcap(&mut self) -> String {
        self.rig.tcap_sent().replace(&self.id, OUR_TID)
    }

    /// Asserts that the handset gets a BYE with this screen, and that the dialogue ends with this outcome.
    #[track_caller]
    pub fn expect_bye_and_end(mut self, screen: &str, outcome: &str) {
        assert_eq!(self.rig.accept("BYE").screen(), screen);
        self.rig.expect_end(&[outcome]);
    }
}

#[test]
fn a_two_step_dialogue_matches_pycrate_octet_for_octet() {
    let mut dialogue = NodeDialogue::prompted();
    assert_eq!(dialogue.begin, vector("mo_begin"));
    dialogue.call.answer(&mut dialogue.rig, "1");
    assert_eq!(dialogue.take_tcap(), vector("mo_continue_result"));
    dialogue.node_sends(&vector("mo_end_result"));
    dialogue.expect_bye_and_end("Balance: 12.50", "completed");
}

#[test]
fn without_an_imsi_the_msisdn_is_the_reference_and_with_neither_nothing_is_sent() {
    assert!(
        NodeDialogue::dial(Rig::new(), Call::new("*100#"))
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
    assert!(NodeDialogue::dial(Rig::new(), french()).begin.contains("04010f0405aa180c3602"));
    let mut dialogue = NodeDialogue::dial(Rig::with("backend.core.send_language = true"), french());
    assert!(dialogue.begin.contains("0401030405aa180c3602"));
    dialogue.node_sends(&tc_continue(&invoke(2, 60, 0x00, "c834")));
    assert_eq!(dialogue.rig.accept("INFO").element("language"), Some("de"));
    dialogue.call.answer(&mut dialogue.rig, "نعم");
    assert!(dialogue.take_tcap().ends_with("0401480406064606390645"));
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
        let mut dialogue = NodeDialogue::new();
        dialogue.node_sends(&vector(name));
        dialogue.expect_bye_and_end(&format!("error {code}"), "backend-failed");
    }
    let mut dialogue = NodeDialogue::dial(Rig::with("texts.backend_failed = 'Sorry'"), Call::new("*100#"));
    dialogue.node_sends(&vector("end_empty"));
    dialogue.expect_bye_and_end("Sorry", "backend-released");
}

#[test]
fn the_handsets_error_codes_become_map_errors() {
    for (code, error) in [(1, 34), (2, 71), (3, 36), (4, 72), (9, 34)] {
        let mut dialogue = NodeDialogue::prompted();
        dialogue.rig.exchange(&dialogue.call.request("INFO", INFO, &error_xml(code)), "200");
        assert_eq!(dialogue.take_tcap(), format!("641049040b0000026c08a3060201020201{error:02x}"));
        dialogue.expect_bye_and_end("error 1", if code == 4 { "busy" } else { "rejected" });
    }
}

#[test]
fn hanging_up_and_the_user_timer_abort_the_nodes_side() {
    let abort = vector("u_abort_callRelease").replace(OUR_TID, "0b000002");
    let mut dialogue = NodeDialogue::prompted();
    dialogue.call.hang_up(&mut dialogue.rig);
    assert_eq!(dialogue.take_tcap(), abort);
    dialogue.rig.expect_end(&["released"]);
    let mut dialogue = NodeDialogue::prompted();
    dialogue.rig.wait(60.0);
    assert_eq!(dialogue.take_tcap(), abort);
    dialogue.expect_bye_and_end("error 1", "user-timeout");
}

#[test]
fn a_reply_after_the_back_end_timer_revives_nothing() {
    let mut dialogue = NodeDialogue::new();
    dialogue.rig.wait(15.0);
    assert_eq!(dialogue.rig.accept("BYE").screen(), "error 1");
    dialogue.node_sends(&vector("mo_continue_aare_request"));
    assert_eq!(dialogue.take_tcap(), "670949040b0000024a0101", "P-Abort, unrecognizedTransactionID");
    dialogue.node_sends(&vector("mo_end_result"));
    dialogue.rig.expect_end(&["backend-timeout"]);
}

#[test]
fn a_bye_is_answered_while_the_node_is_slow_and_input_out_of_turn_is_refused() {
    let mut dialogue = NodeDialogue::prompted();
    dialogue.call.answer(&mut dialogue.rig, "1");
    dialogue.take_tcap();
    dialogue.rig.exchange(&dialogue.call.request("INFO", INFO, &xml("1")), "400");
    dialogue.rig.expect_silence();
    dialogue.call.hang_up(&mut dialogue.rig);
    assert!(dialogue.take_tcap().starts_with("67"));
}

#[test]
fn a_second_request_before_the_answer_is_told_busy() {
    let mut dialogue = NodeDialogue::prompted();
    dialogue.node_sends(&tc_continue(&invoke(3, 60, 15, "c834")));
    assert!(dialogue.take_tcap().ends_with("a306020103020148"));
    dialogue.rig.expect_silence();
}

#[test]
fn a_notification_is_acknowledged_by_us_and_shown_above_the_next_screen() {
    let notify = invoke(5, 61, 15, "c834");
    let mut dialogue = NodeDialogue::new();
    dialogue.node_sends(&tc_continue(&notify));
    assert!(dialogue.take_tcap().ends_with("6c05a203020105"));
    dialogue.rig.expect_silence();
    dialogue.node_sends(&vector("mo_end_result"));
    dialogue.expect_bye_and_end("Hi\nBalance: 12.50", "completed");

    let mut dialogue = NodeDialogue::new();
    dialogue.node_sends(&tc_end(&notify));
    dialogue.expect_bye_and_end("Hi", "completed");

    let mut dialogue = NodeDialogue::new();
    for _ in 0..17 {
        dialogue.node_sends(&tc_continue(&notify));
    }
    dialogue.rig.ss7_sent.drain(..16);
    assert!(dialogue.take_tcap().starts_with("67"), "a node that never stops notifying is aborted");
    dialogue.expect_bye_and_end(&["Hi"; 16].join("\n"), "backend-failed");
}

#[test]
fn a_result_in_a_continue_is_final_and_we_close() {
    let mut dialogue = NodeDialogue::new();
    dialogue.node_sends(&tc_continue("a211020101300c02013b300704010f0402c834"));
    assert_eq!(dialogue.take_tcap(), "640649040b000002");
    dialogue.expect_bye_and_end("Hi", "completed");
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
        let mut dialogue = NodeDialogue::prompted();
        dialogue.call.answer(&mut dialogue.rig, &input);
        let sent = dialogue.take_tcap();
        if fits {
            assert!(sent[..sent.len() - 320].ends_with("0481a0"), "all 160 octets are sent");
        } else {
            assert_eq!(sent, "641049040b0000026c08a306020102020124");
            dialogue.expect_bye_and_end("error 3", "input-too-long");
        }
    }
    let mut rig = Rig::with("texts.input_too_long = 'Too long'");
    Call::new(&format!("*100*{}#", "1".repeat(177))).place(&mut rig);
    assert_eq!(rig.accept("BYE").screen(), "Too long");
    rig.expect_end(&["input-too-long"]);
    assert!(
        NodeDialogue::dial(Rig::new(), Call::new(&format!("*100*{}#", "1".repeat(176))))
            .begin
            .contains("0481a0")
    );
}

#[test]
fn an_empty_answer_is_a_result_without_a_string() {
    let mut dialogue = NodeDialogue::prompted();
    dialogue.call.answer(&mut dialogue.rig, "");
    assert!(dialogue.take_tcap().ends_with("6c05a203020102"));
}

#[test]
fn what_is_not_text_is_an_unknown_alphabet_on_both_legs() {
    let mut dialogue = NodeDialogue::new();
    dialogue.node_sends(&tc_continue(&invoke(2, 60, 0x44, "00ff")));
    assert_eq!(dialogue.take_tcap(), "641049040b0000026c08a306020102020147");
    dialogue.expect_bye_and_end("error 2", "backend-failed");
}

#[test]
fn a_page_break_and_a_null_still_make_well_formed_xml() {
    let mut dialogue = NodeDialogue::new();
    dialogue.node_sends(&tc_continue(&invoke(2, 60, 0x48, "0041000c00420000003c")));
    assert_eq!(dialogue.rig.accept("INFO").screen(), "A\nB\u{fffd}&lt;");
}
