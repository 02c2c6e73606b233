//! Tests of the extra TCAP components that real nodes send beside a result or a push, and of results that
//! arrive in segments (TS 29.002 15.1 and C.2.3).

use super::map::{NodeDialogue, invoke, tc_continue, tc_end, tlv, vector};
use super::map_push::{send_tcap, tc_begin};
use super::push::registered;
use super::rig::Rig;
use super::script::*;
use crate::ussd::dcs;

/// An Invoke of informServiceCentre, with storedMSISDN and mw-Status.
const INFORM_SERVICE_CENTRE: &str = "a11502010202013f300d0407915155100000f103020240";
/// The result of sendRoutingInfoForSM: the IMSI 001010123456789, served by 15550109005.
const ROUTING_INFO: &str = "02012d3015040800010121436587f9a0098107915155109000f5";
/// A MAP-OPEN destinationReference that holds the IMSI in [`ROUTING_INFO`].
const BY_IMSI: &str = "80099600010121436587f9";

/// Builds a result component for invoke ID 1. `tag` is a2 for ReturnResultLast, and a7 for
/// ReturnResultNotLast.
fn result(tag: &str, operation_and_parameter: &str) -> String {
    tlv(tag, &format!("020101{}", tlv("30", operation_and_parameter)))
}

/// Builds a result of processUnstructuredSS-Request with this text. `tag` is as for [`result`].
fn final_text(tag: &str, text: &str) -> String {
    let coded = dcs::encode(text, None);
    let parameter = tlv("30", &format!("0401{:02x}{}", coded.dcs, tlv("04", &hex::encode(coded.octets))));
    result(tag, &format!("02013b{parameter}"))
}

/// Starts a dialogue in which the server has sent sendRoutingInfoForSM to the HLR to learn the IMSI.
fn asking_the_hlr(more: &str) -> NodeDialogue {
    NodeDialogue::dial(Rig::with(&format!("backend.core.learn_imsi = true\n{more}")), Call::new("*100#"))
}

#[test]
fn the_imsi_is_learned_whatever_comes_with_it() {
    let last = result("a2", ROUTING_INFO);
    for messages in [
        vec![tc_end(&format!("{last}{INFORM_SERVICE_CENTRE}"))],
        vec![tc_end(&(invoke(2, 99, 15, "41") + &last))],
        vec![tc_continue(INFORM_SERVICE_CENTRE), tc_end(&last)],
        vec![tc_continue(&result("a7", ROUTING_INFO)), tc_end(&format!("a203020101{INFORM_SERVICE_CENTRE}"))],
    ] {
        let mut dialogue = asking_the_hlr("");
        for message in &messages {
            dialogue.node_sends(message);
        }
        assert!(dialogue.take_begin().contains(BY_IMSI), "{messages:?}");
    }
}

#[test]
fn an_sms_routers_imsi_is_neither_used_nor_kept() {
    let mut dialogue = asking_the_hlr("ss7.sms_routers = '1555010900*'");
    dialogue.node_sends(&tc_end(&result("a2", ROUTING_INFO)));
    assert!(!dialogue.take_begin().contains(BY_IMSI));
    dialogue.call.hang_up(&mut dialogue.rig);
    let again = NodeDialogue::dial(dialogue.rig, Call::with_id("*100#", "2"));
    assert!(again.begin.contains("02012d"), "the HLR is asked again");
}

#[test]
fn an_unknown_operation_beside_a_final_text_is_passed_over() {
    let mut dialogue = NodeDialogue::new();
    dialogue.node_sends(&tc_end(&(invoke(2, 99, 15, "41") + &final_text("a2", "Paid"))));
    dialogue.expect_bye_and_end("Paid", "completed");
}

#[test]
fn an_unknown_operation_beside_a_push_is_rejected_with_its_answer() {
    let mut rig = registered();
    let unknown: String = (2..11).map(|id| invoke(id, 99, 15, "41")).collect();
    send_tcap(&mut rig, &tc_begin("8007915155100000f1", &(invoke(1, 60, 15, "41") + &unknown)));
    let (_, mut call) = take_push(&mut rig);
    call.answer(&mut rig, "1");
    let eight_rejects: String = (2..10).map(|id| format!("a4060201{id:02x}810101")).collect();
    assert!(rig.tcap_sent().ends_with(&format!("040131{eight_rejects}")));
}

#[test]
fn a_final_text_in_segments_is_joined() {
    for (messages, screen) in [
        (vec![tc_continue(&final_text("a7", "Paid ")), tc_end(&final_text("a2", "5 ж"))], "Paid 5 ж"),
        (vec![tc_continue(&final_text("a7", "Paid")), tc_end("a203020101")], "Paid"),
        (vec![tc_end(&(final_text("a7", "Pa") + &final_text("a7", "id")))], "Paid"),
    ] {
        let mut dialogue = NodeDialogue::new();
        for message in &messages {
            dialogue.node_sends(message);
        }
        dialogue.expect_bye_and_end(screen, "completed");
    }
}

#[test]
fn a_result_has_16_segments_at_most() {
    let mut dialogue = NodeDialogue::new();
    for _ in 0..17 {
        dialogue.rig.expect_silence();
        dialogue.node_sends(&tc_continue(&final_text("a7", "x")));
    }
    assert!(dialogue.take_tcap().ends_with("a406020101820102"));
    dialogue.expect_bye_and_end("error 1", "backend-failed");
}

#[test]
fn a_turn_that_we_reject_ends_the_dialogue_at_once() {
    for (component, reject) in [
        ("a10802010202013c0500".to_owned(), "a406020102810102"),
        (invoke(3, 61, 15, "41") + "a10802010202013c0500", "a406020102810102"),
        (invoke(2, 59, 15, "41"), "a406020102810101"),
        ("a203020109".to_owned(), "a406020109820100"),
    ] {
        let mut dialogue = NodeDialogue::new();
        dialogue.node_sends(&tc_continue(&component));
        let last = dialogue.take_tcap();
        assert!(last.starts_with("64") && last.ends_with(reject), "{last}");
        dialogue.expect_bye_and_end("error 1", "backend-failed");
    }
}

#[test]
fn an_unknown_operation_alone_leaves_the_node_its_turn() {
    let mut dialogue = NodeDialogue::new();
    dialogue.node_sends(&tc_continue(&invoke(2, 99, 15, "41")));
    assert!(dialogue.take_tcap().ends_with("a406020102810101"));
    dialogue.node_sends(&vector("mo_end_aare_result"));
    dialogue.rig.accept("BYE");
    dialogue.rig.expect_end(&["completed"]);
}
