//! Tests of checkpoints. A crash is a new rig that is given nothing but the old rig's checkpoints.

use super::in_doubt::{paying, verdicts};
use super::map::{NodeDialogue, vector};
use super::push::{push, registered, screen};
use super::rig::Rig;
use super::script::*;
use crate::checkpoint::Recovered;
use crate::sip::Header;
use crate::ussd::ScreenKind::Request;

fn restart_as(mut rig: Rig, old: &Rig, may_be_stale: bool) -> Rig {
    rig.checkpoints = old.checkpoints.clone();
    rig.bridge.begin_recovery(rig.now, Recovered { saved: old.checkpoints.clone(), may_be_stale });
    rig.wait(0.1);
    rig
}

fn restart(old: &Rig) -> Rig {
    restart_as(Rig::new(), old, false)
}

#[test]
fn a_dialogue_is_saved_within_200_ms_and_one_that_ends_sooner_costs_no_write() {
    let mut rig = Rig::new();
    let mut call = prompted(&mut rig);
    rig.wait(0.14);
    call.answer(&mut rig, "1234");
    rig.accept("BYE");
    rig.expect_end(&["completed"]);
    assert_eq!(rig.checkpoint_writes, 0);

    let mut rig = Rig::new();
    prompted(&mut rig);
    rig.wait(0.18);
    assert_eq!(verdicts(&restart(&rig)), ["interrupted"]);
}

#[test]
fn after_a_crash_the_handset_gets_its_bye_the_node_its_abort_and_the_store_one_record() {
    let mut dialogue = NodeDialogue::prompted();
    dialogue.rig.wait(1.0);
    let mut rig = restart(&dialogue.rig);
    let bye = rig.accept("BYE");
    assert_eq!(bye.uri(), "sip:ue@127.0.0.9");
    assert_eq!(bye.get(Header::Route), "<sip:127.0.0.2;lr>");
    assert_eq!(bye.get(Header::To), "<sip:user@home1.net>;tag=ue");
    assert_eq!(
        bye.get(Header::From),
        format!("<sip:*100%23;phone-context=home1.net@home1.net;user=dialstring>;tag={}", dialogue.call.tag)
    );
    assert_eq!((bye.call_id(), bye.icid(), &*bye.screen()), ("call-1", Some("icid-1"), "error 1"));
    assert!(bye.cseq() > 1);
    let abort = rig.ss7_sent.pop_front().unwrap();

    // The same dialogue, ended by the server that began it, gives the abort and the record to compare with.
    dialogue.call.hang_up(&mut dialogue.rig);
    assert_eq!(abort, dialogue.rig.ss7_sent.pop_front().unwrap());
    let duration_ms = rig.records[0].duration_ms;
    let outcome = "interrupted".into();
    assert_eq!(
        rig.records,
        [crate::bridge::Record { outcome, duration_ms, ..dialogue.rig.records.remove(0) }]
    );
    rig.expect_end(&["interrupted"]);
}

#[test]
fn an_abort_waits_for_a_link_and_follows_a_node_that_answered_late() {
    let mut dialogue = NodeDialogue::new();
    dialogue.rig.wait(1.0);
    assert_eq!(restart(&dialogue.rig).ss7_sent.len(), 0, "the node's transaction is not known yet");
    dialogue.node_sends(&vector("mo_continue_aare_request"));

    let mut rig = Rig::new();
    rig.bridge.backends.provider().unwrap().network.handle_disconnected(rig.now, 0);
    let mut rig = restart_as(rig, &dialogue.rig, false);
    rig.accept("BYE");
    rig.wait(5.0);
    rig.expect_silence();
    assert_eq!(restart(&rig).ss7_sent.len(), 1, "a second crash does not lose the abort");
    rig.connect_link(0);
    rig.wait(0.1);
    assert!(rig.tcap_sent().starts_with("67"), "the tag of TC-ABORT is 0x67");
}

#[test]
fn an_answer_reaches_the_application_only_once_the_checkpoint_is_in_doubt() {
    let mut dialogue = NodeDialogue::prompted();
    dialogue.rig.wait(1.0);
    dialogue.rig.is_disk_stalled = true;
    dialogue.call.answer(&mut dialogue.rig, "1");
    dialogue.call.hang_up(&mut dialogue.rig);
    dialogue.rig.expect_silence();
    assert_eq!(verdicts(&restart(&dialogue.rig)), ["interrupted"]);

    dialogue.rig.is_disk_stalled = false;
    dialogue.rig.settle();
    assert_eq!(dialogue.take_tcap(), vector("mo_continue_result"));
    assert!(dialogue.take_tcap().starts_with("67"));
    assert_eq!(verdicts(&dialogue.rig), ["released?"]);
}

#[test]
fn a_stalled_disk_holds_up_one_answer_for_100_ms_and_no_later_answer() {
    let mut dialogue = NodeDialogue::prompted();
    dialogue.rig.wait(1.0);
    dialogue.rig.is_disk_stalled = true;
    dialogue.call.answer(&mut dialogue.rig, "1");
    dialogue.rig.wait(0.099);
    dialogue.rig.expect_silence();
    dialogue.rig.wait(0.002);
    assert_eq!(dialogue.take_tcap(), vector("mo_continue_result"));
    dialogue.node_sends(&super::map::tc_continue(&super::map::invoke(3, 60, 0x0f, "31")));
    dialogue.rig.accept("INFO");
    dialogue.call.answer(&mut dialogue.rig, "1");
    assert_eq!(dialogue.rig.ss7_sent.len(), 1);
}

#[test]
fn a_crash_is_in_doubt_from_the_answer_until_the_handset_confirms_its_result() {
    let mut dialogue = NodeDialogue::prompted();
    dialogue.rig.wait(1.0);
    assert_eq!(verdicts(&restart(&dialogue.rig)), ["interrupted"]);
    assert_eq!(
        verdicts(&restart_as(Rig::new(), &dialogue.rig, true)),
        ["interrupted?"],
        "a write may be missing"
    );
    dialogue.call.answer(&mut dialogue.rig, "1");
    assert_eq!(verdicts(&restart(&dialogue.rig)), ["interrupted?"]);
    dialogue.node_sends(&vector("mo_end_result"));
    let bye = dialogue.rig.expect("BYE");
    let mut restarted = restart(&dialogue.rig);
    assert_eq!(verdicts(&restarted), ["completed?"]);
    assert_eq!(restarted.accept("BYE").body(), b"");
    assert_eq!(restarted.bridge.statistics.in_doubt.values().sum::<u64>(), 1);
    restarted.expect_end(&["completed"]);
    dialogue.rig.receive(&response(&bye, 200, ""));
    assert_eq!(restart(&dialogue.rig).records, []);
}

#[test]
fn a_record_that_still_waits_for_its_bye_after_200_ms_survives_a_crash() {
    let mut dialogue = paying();
    dialogue.node_sends(&vector("mo_end_result"));
    dialogue.rig.wait(0.2);
    assert_eq!(verdicts(&restart(&dialogue.rig)), ["completed?"]);
}

#[test]
fn a_push_gets_a_bye_only_if_the_handset_took_it_and_has_data_on() {
    let mut rig = registered();
    let _reply = push(&mut rig, NUMBER, screen(Request, true));
    rig.wait(0.3);
    restart(&rig).expect_end(&["interrupted"]);
    let (invite, _) = take_push(&mut rig);
    let mut restarted = restart(&rig);
    let bye = restarted.accept("BYE");
    assert_eq!((bye.get(Header::From), bye.body()), (invite.get(Header::From), &b""[..]));
    restarted.expect_end(&["interrupted"]);

    let mut blocked = Rig::new();
    Register::new(DATA_OFF).send(&mut blocked);
    restart_as(blocked, &rig, false).expect_end(&["interrupted"]);
}

#[test]
fn nothing_that_was_typed_or_shown_is_saved() {
    let mut rig = Rig::from_config(
        "route = [{ code = 'default', backend = 'a' }]\n\
         backend.a = { kind = 'menu', start = 'a', screen.a = { text = 'Secret {input}', otherwise = 'a' } }",
    );
    let mut call = Call::new("*150*73917391#").edit("To: <", "To: \"73917391\" <").place(&mut rig);
    rig.accept("INFO");
    rig.wait(1.0);
    call.answer(&mut rig, "82648264");
    rig.accept("INFO");
    let saved = rig.checkpoints.text();
    assert!(
        saved.contains("*150#") && !["7391", "8264", "Secret"].iter().any(|text| saved.contains(text)),
        "{saved}"
    );
    let bye = restart(&rig).expect("BYE");
    assert_eq!(bye.get(Header::From), format!("<sip:anonymous@anonymous.invalid>;tag={}", call.tag));
}

#[test]
fn digits_anywhere_in_the_dialled_uri_are_not_saved() {
    for (old, new) in [
        ("dialstring>", "dialstring;postd=73917391>"),
        ("dialstring>", "dialstring?x=73917391>"),
        ("dialstring>", "dialstring>;x=73917391"),
        ("context=home1.net", "context=73917391"),
        ("%23;", "%23:73917391;"),
    ] {
        let mut rig = Rig::new();
        Call::new("*136#").edit(old, new).place(&mut rig);
        rig.wait(0.2);
        let saved = rig.checkpoints.text();
        assert!(saved.contains("call-1") && !saved.contains("73917391"), "{saved}");
    }
}

#[test]
fn many_interrupted_dialogues_are_finished_at_5000_a_second() {
    let mut rig = Rig::new();
    for n in 1000..1700 {
        Call::with_id("*136#", &n.to_string()).edit("0100001", &format!("010{n}")).place(&mut rig);
        rig.accept("INFO");
    }
    rig.wait(1.0);
    let mut restarted = restart(&rig);
    assert_eq!(restarted.records.len(), 550);
    restarted.wait(0.1);
    assert_eq!((restarted.records.len(), restarted.sent.len()), (700, 700));
    assert_eq!(restarted.checkpoints.first_key(), None);
}

#[test]
fn past_the_turns_that_may_be_held_an_answer_goes_on_at_once() {
    let mut rig = Rig::from_config(
        "route = [{ code = '*1#', backend = 'a' }]\n\
         backend.a = { kind = 'http', dialect = 'json', url = 'http://127.0.0.1:9' }",
    );
    let mut calls = Vec::new();
    for n in 1000..1110 {
        calls.push(Call::with_id("*1#", &n.to_string()).edit("0100001", &format!("010{n}")).place(&mut rig));
        let id = rig.bridge.backends.poll_task().unwrap().dialogue;
        rig.application_sends(
            id,
            crate::ussd::FromApplication::Show(crate::ussd::Screen::request("PIN?".into())),
        );
        rig.accept("INFO");
    }
    rig.wait(1.0);
    rig.is_disk_stalled = true;
    for call in &mut calls {
        call.answer(&mut rig, "1");
    }
    let passed_on =
        rig.bridge.open_dialogues().filter(|(_, party)| *party == crate::bridge::Party::Application);
    assert_eq!(passed_on.count(), 10);
}
