//! Tests of user-initiated dialogues (TS 24.390 4.5.4.2), and of the bridge's routes, timers and limits.

use super::rig::{CONFIG, Rig};
use super::script::*;
use crate::sip::Header;

#[test]
fn annex_a1_the_final_text_waits_for_the_ack() {
    let mut rig = Rig::new();
    let mut call = Call::new("*135#");
    let accepted = call.send_invite(&mut rig);
    assert_eq!(accepted.get(Header::RecvInfo), "g.3gpp.ussd");
    assert_eq!(
        accepted.get(Header::Accept),
        "application/vnd.3gpp.ussd+xml, application/sdp, multipart/mixed"
    );
    assert!(accepted.text.ends_with("\r\nm=audio 0 RTP/AVP 97\r\n"));
    rig.expect_silence();
    rig.receive(&call.request("ACK", "", ""));
    let bye = rig.accept("BYE");
    assert_eq!((&*bye.screen(), bye.element("language")), ("Hello +15550100001", Some("en")));
    rig.expect_end(&["completed"]);
}

#[test]
fn annex_a2_a_prompt_is_an_info_in_the_form_that_handsets_need() {
    let mut rig = Rig::new();
    let mut call = Call::new("*136#").place(&mut rig);
    let info = rig.accept("INFO");
    assert_eq!((&*info.screen(), info.element("language")), ("Password:", Some("en")));
    assert_eq!(info.get(Header::InfoPackage), "g.3gpp.ussd");
    assert_eq!(info.get(Header::ContentDisposition), "Info-Package");
    assert_eq!(info.get(Header::ContentType), "application/vnd.3gpp.ussd+xml");
    assert!(!info.text.contains("Recv-Info") && !info.text.contains("anyExt"));
    call.answer(&mut rig, "{msisdn}");
    assert_eq!(rig.accept("BYE").screen(), "Got [{msisdn}]");
    rig.expect_end(&["completed"]);
}

#[test]
fn the_string_in_the_body_wins_over_the_request_uri() {
    let mut rig = Rig::new();
    Call::new("*135#").edit("sip:*135%23", "sip:*136%23").place(&mut rig);
    assert_eq!(rig.accept("BYE").screen(), "Hello +15550100001");
}

#[test]
fn an_answer_may_overtake_the_200_to_our_info() {
    let mut rig = Rig::new();
    let mut call = Call::new("*136#").place(&mut rig);
    let info = rig.expect("INFO");
    call.answer(&mut rig, "1");
    assert_eq!(rig.accept("BYE").screen(), "Got [1]");
    rig.receive(&response(&info, 200, ""));
    rig.expect_end(&["completed"]);
}

#[test]
fn byes_may_cross() {
    let mut rig = Rig::new();
    let mut call = Call::new("*135#").place(&mut rig);
    let bye = rig.expect("BYE");
    call.hang_up(&mut rig);
    rig.receive(&response(&bye, 481, ""));
    rig.expect_end(&["completed"]);
}

#[test]
fn a_wrong_info_is_refused_and_the_dialogue_lives_on() {
    let mut rig = Rig::new();
    let mut call = prompted(&mut rig);
    let refusal =
        rig.exchange(&call.request("INFO", &format!("Info-Package: dtmf\n{USSD}"), &xml("1")), "469");
    assert_eq!(refusal.get(Header::RecvInfo), "g.3gpp.ussd");
    let refusal = rig
        .exchange(&call.request("INFO", "Info-Package: g.3gpp.ussd\nContent-Type: text/plain\n", "1"), "415");
    assert_eq!(refusal.get(Header::Accept), "application/vnd.3gpp.ussd+xml");
    rig.exchange(&call.request("INFO", INFO, "<ussd-data>"), "400");
    rig.exchange(&call.request("INFO", INFO, "<ussd-data><UnstructuredSS-Notify/></ussd-data>"), "400");
    rig.exchange(&call.request("INFO", "", ""), "200");
    call.answer(&mut rig, "2");
    assert_eq!(rig.accept("BYE").screen(), "Got [2]");
}

#[test]
fn a_refused_prompt_ends_the_dialogue() {
    let mut rig = Rig::new();
    Call::new("*136#").place(&mut rig);
    let info = rig.expect("INFO");
    rig.receive(&response(&info, 469, ""));
    assert_eq!(rig.accept("BYE").screen(), "error 1");
    Call::with_id("*136#", "second").place(&mut rig);
    let info = rig.expect("INFO");
    rig.receive(&response(&info, 481, ""));
    rig.expect_end(&["rejected", "rejected"]);
}

#[test]
fn the_longest_code_wins_and_then_the_class_and_then_the_default() {
    let codes = ["default", "*135*1#", "hplmn", "*135#", "vplmn"];
    let route = |(n, code)| {
        format!(
            "[[route]]\ncode = '{code}'\nbackend = 'b{n}'\n[backend.b{n}]\nkind = 'menu'\nstart = 'a'\nscreen.a.text = '{code}'\n"
        )
    };
    let mut rig = Rig::from_config(&codes.iter().enumerate().map(route).collect::<String>());
    for (n, (dialled, route)) in [
        ("*135#", "*135#"),
        ("*135", "*135#"),
        ("*135*2*1#", "*135#"),
        ("*135*12#", "*135#"),
        ("*135*1*4#", "*135*1#"),
        ("*136#", "hplmn"),
        ("71", "hplmn"),
        ("#150#", "vplmn"),
        ("*1350#", "default"),
    ]
    .into_iter()
    .enumerate()
    {
        Call::with_id(dialled, &n.to_string()).place(&mut rig);
        assert_eq!(rig.accept("BYE").screen(), route, "{dialled}");
    }
}

#[test]
fn no_route_is_404() {
    let mut rig = Rig::new();
    rig.exchange(&Call::new("*999*4711#").invite(), "404");
    assert_eq!(
        (&*rig.records[0].outcome, rig.records[0].service_code.as_deref()),
        ("no-route", Some("*999#"))
    );
}

#[test]
fn a_route_chooses_between_an_error_and_404_while_its_back_end_is_down() {
    let mut rig = Rig::new();
    rig.bridge.backends.provider().unwrap().network.handle_disconnected(rig.now, 0);
    Call::new("*100#").place(&mut rig);
    assert_eq!(rig.accept("BYE").screen(), "error 1");

    let mut rig =
        Rig::from_config(&CONFIG.replace("backend = \"core\"", "backend = \"core\", when_down = 404"));
    Call::new("*100#").place(&mut rig).hang_up(&mut rig);
    rig.bridge.backends.provider().unwrap().network.handle_disconnected(rig.now, 0);
    rig.exchange(&Call::with_id("*100#", "second").invite(), "404");
}

#[test]
fn a_menu_asks_again_and_takes_input_dialled_ahead() {
    let menu = "route = [{ code = '*1#', backend = 'm' }]\n[backend.m]\nkind = 'menu'\nstart = 'a'\nlanguage = 'fr'\n\
                screen.a = { text = '', otherwise = 'b' }\nscreen.b = { text = 'Pay {input}?', next.1 = 'c' }\nscreen.c.text = 'Paid'";
    let mut rig = Rig::from_config(menu);
    let mut call = Call::new("*1#").place(&mut rig);
    assert_eq!(rig.accept("INFO").screen(), "?", "an INFO never has an empty string");
    for input in ["50", "9"] {
        call.answer(&mut rig, input);
        assert_eq!(rig.accept("INFO").screen(), "Pay 50?");
    }
    call.answer(&mut rig, " 1 ");
    assert_eq!(rig.accept("BYE").element("language"), Some("fr"));
    Call::with_id("*1*50*1#", "second").place(&mut rig);
    assert_eq!(rig.accept("BYE").screen(), "Paid");
}

#[test]
fn dialling_again_releases_the_stale_dialogue_and_no_one_elses() {
    let mut rig = Rig::new();
    prompted(&mut rig);
    let mut other = Call::with_id("*136#", "other").edit("+15550100001", "+15550100002").place(&mut rig);
    rig.accept("INFO");
    rig.receive(
        &Call::with_id("*136#", "again").edit("tel:+15550100001", "sip:+15550100001@home1.net").invite(),
    );
    assert_eq!(rig.accept("BYE").call_id(), "call-1");
    assert_eq!(rig.expect("200").call_id(), "again");
    other.answer(&mut rig, "x");
    assert_eq!(rig.accept("BYE").screen(), "Got [x]");
    assert_eq!(rig.records[0].outcome, "superseded");
}

#[test]
fn the_user_timer_ends_a_dialogue() {
    let mut rig = Rig::new();
    let mut call = prompted(&mut rig);
    rig.wait(59.9);
    rig.expect_silence();
    rig.wait(0.1);
    assert_eq!(rig.accept("BYE").screen(), "error 1");
    rig.exchange(&call.request("INFO", INFO, &xml("late")), "481");
    rig.expect_end(&["user-timeout"]);
    assert_eq!(rig.records[0].duration_ms, 60_000);
}

#[test]
fn the_dialogue_timer_ends_one_that_keeps_going() {
    let mut rig = Rig::from_config(
        &(CONFIG.replace("otherwise = \"done\"", "next.1 = \"done\"")
            + "timers.dialogue = '100s'\ntexts.timed_out = 'Too slow'"),
    );
    let mut call = prompted(&mut rig);
    for _ in 0..2 {
        rig.wait(40.0);
        call.answer(&mut rig, "0");
        rig.accept("INFO");
    }
    rig.wait(20.0);
    assert_eq!(rig.accept("BYE").screen(), "Too slow");
    rig.expect_end(&["dialogue-timeout"]);
}

#[test]
fn past_a_limit_new_dialogues_get_503() {
    let other_call =
        |n: u32| Call::with_id("*136#", &n.to_string()).edit("+15550100001", &format!("+1555020000{n}"));
    let mut rig = Rig::with("limits.dialogues = 1");
    let mut call = prompted(&mut rig);
    assert_eq!(rig.exchange(&other_call(1).invite(), "503").get(Header::RetryAfter), "1");
    call.hang_up(&mut rig);
    rig.exchange(&other_call(2).invite(), "200");

    let mut rig = Rig::with("limits.rate = 4");
    for (n, status) in (0..).zip(["200", "200", "200", "200", "503"]) {
        rig.exchange(&other_call(n).invite(), status);
    }
    rig.wait(0.25);
    rig.exchange(&other_call(5).invite(), "200");
    rig.exchange(&other_call(6).invite(), "503");
}

#[test]
fn inputs_dialled_ahead_count_after_a_space_too() {
    let mut rig = Rig::new();
    Call::new("*136*7#").edit(">*136", "> *136").place(&mut rig);
    assert_eq!(rig.accept("BYE").screen(), "Got [7]");
}
