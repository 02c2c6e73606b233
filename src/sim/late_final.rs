//! Tests of `late_final = "notify"`, which pushes a final text that came too late for its dialogue.

use super::in_doubt::verdicts;
use super::map::{NodeDialogue, vector};
use super::rig::Rig;
use super::script::*;
use crate::ussd::{DialogueId, FromApplication, Screen};

/// Starts a MAP dialogue in which a registered subscriber has answered, and the node has not replied.
fn paying(late_final: &str) -> NodeDialogue {
    let mut rig = Rig::with(&format!("backend.core.late_final = '{late_final}'"));
    Register::new(CAPABLE).send(&mut rig);
    let mut dialogue = NodeDialogue::dial(rig, Call::new("*100#"));
    dialogue.node_sends(&vector("mo_continue_aare_request"));
    dialogue.rig.accept("INFO");
    dialogue.call.answer(&mut dialogue.rig, "1");
    dialogue.take_tcap();
    dialogue
}

/// Takes the push of a receipt, acknowledges it, and returns its text.
#[track_caller]
fn take_receipt(rig: &mut Rig) -> String {
    rig.wait(0.0);
    let (invite, mut call) = take_push(rig);
    assert!(invite.text.contains("<UnstructuredSS-Notify/>"));
    call.answer(rig, "");
    rig.accept("BYE");
    invite.screen()
}

/// Creates a rig with an HTTP back end, whose tasks the test plays.
fn with_http() -> Rig {
    let mut rig = Rig::from_config(
        "route = [{ code = '*1#', backend = 'a' }]\n\
         backend.a = { kind = 'http', dialect = 'json', url = 'http://127.0.0.1:9', late_final = 'notify' }",
    );
    Register::new(CAPABLE).send(&mut rig);
    rig
}

/// Dials and hangs up before the application has replied.
fn abandon(rig: &mut Rig, call: Call) -> DialogueId {
    call.place(rig).hang_up(rig);
    rig.bridge.backends.poll_task().unwrap().dialogue
}

#[test]
fn by_default_the_node_is_aborted_at_once() {
    let mut dialogue = paying("drop");
    dialogue.call.hang_up(&mut dialogue.rig);
    assert!(dialogue.take_tcap().starts_with("67"));
    dialogue.node_sends(&vector("mo_end_result"));
    dialogue.rig.expect_end(&["released"]);
}

#[test]
fn a_final_text_after_a_hang_up_is_pushed_and_its_record_names_the_payment() {
    let mut dialogue = paying("notify");
    dialogue.call.hang_up(&mut dialogue.rig);
    dialogue.rig.wait(5.0);
    dialogue.rig.expect_silence();
    dialogue.node_sends(&vector("mo_end_result"));
    let rig = &mut dialogue.rig;
    assert_eq!(take_receipt(rig), "Balance: 12.50");
    rig.expect_end(&["released", "completed"]);
    assert_eq!(verdicts(rig), ["released?", "completed"]);
    assert_eq!(rig.records[1].detail, Some(format!("the late final text of {}", rig.records[0].id)));
    assert_eq!(rig.records[1].service_code.as_deref(), Some("*100#"));
}

#[test]
fn a_node_that_stays_silent_is_aborted_after_60_s() {
    let mut dialogue = paying("notify");
    dialogue.call.hang_up(&mut dialogue.rig);
    dialogue.rig.wait(59.9);
    dialogue.rig.expect_silence();
    dialogue.rig.wait(0.2);
    assert!(dialogue.take_tcap().starts_with("67"));
    dialogue.rig.expect_end(&["released"]);
}

#[test]
fn a_final_text_is_pushed_only_if_its_bye_fails() {
    for status in [200, 481] {
        let mut dialogue = paying("notify");
        dialogue.node_sends(&vector("mo_end_result"));
        let rig = &mut dialogue.rig;
        let bye = rig.expect("BYE");
        rig.receive(&response(&bye, status, ""));
        if status == 200 {
            rig.expect_end(&["completed"]);
        } else {
            assert_eq!(take_receipt(rig), "Balance: 12.50");
            rig.expect_end(&["completed", "completed"]);
        }
    }
}

#[test]
fn a_receipt_waits_for_a_subscriber_who_has_dialled_again_and_for_a_busy_handset() {
    let mut dialogue = paying("notify");
    let mut again = Call::with_id("*136#", "call-2");
    dialogue.rig.receive(&again.invite());
    let rig = &mut dialogue.rig;
    rig.accept("BYE");
    again.tag = rig.expect("200").recipient_tag().to_owned();
    rig.receive(&again.request("ACK", "", ""));
    rig.accept("INFO");
    dialogue.node_sends(&vector("mo_end_result"));
    let rig = &mut dialogue.rig;
    rig.wait(20.0);
    rig.expect_silence();
    again.hang_up(rig);
    rig.wait(1.0);
    let invite = rig.expect("INVITE");
    rig.exchange(&response(&invite, 486, ""), "ACK");
    rig.wait(10.5);
    rig.expect_silence();
    rig.wait(0.5);
    assert_eq!(take_receipt(rig), "Balance: 12.50");
    rig.expect_end(&["superseded", "released", "busy", "completed"]);
}

#[test]
fn late_notifications_are_shown_above_the_final_text_and_a_late_prompt_is_dropped() {
    let mut rig = with_http();
    let id = abandon(&mut rig, Call::new("*1#"));
    rig.application_sends(id, FromApplication::Show(Screen::notification("Paid".into())));
    rig.application_sends(id, FromApplication::Final("Thanks".into()));
    rig.application_sends(id, FromApplication::Final("Again".into()));
    assert_eq!(take_receipt(&mut rig), "Paid\nThanks");
    let id = abandon(&mut rig, Call::with_id("*1#", "call-2"));
    rig.application_sends(id, FromApplication::Show(Screen::request("PIN?".into())));
    rig.expect_end(&["released", "completed", "released"]);
}

#[test]
fn past_the_late_texts_that_may_be_awaited_the_rest_are_dropped() {
    let mut rig = with_http();
    let dial = |n: u32| Call::with_id("*1#", &n.to_string()).edit("0100001", &format!("010{n}"));
    let ids: Vec<_> = (1000..1030).map(|n| abandon(&mut rig, dial(n))).collect();
    rig.records.clear();
    for id in ids {
        rig.application_sends(id, FromApplication::Final("Paid".into()));
    }
    rig.expect_end(&["not-registered"; 20]);
}
