//! Tests of the commands `demo`, `check` and `dial`, and of dialogues that meet a node restart or a server
//! shutdown.

use std::io::{BufRead, BufReader};

use crate::support::{Daemon, run, template, ussid};

/// Returns a configuration whose default route leads to a MAP node at the M3UA address `link`.
fn config_with_map_node(link: &str) -> String {
    format!(
        "{}\n[[route]]\ncode = 'default'\nbackend = 'core'\n[backend.core]\nkind = 'map'\nglobal_title = '15550109002'\n\
         [ss7]\npoint_code = 101\nglobal_title = '15550109001'\nlink = [{{ address = '{link}', remote_point_code = 102 }}]",
        template()
    )
}

#[test]
fn the_demo_prints_a_ladder_of_both_legs() {
    let (status, output, errors) = run(&["demo"], "");
    assert_eq!((status, &*errors), (0, ""));
    let mut rest = &*output;
    for step in [
        "INVITE",
        "*135#",
        "BEGIN processUSS-Request",
        "USS-Request",
        "INFO",
        "1 Balance",
        "END result",
        "BYE",
        "175.50",
        "REGISTER",
        "INVITE Request",
        "Pay 5.00?",
        "BYE",
        "\"answered\"",
        "falls back",
        "HLR",
        "< BEGIN sendRoutingInfo",
        "- BEGIN USS-Request",
        "Pay 5.00?",
        "< CONTINUE result",
        "\"access\":\"cs\"",
    ] {
        rest = rest
            .split_once(step)
            .unwrap_or_else(|| panic!("{step} is missing or out of order in\n{output}"))
            .1;
    }
}

#[test]
fn check_exits_0_or_2() {
    let server = Daemon::start("serve", &template());
    let path = server.config.to_str().unwrap();
    assert_eq!(run(&["check", "--config", path], "").0, 0);
    let wrong = path.replace("ussid.toml", "wrong.toml");
    std::fs::write(&wrong, "[timers]\nusr = '1s'").unwrap();
    for command in ["check", "serve", "node"] {
        let expected = format!("ussid: {wrong}:2: timers.usr: unknown key: did you mean `user`?\n");
        assert_eq!(run(&[command, "--config", &wrong], ""), (2, String::new(), expected));
    }
    assert_eq!(run(&["check", "--config", &path.replace("ussid.toml", "absent.toml")], "").0, 2);
}

#[test]
fn dial_answers_from_its_arguments_and_then_from_standard_input() {
    let listeners = "[\"udp://127.0.0.1:0\", \"tcp://127.0.0.1:0\"";
    let has_ipv6 = std::net::UdpSocket::bind("[::1]:0").is_ok();
    let more = if has_ipv6 { ", 'udp://[::1]:0', 'tcp://[::1]:0'" } else { "" };
    let mut server = Daemon::start("serve", &template().replace(listeners, &format!("{listeners}{more}")));
    for _ in 0..if has_ipv6 { 4 } else { 2 } {
        let address = server.next_sip_listener();
        let long = "é<&>".repeat(300);
        let (status, output, _) = run(&["dial", "*135#", "2", "--server", &address], &format!("{long}\r\n"));
        assert_eq!(
            (status, output),
            (0, format!("1 My number\n2 Say something\nType now\nYou typed {long}\n")),
            "{address}"
        );
    }
}

#[test]
fn dial_reports_a_refusal_and_prints_json() {
    let mut server = Daemon::start("serve", &template());
    let address = server.next_sip_listener();
    let (status, output, errors) = run(&["dial", "*999#", "--server", &address], "");
    assert_eq!(
        (status, &*output, &*errors),
        (1, "", "ussid: refused with SIP status 404: no route for this code\n")
    );
    let (_, output, _) =
        run(&["dial", "*135*1#", "--json", "--from", "+44 20 7946 0000", "--server", &address], "");
    assert_eq!(
        output,
        "{\"kind\":\"final\",\"language\":\"en\",\"text\":\"Your number is +442079460000\"}\n"
    );
}

#[test]
fn the_link_comes_back_after_the_node_restarts_and_no_input_reaches_a_log() {
    let mut node = Daemon::start("node", &config_with_map_node("tcp://127.0.0.77:0"));
    let config = config_with_map_node(&node.await_log("listening for M3UA on "));
    let mut server = Daemon::start("serve", &config);
    let address = server.next_sip_listener();
    let dial = |arguments: &[&str]| run(&[&["dial", "--server", &address], arguments].concat(), "");
    server.await_log("link is active");
    assert!(dial(&["*100*SECRET#", "SECRET", "2"]).1.ends_with("Your number is +15550100001.\n"));
    assert_eq!(dial(&["*100#", &"SECRET".repeat(40)]).0, 1);
    assert_eq!(dial(&["*135*2*SECRET#"]).1, "You typed SECRET\n");
    let mut logs = node.stop();
    server.await_log("link is down");
    assert!(dial(&["*100SECRET#"]).2.contains("error-code 1"));
    let _node = Daemon::start("node", &config);
    server.await_log("link is active");
    assert!(dial(&["*100#", "1"]).1.ends_with("Your balance is 175.50.\n"));
    logs += &server.stop();
    assert!(
        logs.contains("code=\"*100#\"") && !logs.contains("SECRET") && !logs.contains("15550100001"),
        "{logs}"
    );
}

#[test]
fn stopping_the_server_releases_what_is_open_at_the_deadline() {
    let mut server = Daemon::start("serve", &template().replace("[timers]", "[timers]\ndrain = '200ms'"));
    let mut handset = ussid(&["dial", "*135#", "--server", &server.next_sip_listener()]).spawn().unwrap();
    // Hold standard input open, so that the handset keeps waiting for an answer.
    let _stdin = handset.stdin.take();
    let mut screen = BufReader::new(handset.stdout.take().unwrap());
    screen.read_line(&mut String::new()).unwrap();
    assert!(server.stop().contains("outcome=\"shutdown\""));
    assert!(String::from_utf8(handset.wait_with_output().unwrap().stderr).unwrap().contains("error-code 1"));
}
