//! Tests of routes: their conditions, the rewriting of service codes, failover between back ends, each back
//! end's limit on dialogues, and the splitting of long screens into pages.

use std::sync::{Arc, Weak};

use super::map::vector;
use super::push;
use super::rig::{CONFIG, Rig, config};
use super::script::*;
use crate::ss7::sccp;
use crate::ussd::ScreenKind;

/// Creates a rig with `routes` ahead of the default routes, and with the extra configuration `more`. It also
/// has the menus `any`, `near`, `nearer` and `abroad`, each of which shows its own name as a final text.
fn with_routes(routes: &str, more: &str) -> Rig {
    let menu =
        |name: &str| format!("backend.{name} = {{ kind = 'menu', start = 'a', screen.a.text = '{name}' }}\n");
    let menus: String = ["any", "near", "nearer", "abroad"].map(menu).concat();
    Rig::from_config(&format!(
        "{}{menus}{more}",
        CONFIG.replacen("route = [", &format!("route = [{routes}, "), 1)
    ))
}

/// Places a call that ends at once, and returns its final screen.
fn screen(rig: &mut Rig, call: Call) -> String {
    call.place(rig);
    rig.accept("BYE").screen()
}

#[test]
fn the_longest_prefix_wins_and_then_roaming() {
    let routes = "{ code = '*1#', backend = 'any' }, { code = '*1#', prefix = ['+1 555', '+44'], backend = 'near' }, \
        { code = '*1#', prefix = '+155501', backend = 'nearer' }, { code = '*1#', roaming = true, backend = 'abroad' }";
    for (number, visited, expected) in [
        ("+15550100001", "abroad.net", "nearer"),
        ("+15550200001", "home1.net", "near"),
        ("+447700900001", "home1.net", "near"),
        ("+33600000001", "home1.net", "any"),
        ("+33600000001", "abroad.net", "abroad"),
    ] {
        let call = Call::new("*1#").edit(NUMBER, number).with(&format!("P-Visited-Network-ID: {visited}\n"));
        assert_eq!(screen(&mut with_routes(routes, ""), call), expected, "{number} in {visited}");
    }
    let mut rig = with_routes("{ code = '*1#', roaming = true, backend = 'abroad' }", "");
    Register { visited: "abroad.net", ..Register::new("") }.send(&mut rig);
    assert_eq!(
        screen(&mut rig, Call::new("*1#")),
        "abroad",
        "the registration shows that the subscriber is roaming"
    );
}

#[test]
fn the_code_is_rewritten_and_what_follows_it_is_kept() {
    let mut rig = with_routes(
        "{ code = '*7#', rewrite = '*100#', backend = 'core' }, { code = '*8#', rewrite = '*999*1#', backend = 'login' }",
        "",
    );
    assert_eq!(screen(&mut rig, Call::new("*8*pin#")), "Got [pin]");
    Call::with_id("*7*5#", "2").place(&mut rig);
    assert!(rig.tcap_sent().contains(&hex::encode(crate::ussd::dcs::encode("*100*5#", None).octets)));
    assert_eq!(rig.records[0].service_code.as_deref(), Some("*8#"));
}

#[test]
fn a_silent_back_end_is_avoided_after_three_dialogues_and_none_of_them_is_passed_on() {
    let mut rig = with_routes("{ code = '*1#', backend = ['core', 'any'] }", "");
    for id in ["1", "2", "3"] {
        Call::with_id("*1#", id).place(&mut rig);
        rig.wait(15.0);
        assert_eq!(rig.accept("BYE").screen(), "error 1");
    }
    assert_eq!(screen(&mut rig, Call::with_id("*1#", "4")), "any");
    rig.wait(5.0);
    Call::with_id("*1#", "5").place(&mut rig);
    assert!(rig.sent.is_empty(), "one dialogue is sent to the silent back end as a trial");
    assert_eq!(screen(&mut rig, Call::with_id("*1#", "6").edit(NUMBER, "+15550100002")), "any");
}

#[test]
fn a_full_back_end_leaves_the_others_alone() {
    let mut rig =
        with_routes("{ code = '*1#', backend = ['login', 'any'] }", "backend.login.max_dialogues = 1");
    let mut first = prompted(&mut rig);
    let other = |code, id| Call::with_id(code, id).edit(NUMBER, "+15550100002");
    assert_eq!(screen(&mut rig, other("*1#", "2")), "any");
    rig.exchange(&other("*136#", "3").invite(), "486");
    first.hang_up(&mut rig);
    other("*136#", "4").place(&mut rig);
    rig.accept("INFO");
}

#[test]
fn pages_turn_on_the_key_and_any_other_answer_is_the_applications() {
    let long = "backend.long = { kind = 'menu', start = 'a', page_size = 24, more_key = 0, \
        screen.a = { text = \"1 Send money\\n2 Airtime\\n3 Pay a bill\", otherwise = 'b' }, screen.b.text = \"You chose {input}.\\nThank you for calling.\" }";
    for (answers, last_page) in
        [(&["0", "3"][..], "2 Airtime\n3 Pay a bill"), (&["3"], "1 Send money\n0 More")]
    {
        let mut rig = with_routes("{ code = '*1#', backend = 'long' }", long);
        let mut call = Call::new("*1#").place(&mut rig);
        let mut shown = String::new();
        for answer in answers {
            shown = rig.accept("INFO").screen();
            call.answer(&mut rig, answer);
        }
        assert_eq!([shown, rig.accept("INFO").screen()], [last_page, "You chose 3.\n0 More"]);
        if answers.len() == 1 {
            call.hang_up(&mut rig);
        } else {
            call.answer(&mut rig, "0");
            assert_eq!(rig.accept("BYE").screen(), "Thank you for calling.");
        }
        rig.expect_end(&["completed"]);
    }
}

#[test]
fn leaving_a_paged_final_text_counts_no_further_step() {
    let long = "backend.long = { kind = 'menu', start = 'a', page_size = 24, \
        screen.a.text = \"You have paid.\\nThank you for calling.\" }";
    for is_timeout in [true, false] {
        let mut rig = with_routes("{ code = '*1#', backend = 'long' }", long);
        let mut call = Call::new("*1#").place(&mut rig);
        assert_eq!(rig.accept("INFO").screen(), "You have paid.\n98 More");
        if is_timeout {
            rig.wait(60.1);
            rig.accept("BYE");
        } else {
            call.hang_up(&mut rig);
        }
        let steps = &rig.bridge.statistics.steps;
        assert_eq!((steps.counts.iter().sum::<u64>(), steps.seconds), (1, 0.0));
        assert_eq!(rig.records[0].steps, 1);
        rig.expect_end(&["completed"]);
    }
}

#[test]
fn a_back_end_that_shares_its_name_with_another_origin_of_pushes_keeps_its_own_limit() {
    for name in ["api", "15550109999"] {
        let backend = format!(
            "backend.{name} = {{ kind = 'menu', start = 'a', max_dialogues = 1, \
             screen.a = {{ text = 'Name?', otherwise = 'a' }} }}\nss7.push_from = ['15550109999']"
        );
        let push = |rig: &mut Rig| {
            if name == "api" {
                push::push(rig, NUMBER, push::screen(ScreenKind::Request, false));
            } else {
                let called = sccp::address("15550109001", 6);
                let calling = sccp::address(name, 147);
                let begin = hex::decode(vector("ni_begin_request")).unwrap();
                rig.receive_sccp(sccp::encode(&called, &calling, &begin, 1).unwrap().remove(0));
            }
            take_push(rig);
        };
        let dial = |rig: &mut Rig| {
            Call::new("*1#").edit(NUMBER, "+15550100002").place(rig);
            assert_eq!(rig.accept("INFO").screen(), "Name?");
        };
        for steps in [[&push as &dyn Fn(&mut Rig), &dial], [&dial, &push]] {
            let mut rig = with_routes(&format!("{{ code = '*1#', backend = '{name}' }}"), &backend);
            Register::new(CAPABLE).send(&mut rig);
            for step in steps {
                step(&mut rig);
            }
            let conditions = rig.bridge.backends.conditions(rig.now);
            let open = conditions.iter().find(|backend| *backend.name == *name).unwrap().open;
            assert_eq!((rig.bridge.open_count(), open), (2, 1));
        }
    }
}

#[test]
fn an_open_dialogue_keeps_only_its_own_back_end_after_a_reload() {
    let before = config(CONFIG);
    let mut rig = Rig::new();
    let backends: Vec<_> = before.backends.all.iter().map(Arc::downgrade).collect();
    rig.bridge.configure(before.bridge);
    drop(before.backends);
    prompted(&mut rig);
    rig.bridge.configure(config(CONFIG).bridge);
    let kept: Vec<_> =
        backends.iter().filter_map(Weak::upgrade).map(|backend| backend.name.to_string()).collect();
    assert_eq!(kept, ["login"]);
}

#[test]
fn a_limit_on_one_subscriber_or_back_end_does_not_say_that_the_server_is_out() {
    let mut rig = Rig::with("limits.per_subscriber = 1\nbackend.login.max_dialogues = 1");
    assert_eq!(
        screen(&mut rig, Call::with_id("*135#", "1").edit(NUMBER, "+15550100002")),
        "Hello +15550100002"
    );
    rig.exchange(&Call::with_id("*135#", "2").edit(NUMBER, "+15550100002").invite(), "486");
    prompted(&mut rig);
    rig.bridge.admission.is_stopping = true;
    rig.exchange(&Call::with_id("*136#", "3").edit(NUMBER, "+15550100003").invite(), "503");
    let outcomes: Vec<_> = rig.records.iter().map(|record| &*record.outcome).collect();
    assert_eq!(outcomes, ["completed", "overloaded", "shutdown"]);
}

#[test]
fn a_shared_code_is_recorded_whole_and_without_its_input() {
    let routes = "{ code = '*384*70421#', backend = 'near' }, { code = '*384#', backend = 'any' }";
    for (dialled, code, shown) in [
        ("*384*70421#", "*384*70421#", "*384*70421#"),
        ("*384*70421*4711#", "*384*70421#", "*384*70421*xxxx#"),
        ("*384*704219#", "*384#", "*384*xxxx#"),
    ] {
        let mut rig = with_routes(routes, "");
        rig.bridge.keep_journal();
        screen(&mut rig, Call::new(dialled));
        assert_eq!(rig.records[0].service_code.as_deref(), Some(code));
        assert_eq!(serde_json::json!(rig.bridge.steps_of(rig.records[0].id))[0]["text"], shown);
    }
}
