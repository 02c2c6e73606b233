//! Tests of `in_doubt`, which is true when an input reached the application and its result did not reach the
//! subscriber.

use super::map::{NodeDialogue, vector};
use super::push::{push, push_again, registered, screen};
use super::rig::Rig;
use super::script::*;
use crate::ussd::ScreenKind::{Notify, Request};

/// Starts a MAP dialogue in which the node has been sent the subscriber's answer, and has not replied.
pub fn paying() -> NodeDialogue {
    let mut dialogue = NodeDialogue::prompted();
    dialogue.call.answer(&mut dialogue.rig, "1");
    assert_eq!(dialogue.take_tcap(), vector("mo_continue_result"));
    dialogue
}

/// Returns each record's outcome, with a question mark if it is in doubt.
pub fn verdicts(rig: &Rig) -> Vec<String> {
    rig.records
        .iter()
        .map(|record| format!("{}{}", record.outcome, if record.in_doubt { "?" } else { "" }))
        .collect()
}

#[test]
fn hanging_up_is_in_doubt_only_in_the_applications_turn() {
    for (mut dialogue, expected) in
        [(NodeDialogue::new(), "released?"), (NodeDialogue::prompted(), "released"), (paying(), "released?")]
    {
        dialogue.call.hang_up(&mut dialogue.rig);
        assert_eq!(verdicts(&dialogue.rig), [expected]);
        let counted: u64 = dialogue.rig.bridge.statistics.in_doubt.values().sum();
        assert_eq!(counted, u64::from(expected.ends_with('?')));
    }
}

#[test]
fn a_timeout_or_a_stop_is_in_doubt_only_in_the_applications_turn() {
    for (mut dialogue, expected) in
        [(NodeDialogue::prompted(), "user-timeout"), (paying(), "backend-timeout?")]
    {
        dialogue.rig.wait(61.0);
        assert_eq!(verdicts(&dialogue.rig), [expected]);
    }
    for (NodeDialogue { mut rig, .. }, expected) in
        [(NodeDialogue::prompted(), "shutdown"), (paying(), "shutdown?")]
    {
        rig.bridge.stop(rig.now);
        rig.settle();
        assert_eq!(verdicts(&rig), [expected]);
    }
}

#[test]
fn a_final_text_is_in_doubt_until_its_bye_gets_a_2xx() {
    for (status, expected) in [(Some(200), "completed"), (Some(481), "completed?"), (None, "completed?")] {
        let mut dialogue = paying();
        dialogue.node_sends(&vector("mo_end_result"));
        let bye = dialogue.rig.expect("BYE");
        assert_eq!(dialogue.rig.records, []);
        match status {
            Some(status) => dialogue.rig.receive(&response(&bye, status, "")),
            None => dialogue.rig.wait(32.1),
        }
        assert_eq!(verdicts(&dialogue.rig), [expected]);
    }
}

#[test]
fn a_final_text_that_crosses_the_handsets_bye_or_outlasts_the_server_is_in_doubt() {
    let mut dialogue = paying();
    dialogue.node_sends(&vector("mo_end_result"));
    dialogue.rig.expect("BYE");
    dialogue.call.hang_up(&mut dialogue.rig);
    assert_eq!(verdicts(&dialogue.rig), ["completed?"]);

    let mut rig = Rig::new();
    Call::new("*135#").place(&mut rig);
    rig.bridge.give_up_releases(rig.now);
    rig.settle();
    assert_eq!(verdicts(&rig), ["completed?"]);
}

#[test]
fn a_prompt_that_the_handset_does_not_get_or_cannot_show_is_in_doubt() {
    let mut rig = Rig::new();
    Call::new("*136#").place(&mut rig);
    let info = rig.expect("INFO");
    rig.receive(&response(&info, 415, ""));
    assert_eq!(verdicts(&rig), ["rejected?"]);

    // Android sends error-code 1 when the subscriber presses Cancel, and so has seen the prompt.
    for (code, expected) in [(1, "rejected"), (2, "rejected?")] {
        let mut rig = Rig::new();
        let mut call = prompted(&mut rig);
        rig.exchange(&call.request("INFO", INFO, &error_xml(code)), "200");
        assert_eq!(verdicts(&rig), [expected]);
    }
}

#[test]
fn an_input_that_never_left_is_not_in_doubt() {
    let mut dialogue = NodeDialogue::prompted();
    dialogue.call.answer(&mut dialogue.rig, &"1".repeat(200));
    assert_eq!(verdicts(&dialogue.rig), ["input-too-long"]);

    let mut rig = Rig::new();
    Call::new("*100#").edit("tel:+15550100001", "sip:alice@home1.net").place(&mut rig);
    rig.exchange(&Call::with_id("*999#", "call-2").invite(), "BYE");
    assert_eq!(verdicts(&rig), ["backend-failed", "no-route"]);
}

#[test]
fn a_push_is_in_doubt_between_the_answer_and_its_result() {
    for (stage, expected) in [
        (0, "released"),
        (1, "released?"),
        (2, "released?"),
        (3, "released?"),
        (4, "released?"),
        (5, "released"),
    ] {
        let mut rig = registered();
        let (id, _reply) = push(&mut rig, NUMBER, screen(Request, true));
        let (_, mut call) = take_push(&mut rig);
        if stage >= 1 {
            call.answer(&mut rig, "1234");
        }
        // This notification may say "please wait", because the application keeps the dialogue open.
        let _next = (stage >= 2).then(|| push_again(&mut rig, id, screen(Notify, true)));
        let info = rig.sent.pop_front();
        if stage >= 3 {
            rig.receive(&response(&info.unwrap(), 200, ""));
        }
        if stage >= 4 {
            call.answer(&mut rig, "");
        }
        let _last = (stage >= 5).then(|| push_again(&mut rig, id, screen(Notify, false)));
        if stage >= 5 {
            rig.accept("INFO");
        }
        call.hang_up(&mut rig);
        assert_eq!(verdicts(&rig), [expected], "stage {stage}");
    }
}

#[test]
fn a_push_that_expects_no_result_is_never_in_doubt() {
    let mut rig = registered();
    let _reply = push(&mut rig, NUMBER, screen(Request, false));
    take_push(&mut rig).1.answer(&mut rig, "1234");
    rig.accept("BYE");
    let _reply = push(&mut rig, NUMBER, screen(Notify, true));
    take_push(&mut rig).1.answer(&mut rig, "");
    rig.wait(16.0);
    assert_eq!(verdicts(&rig), ["completed", "backend-timeout"]);
}
