//! Tests of the SS7 stack under the `map` back end: SCCP, TCAP, the fallback to MAP phase 1, how MAP-OPEN
//! identifies the subscriber, and sendRoutingInfoForSM.

use super::map::{NodeDialogue, OUR_TID, SERVED_USER_IMSI, invoke, tc_continue, tlv, vector};
use super::map_push::{send_tcap, tc_begin};
use super::push::registered;
use super::rig::{CONFIG, Rig};
use super::script::*;
use crate::ss7::vectors;

/// The legacy node's SCCP address, which is routed on global title and has subsystem 147.
pub const NODE_ADDRESS: &str = "1293001104515510900002";
/// The server's SCCP address, which is routed on global title and has subsystem 6.
pub const OUR_ADDRESS: &str = "1206001104515510900001";

/// Prepares a call to `*100#` whose INVITE reveals the subscriber's IMSI.
pub fn with_imsi() -> Call {
    Call::new("*100#").with(SERVED_USER_IMSI)
}

/// Returns the next SCCP message that the server sent, in hexadecimal, and leaves it in the rig's queue.
pub fn sccp_sent(rig: &Rig) -> String {
    hex::encode(&rig.ss7_sent[0].user_data)
}

/// Builds an SCCP UDT or UDTS (Q.713 4.10 and 4.11). `head` is the message type, followed by the protocol
/// class of a UDT or the return cause of a UDTS.
pub fn unitdata(head: &str, called: &str, calling: &str, data: &str) -> String {
    let [a, b, c] = [called, calling, data].map(|part| part.len() / 2);
    format!("{head}03{:02x}{:02x}{a:02x}{called}{b:02x}{calling}{c:02x}{data}", 3 + a, 3 + a + b)
}

/// Delivers an SCCP message, given in hexadecimal, to the server.
pub fn send_sccp(rig: &mut Rig, sccp: &str) {
    rig.receive_sccp(hex::decode(sccp).unwrap());
}

#[test]
fn the_subscriber_is_named_as_the_back_end_wants() {
    for (naming, open, has_msisdn_argument) in [
        ("imsi", "80099600010121436587f98107915155109000f16c", true),
        ("msisdn", "8007915155100000f18107915155109000f16c", false),
        ("ericsson", "800800010121436587f98107915155109000f18207915155100000f16c", false),
    ] {
        let begin =
            NodeDialogue::dial(Rig::with(&format!("backend.core.subscriber = '{naming}'")), with_imsi())
                .begin;
        assert!(
            begin.contains(open) && begin.ends_with("8007915155100000f1") == has_msisdn_argument,
            "{naming}: {begin}"
        );
    }
    let mut rig = Rig::with("backend.core.subscriber = 'imsi'");
    Call::new("*100#").place(&mut rig);
    rig.accept("BYE");
    assert!(rig.records[0].detail.as_ref().unwrap().contains("IMSI"));
}

#[test]
fn the_called_address_is_a_title_the_subscribers_number_or_a_point_code() {
    let by_point_code =
        CONFIG.replace("backend.core.global_title = \"15550109002\"", "backend.core.point_code = 300");
    for (config, addresses, dpc) in [
        (format!("{CONFIG}backend.core.point_code = 300"), format!("0b{NODE_ADDRESS}0b{OUR_ADDRESS}"), 300),
        (
            format!("{CONFIG}backend.core.called = 'subscriber'\nbackend.core.translation_type = 9"),
            format!("0b12930911045155100000010b{OUR_ADDRESS}"),
            102,
        ),
        (by_point_code, "04432c01930443650006".to_owned(), 300),
    ] {
        let mut rig = Rig::from_config(&config);
        Call::new("*100#").place(&mut rig);
        assert!(
            sccp_sent(&rig)[10..].starts_with(&addresses) && rig.ss7_sent[0].dpc == dpc,
            "{}",
            sccp_sent(&rig)
        );
    }
}

#[test]
fn replies_go_to_where_the_first_answer_came_from_on_one_sls() {
    let mut rig = Rig::new();
    let mut call = Call::new("*100#").place(&mut rig);
    let sls = rig.ss7_sent[0].sls;
    let id = rig.tcap_sent()[8..16].to_owned();
    let first = NODE_ADDRESS.replace("0002", "0007");
    let second = NODE_ADDRESS.replace("0002", "0008");
    for (calling, number) in [(&first, 2), (&second, 3)] {
        send_sccp(
            &mut rig,
            &unitdata(
                "0901",
                OUR_ADDRESS,
                calling,
                &tc_continue(&invoke(number, 60, 15, "41")).replace(OUR_TID, &id),
            ),
        );
        rig.accept("INFO");
        call.answer(&mut rig, "1");
        assert!(sccp_sent(&rig).contains(&first) && rig.ss7_sent.pop_front().unwrap().sls == sls);
    }
}

#[test]
fn a_returned_message_fails_its_dialogue_at_once() {
    let mut rig = Rig::new();
    Call::new("*100#").place(&mut rig);
    let begin = rig.tcap_sent();
    send_sccp(&mut rig, &unitdata("0a01", OUR_ADDRESS, NODE_ADDRESS, &begin));
    assert_eq!(rig.accept("BYE").screen(), "error 1");
    rig.expect_end(&["backend-failed"]);
    assert_eq!(rig.records[0].detail.as_deref(), Some("SCCP return cause 1"));
}

#[test]
fn a_subsystem_test_is_answered_and_an_unknown_subsystem_is_not_served() {
    let mut rig = Rig::new();
    send_sccp(&mut rig, &unitdata("0900", "43650001", "43660001", "0306650000"));
    assert_eq!(sccp_sent(&rig), unitdata("0900", "43660001", "43650001", "0106650000"));
    rig.ss7_sent.clear();
    send_sccp(&mut rig, &unitdata("0900", "43650001", "43660001", "0363650000"));
    rig.expect_silence();
    send_sccp(&mut rig, &unitdata("0980", "43650063", NODE_ADDRESS, "00"));
    assert_eq!(sccp_sent(&rig), unitdata("0a04", NODE_ADDRESS, "43650063", "00"));
}

#[test]
fn a_push_of_182_characters_is_reassembled_and_a_lone_segment_is_given_up() {
    let vector = vectors::all().pop().unwrap();
    // The vector is addressed from the server to the node, so its two addresses must be swapped.
    let swap_addresses = |segment: &serde_json::Value| {
        segment
            .as_str()
            .unwrap()
            .replace(&format!("{NODE_ADDRESS}0b{OUR_ADDRESS}"), &format!("{OUR_ADDRESS}0b{NODE_ADDRESS}"))
    };
    let segments: Vec<String> =
        vector["xudt_segments_hex"].as_array().unwrap().iter().map(swap_addresses).collect();
    let mut rig = registered();
    send_sccp(&mut rig, &segments[0]);
    rig.wait(10.0);
    send_sccp(&mut rig, &segments[1]);
    rig.expect_silence();
    for segment in &segments {
        send_sccp(&mut rig, segment);
    }
    assert_eq!(rig.expect("INVITE").screen(), vector["components"][0]["param"]["text"]);
}

#[test]
fn what_tcap_does_not_know_gets_the_proper_abort_or_reject() {
    let named = "8007915155100000f1";
    for (message, answer) in [
        ("650c48040a000001490499999999".to_owned(), vector("p_abort_unrecognizedTransactionID")),
        ("6a0648040a000001".to_owned(), "670949040a0000014a0100".to_owned()),
        (
            vector("ni_begin_notify").replace("1302be", "0103be"),
            vector("refuse_ac_not_supported_offer_19_1").replace("1301", "1302"),
        ),
        (vector("v1_begin_processUnstructuredSS_Data"), vector("abort_no_reason")),
        (tc_begin(named, &invoke(1, 99, 15, "41")), vector("end_reject_unrecognizedOperation")),
        (vector("mo_begin"), vector("end_reject_unrecognizedOperation")),
        (
            tc_begin(named, "a10802010102013c0500"),
            vector("end_reject_unrecognizedOperation").replace("810101", "810102"),
        ),
    ] {
        let mut rig = registered();
        send_tcap(&mut rig, &message);
        assert_eq!(rig.tcap_sent(), answer, "{message}");
        rig.expect_end(&[]);
    }
    let mut dialogue = NodeDialogue::prompted();
    dialogue.node_sends(&tc_continue(&(invoke(7, 99, 15, "41") + "a203020109")));
    assert!(
        dialogue.take_tcap().ends_with("a406020107810101")
            && dialogue.take_tcap().ends_with("a406020109820100")
    );
    dialogue.call.answer(&mut dialogue.rig, "1");
    assert_eq!(
        dialogue.take_tcap(),
        vector("mo_continue_result"),
        "the dialogue continues after the rejects"
    );
}

#[test]
fn the_invoke_timer_ends_a_dialogue_that_our_own_timers_would_not() {
    let mut dialogue =
        NodeDialogue::dial(Rig::with("timers = { backend = '1h', dialogue = '1h' }"), Call::new("*100#"));
    dialogue.rig.wait(599.0);
    dialogue.rig.expect_silence();
    dialogue.rig.wait(1.0);
    dialogue.expect_bye_and_end("error 1", "backend-failed");
}

#[test]
fn a_dialogue_survives_the_loss_of_its_link() {
    let link = "{ address = 'tcp://127.0.0.4:2905', remote_point_code = 102, heartbeat = '1h' }";
    for lost in [0, 1] {
        let mut dialogue = NodeDialogue::dial(
            Rig::from_config(&CONFIG.replace("ss7.link = [", &format!("ss7.link = [{link}, "))),
            with_imsi(),
        );
        dialogue.node_sends(&vector("mo_continue_aare_request"));
        dialogue.rig.accept("INFO");
        dialogue.rig.bridge.backends.provider().unwrap().network.handle_disconnected(dialogue.rig.now, lost);
        dialogue.call.answer(&mut dialogue.rig, "1");
        assert_eq!(dialogue.take_tcap(), vector("mo_continue_result"));
    }
}

#[test]
fn a_refused_context_is_retried_once_in_phase_1_if_the_text_fits_ia5() {
    for (refusal, more, call, retry, invoke) in [
        (
            "refuse_ac_not_supported_offer_18_1",
            "backend.core.called = 'subscriber'",
            Call::new("*100#"),
            "v1_begin_processUnstructuredSS_Data",
            "01",
        ),
        (
            "p_abort_incorrectTransactionPortion",
            "",
            with_imsi(),
            "v1_begin_beginSubscriberActivity_and_Data",
            "02",
        ),
    ] {
        let mut dialogue = NodeDialogue::dial(Rig::with(more), call);
        dialogue.node_sends(&vector(refusal));
        assert_eq!(dialogue.take_begin(), vector(retry));
        dialogue.node_sends(&vector("v1_end_result").replace("a218020101", &format!("a2180201{invoke}")));
        dialogue.expect_bye_and_end("Balance: 12.50", "completed");
    }
    // The last case is not retried because, with no IMSI, the phase 1 message would not identify the
    // subscriber.
    for (call, refusals) in
        [(with_imsi(), 2), (with_imsi().edit(">*100#<", ">*100*é#<"), 1), (Call::new("*100#"), 1)]
    {
        let mut dialogue = NodeDialogue::dial(Rig::new(), call);
        for attempt in 1..=refusals {
            dialogue.node_sends(&vector("refuse_ac_not_supported_offer_19_1"));
            if attempt < refusals {
                dialogue.take_begin();
            }
        }
        dialogue.expect_bye_and_end("error 1", "backend-failed");
    }
}

#[test]
fn an_imsi_is_learned_from_the_hlr_and_cached_for_a_while() {
    let mut rig = Rig::with("backend.core.learn_imsi = true");
    for (n, is_asked) in [true, false, true].into_iter().enumerate() {
        let mut dialogue = NodeDialogue::dial(rig, Call::with_id("*100#", &n.to_string()));
        if is_asked {
            // The vector gives the node's number as the service centre, whereas the server gives its own.
            let request = vector("sri_sm_request").replace("9000f2", "9000f1");
            let (head, _) = request.split_once("6c1f").unwrap();
            // The server also adds sm-deliveryNotIntended to the argument, with the value onlyIMSI-requested.
            let argument = tlv("30", &format!("{}8a0100", &request[request.len() - 42..]));
            let components = tlv("6c", &tlv("a1", &format!("02010102012d{argument}")));
            assert_eq!(dialogue.begin, tlv("62", &(head[4..].to_owned() + &components)));
            dialogue.node_sends(&vector("sri_sm_result"));
            dialogue.take_begin();
        }
        assert_eq!(dialogue.begin, vector("mo_begin"));
        dialogue.node_sends(&vector("mo_end_aare_result"));
        rig = dialogue.rig;
        rig.accept("BYE");
        rig.wait(400.0);
    }
}

#[test]
fn an_hlr_of_version_2_is_asked_again_and_a_silent_one_costs_five_seconds() {
    let mut dialogue = NodeDialogue::dial(Rig::with("backend.core.learn_imsi = true"), Call::new("*100#"));
    dialogue.node_sends(&vector("refuse_ac_not_supported_offer_19_1").replace("1301", "1402"));
    assert!(dialogue.take_begin().contains("04000001001402") && dialogue.begin.ends_with("9000f1"));
    dialogue.rig.wait(5.0);
    assert!(dialogue.take_begin().contains("a0128007915155100000f1"), "the MSISDN identifies the subscriber");
}

#[test]
fn routing_information_is_given_only_if_configured_and_for_those_we_can_reach() {
    let mut rig = registered();
    send_tcap(&mut rig, &vector("sri_sm_request"));
    let refusal = rig.tcap_sent();
    assert!(
        refusal.starts_with("67") && refusal.ends_with("a3030a0100"),
        "MAP-REFUSE, with no alternative application context"
    );

    let mut rig = Rig::with("ss7.answer_routing_info = true");
    send_tcap(&mut rig, &vector("sri_sm_request"));
    assert!(rig.tcap_sent().ends_with("a306020101020106"), "absentSubscriberSM");
    Register::new(CAPABLE).send(&mut rig);
    send_tcap(&mut rig, &vector("sri_sm_request"));
    assert_eq!(rig.tcap_sent(), vector("sri_sm_result"));
    rig.expect_end(&[]);
}

#[test]
fn a_gateway_can_push_under_the_imsi_that_we_lent_it() {
    let mut rig = Rig::with("ss7.answer_routing_info = true");
    Register { to: "sip:alice@home1.net", ..Register::new(CAPABLE) }.send(&mut rig);
    send_tcap(&mut rig, &vector("sri_sm_request"));
    let lent = rig.tcap_sent().split_once("2d30150408").unwrap().1[..16].to_owned();
    send_tcap(&mut rig, &tc_begin(&tlv("80", &format!("96{lent}")), &invoke(1, 61, 15, "41")));
    assert_eq!((&lent[..2], rig.expect("INVITE").uri()), ("99", "sip:alice@home1.net"));
}
