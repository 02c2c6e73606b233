//! Tests of dial strings that an HLR passes on over MAP (GSM 03.90 clause 6).

use super::*;
use crate::sim::map_push::tc_begin;
use crate::sim::rig::config;
use crate::sim::script::*;
use crate::ussd::Access;

#[test]
fn a_dialogue_is_encoded_as_pycrate_would_and_leaves_a_record() {
    let mut rig = rig_with("");
    let mut hlr = Peer::begin(&mut rig, HLR, &vector("mo_begin"));
    assert_eq!(hlr.take(&mut rig), vector("mo_continue_aare_request"));
    hlr.send(&mut rig, &vector("mo_continue_result"));
    assert_eq!(hlr.take(&mut rig), vector("mo_end_result"));
    rig.expect_end(&["completed"]);
    let record = &rig.records[0];
    assert_eq!(
        (record.access, &*record.subscriber, record.steps, record.in_doubt),
        (Access::Cs, NUMBER, 2, false)
    );
}

#[test]
fn only_a_listed_node_may_dial_and_it_may_not_push() {
    let mut rig = rig_with("");
    assert_eq!(Peer::begin(&mut rig, MSC, &vector("mo_begin")).read(&mut rig), "abort");
    let refusal =
        Peer::begin(&mut rig, MSC, &vector("v1_begin_beginSubscriberActivity_and_Data")).take(&mut rig);
    assert_eq!(refusal, vector("abort_no_reason"));
    assert_eq!(Peer::begin(&mut rig, HLR, &vector("ni_begin_request")).read(&mut rig), "abort");
    // A back end's node may push, but not dial.
    assert!(
        Peer::begin(&mut rig, "15550109002", &vector("mo_begin")).read(&mut rig).starts_with("end: reject")
    );
    rig.expect_end(&[]);
}

#[test]
fn an_imsi_alone_is_completed_from_a_registration() {
    for (is_registered, name) in [(false, "imsi:001010123456789"), (true, NUMBER)] {
        let mut rig = rig_with("");
        if is_registered {
            Register::new("").send(&mut rig);
        }
        let mut hlr = Peer::begin(&mut rig, HLR, &vector("mo_begin_no_msisdn"));
        hlr.take(&mut rig);
        hlr.send_vector(&mut rig, "end_empty");
        rig.expect_end(&["released"]);
        assert_eq!(&*rig.records[0].subscriber, name);
    }
}

#[test]
fn a_bad_dial_string_gets_its_map_error_and_disturbs_no_other_dialogue() {
    let mut rig = rig_with("");
    let mut other = Peer::begin(&mut rig, HLR, &tc_begin("8007915155100000f2", &invoke(1, 59, "*136#")));
    other.take(&mut rig);
    let number = "8007915155100000f1";
    for (open, component, code) in [
        ("", invoke(1, 59, "*135#"), 35),
        (number, crate::sim::map::invoke(1, 59, 0x44, "aa"), 71),
        (number, crate::sim::map::invoke(1, 59, 0x0f, &"31".repeat(161)), 36),
        (number, invoke(1, 59, " "), 36),
        (number, invoke(1, 59, "*999#"), 36),
    ] {
        let begin = tc_begin(open, &component);
        assert_eq!(Peer::begin(&mut rig, HLR, &begin).read(&mut rig), format!("end: error 1 {code}"));
    }
    other.proceed(&mut rig, &result(9, 60, "stray"));
    assert!(other.read(&mut rig).starts_with("continue: reject"));
    other.proceed(&mut rig, &result(2, 60, "1234"));
    assert_eq!(other.read(&mut rig), "end: result 1 Got [1234]");
    rig.expect_end(&["invalid", "invalid", "invalid", "invalid", "no-route", "completed"]);
}

#[test]
fn one_message_is_answered_with_eight_rejects_at_most() {
    let mut rig = rig_with("");
    let mut hlr = Peer::dial(&mut rig, "*136#");
    hlr.take(&mut rig);
    hlr.proceed(&mut rig, &acknowledgement(9).repeat(30));
    assert_eq!(rig.ss7_sent.len(), 8);
}

#[test]
fn phase_1_gets_a_final_text_and_never_a_prompt() {
    let begin = vector("v1_begin_beginSubscriberActivity_and_Data");
    let mut rig = rig_with("");
    assert_eq!(Peer::begin(&mut rig, HLR, &begin).read(&mut rig), "end: result 2 1. Balance\n2. Top up");
    rig.expect_end(&["not-capable"]);
    assert!(!rig.records[0].in_doubt);

    // The subscriber can be named in the TC-BEGIN, and the dial string follow.
    let mut rig = rig_with("");
    let activity = "a11b0201050201363013040800010121436587f90407915155109000f1";
    let mut hlr = Peer::begin(&mut rig, HLR, &tlv("62", &format!("48040a000001{}", tlv("6c", activity))));
    assert_eq!(hlr.read(&mut rig), "continue");
    hlr.proceed(&mut rig, "a10f02010102011316072a3130302a3123");
    assert_eq!(hlr.take(&mut rig), vector("v1_end_result"));
    rig.expect_end(&["completed"]);
    assert_eq!(&*rig.records[0].subscriber, "imsi:001010123456789");
}

#[test]
fn a_final_text_that_phase_1_cannot_hold_is_not_cut() {
    let long =
        format!("backend.long = {{ kind = 'menu', start = 'a', screen.a.text = '{}' }}", "a".repeat(201));
    let mut rig = Rig::from_config(&format!(
        "{}cs.dial_from = ['{HLR}']\n{long}",
        CONFIG.replace("\"core\" }", "\"long\" }")
    ));
    let begin = vector("v1_begin_beginSubscriberActivity_and_Data");
    assert_eq!(Peer::begin(&mut rig, HLR, &begin).read(&mut rig), "end: error 2 34");
    rig.expect_end(&["not-capable"]);
    assert!(rig.records[0].in_doubt);
}

#[test]
fn a_long_screen_is_paged_in_the_alphabet_that_each_page_needs() {
    let latin = "a".repeat(170);
    let cyrillic = "ж".repeat(70);
    let menu = format!(
        "backend.long = {{ kind = 'menu', start = 'a', screen.a.text = \"{latin}\\n{cyrillic}\\n{latin}\" }}"
    );
    let mut rig = Rig::from_config(&format!(
        "{}cs.dial_from = ['{HLR}']\n{menu}",
        CONFIG.replace("\"core\" }", "\"long\" }")
    ));
    let mut hlr = Peer::dial(&mut rig, "*100#");
    assert_eq!(hlr.read(&mut rig), format!("continue: request 2 {latin}\n98 More"));
    hlr.proceed(&mut rig, &result(2, 60, "98"));
    assert_eq!(hlr.read(&mut rig), format!("continue: request 3 {cyrillic}\n98 More"));
    hlr.proceed(&mut rig, &result(3, 60, "98"));
    assert_eq!(hlr.read(&mut rig), format!("end: result 1 {latin}"));
    // The same screen goes whole over IMS.
    Call::new("*100#").place(&mut rig);
    assert_eq!(rig.accept("BYE").screen().chars().count(), 412);
    rig.expect_end(&["completed", "completed"]);
}

#[test]
fn the_journal_masks_an_input_that_a_page_break_divides() {
    let mut rig = rig_with("backend.core.page_size = 40");
    rig.bridge.keep_journal();
    let (mut hlr, mut node) = through_to_node(&mut rig);
    node.proceed(&mut rig, &invoke(2, 60, "PIN?"));
    hlr.take(&mut rig);
    hlr.proceed(&mut rig, &result(2, 60, "739146"));
    node.take(&mut rig);
    // The link to the node carries 182 characters, and the back end's pages hold fewer.
    let start = "a".repeat(29);
    node.end(&mut rig, &result(1, 59, &format!("{start}739146{start}")));
    assert_eq!(hlr.read(&mut rig), format!("continue: request 3 {start}739\n98 More"));
    hlr.proceed(&mut rig, &result(3, 60, "98"));
    assert_eq!(hlr.read(&mut rig), format!("end: result 1 146{start}"));
    rig.expect_end(&["completed"]);
    let steps = serde_json::json!(rig.bridge.steps_of(rig.records[0].id));
    let shown = steps.as_array().unwrap().iter().filter(|step| step["arrow"] == "to-handset");
    assert_eq!(
        shown.map(|step| step["text"].as_str().unwrap()).collect::<Vec<_>>(),
        ["PIN?", &format!("{start}xxxx\n98 More"), &format!("xxxx{start}")]
    );
}

#[test]
fn a_notification_is_shown_and_the_next_screen_waits_for_its_acknowledgement() {
    let mut rig = rig_with("");
    let (mut hlr, mut node) = through_to_node(&mut rig);
    node.proceed(&mut rig, &(invoke(2, 61, "Wait") + &invoke(3, 60, "PIN?")));
    assert_eq!([node.read(&mut rig), hlr.read(&mut rig)], ["continue: result 2", "continue: notify 2 Wait"]);
    rig.expect_silence();
    hlr.proceed(&mut rig, &acknowledgement(2));
    assert_eq!(hlr.read(&mut rig), "continue: request 3 PIN?");
    hlr.proceed(&mut rig, &acknowledgement(3));
    assert_eq!(node.read(&mut rig), "continue: result 3");
    node.end(&mut rig, &invoke(4, 61, "Paid"));
    assert_eq!(hlr.read(&mut rig), "continue: notify 4 Paid");
    rig.wait(5.0);
    hlr.proceed(&mut rig, &acknowledgement(4));
    assert_eq!(hlr.read(&mut rig), "end: result 1");
    rig.expect_end(&["completed"]);
    assert!(!rig.records[0].in_doubt);
}

#[test]
fn a_final_text_waits_30_s_for_the_acknowledgement_of_a_notification() {
    let mut rig = rig_with("");
    let (mut hlr, node) = through_to_node(&mut rig);
    node.end(&mut rig, &(invoke(2, 61, "Wait") + &result(1, 59, "Paid")));
    assert_eq!(hlr.read(&mut rig), "continue: notify 2 Wait");
    rig.wait(29.0);
    rig.expect_silence();
    rig.wait(1.0);
    assert_eq!(hlr.read(&mut rig), "end: result 1 Paid");
    rig.expect_end(&["completed"]);
}

#[test]
fn seventeen_notifications_in_a_row_end_a_dialogue_from_2g() {
    let mut rig = rig_with("");
    let (_, mut node) = through_to_node(&mut rig);
    for id in 2..=18 {
        assert_eq!(rig.bridge.open_count(), 1);
        node.proceed(&mut rig, &invoke(id, 61, "Wait"));
        if id == 2 {
            node.take(&mut rig);
        }
    }
    assert_eq!(rig.records[0].detail.as_deref(), Some("endless notifications"));
}

#[test]
fn timers_end_the_dialogue_with_the_operators_text_or_an_error() {
    let mut rig = rig_with("texts.timed_out = 'Too late'");
    let mut hlr = Peer::dial(&mut rig, "*136#");
    hlr.take(&mut rig);
    rig.wait(60.0);
    assert_eq!(hlr.read(&mut rig), "end: result 1 Too late");
    let (mut hlr, _) = through_to_node(&mut rig);
    rig.wait(15.0);
    assert_eq!(hlr.take(&mut rig), vector("end_error_systemFailure"));
    rig.expect_end(&["user-timeout", "backend-timeout"]);
}

#[test]
fn a_subscriber_has_one_dialogue_across_both_networks() {
    let mut rig = rig_with("");
    prompted(&mut rig);
    let mut hlr = Peer::dial(&mut rig, "*136#");
    rig.accept("BYE");
    assert_eq!(hlr.read(&mut rig), "continue: request 2 Password:");
    Call::with_id("*135#", "call-2").place(&mut rig);
    assert_eq!(hlr.read(&mut rig), "end: error 1 34");
    rig.accept("BYE");
    rig.expect_end(&["superseded", "superseded", "completed"]);
}

#[test]
fn a_dial_string_that_the_hlr_routes_back_does_not_go_round_again() {
    let mut rig = rig_with("");
    Call::new("*101#").place(&mut rig);
    rig.tcap_sent();
    assert_eq!(Peer::dial(&mut rig, "*101#").read(&mut rig), "end: error 1 34");
    rig.expect_silence();
    assert_eq!((rig.bridge.open_count(), &*rig.records[0].outcome), (1, "invalid"));
}

#[test]
fn a_route_can_be_limited_to_one_network_or_to_roaming() {
    let routes = r#"route = [
        { code = "*135#", backend = "credit" }, { code = "*135#", access = "cs", backend = "login" },
        { code = "*137#", access = "ims", backend = "credit" }, { code = "*138#", roaming = true, backend = "credit" },
    ]"#;
    let rest = CONFIG.trim_start().split_once('\n').unwrap().1;
    let mut rig =
        Rig::from_config(&format!("{routes}\n{rest}cs.dial_from = ['{HLR}']\nnumbering.country_code = '1'"));
    Call::new("*135#").place(&mut rig);
    rig.accept("BYE");
    assert_eq!(Peer::dial(&mut rig, "*137#").read(&mut rig), "end: error 1 36");
    for (origin, reply) in
        [("5155109000f1", "end: error 1 36"), ("447700091032", "end: result 1 Hello +15550100001")]
    {
        let begin = tc_begin(&format!("8007915155100000f1810791{origin}"), &invoke(1, 59, "*138#"));
        assert_eq!(Peer::begin(&mut rig, HLR, &begin).read(&mut rig), reply);
    }
    assert_eq!(Peer::dial(&mut rig, "*135#").read(&mut rig), "continue: request 2 Password:");
}

#[test]
fn without_the_section_the_subsystem_of_a_gsmscf_is_not_served() {
    assert!(config(CONFIG).cs.push.is_none());
    let mut rig = Rig::new();
    Peer::dial(&mut rig, "*135#");
    let returned = rig.ss7_sent.pop_front().unwrap().user_data;
    assert_eq!(returned[..2], [0x0a, 4], "a UDTS for an unequipped user (Q.713 3.12)");
    rig.expect_end(&[]);
}
