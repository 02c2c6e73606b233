//! Tests of the load generator, `ussid load`.

use serde_json::{Value, json};

use crate::support::{Daemon, run, template, ussid};

/// Runs `ussid load` for 20 dialogues. Returns the exit status, the JSON result and standard error.
fn load(server: &str, arguments: &[&str]) -> (i32, Value, String) {
    let common = ["load", "--server", server, "--rate", "50", "--duration", "400ms", "--json"];
    let (status, result, errors) = run(&[&common, arguments].concat(), "");
    (status, serde_json::from_str(&result).unwrap_or_default(), errors)
}

#[test]
fn each_subscriber_dials_thinks_and_leaves_a_record() {
    let mut server = Daemon::start("serve", &template());
    for address in [server.next_sip_listener(), server.next_sip_listener()] {
        let (status, result, errors) = load(
            &address,
            &["*135#", "2", "hi", "--think", "600ms", "--threads", "3", "--expect", "typed hi"],
        );
        assert_eq!((status, &result["completed"], &result["failed"]), (0, &json!(20), &json!(0)), "{errors}");
        assert!(result["most_open"] == 20 && result["seconds"].as_f64() > Some(1.5), "{result}");
        assert!(
            (0.001..600.0).contains(&result["screen_ms"]["p50"].as_f64().unwrap()),
            "the latency of a screen must not include the subscriber's think time"
        );
        assert!(errors.contains("1 s") && errors.contains("open 20"), "{errors}");
    }
    let log = server.stop();
    assert_eq!(log.matches("outcome=\"completed\"").count(), 40);
    assert!(log.contains("+155******01") && log.contains("+155******20") && !log.contains("+155******21"));
}

#[test]
fn what_goes_wrong_is_counted_by_its_cause() {
    let mute = "[[route]]\ncode = '*1#'\nbackend = 'mute'\n[backend.mute]\nkind = 'menu'\nstart = 'a'\nscreen.a.text = '{input}'";
    let mut server = Daemon::start("serve", &format!("{}\n{mute}", template()));
    let address = server.next_sip_listener();
    let few = ["*135#", "1", "--think", "2s", "--from", "+4930901820", "--subscribers", "5"];
    for (arguments, cause, count) in [
        (&["*999#"][..], "SIP status 404", 20),
        (&["*135#", "2", "hi", "--expect", "{msisdn}"], "the last screen is not as expected", 20),
        (&["*135#", "1", "2"], "it ended before the last input", 20),
        (&["*1#"], "it ended without a screen", 20),
        (&few, "not dialled: every subscriber is in a dialogue", 15),
    ] {
        let (status, result, errors) = load(&address, arguments);
        assert_eq!((status, &result["causes"]), (1, &json!({cause: count})));
        assert!(errors.contains(&format!("{count} of 20 dialogues did not complete")));
    }
    assert_eq!(load(&address, &["*135#", "1", "--expect", "{msisdn}"]).0, 0);
    let (status, result, _) = load(&address, &["*135#"]);
    assert_eq!((status, &result["hung_up"]), (0, &json!(20)));

    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let (_, result, _) = load(&silent.local_addr().unwrap().to_string(), &["*135#", "--timeout", "200ms"]);
    assert_eq!((&result["causes"], &result["screen_ms"]), (&json!({"no screen in time": 20}), &Value::Null));
}

#[test]
fn an_interrupted_run_hangs_up_and_reports() {
    let mut server = Daemon::start("serve", &template());
    let address = server.next_sip_listener();
    let mut load = ussid(&["load", "*135#", "1", "--server", &address, "--think", "50s", "--duration", "1m"])
        .spawn()
        .unwrap();
    std::io::Read::read_exact(load.stderr.as_mut().unwrap(), &mut [0]).unwrap();
    crate::support::signal(&load, "INT");
    let output = load.wait_with_output().unwrap();
    assert!(
        output.status.code() == Some(1)
            && String::from_utf8(output.stdout).unwrap().contains(" interrupted\n")
    );
    server.await_log("outcome=\"released\"");
}

#[test]
fn it_goes_nowhere_unasked_and_explains_a_wrong_flag() {
    for (arguments, words) in [
        ("", "--server"),
        ("--server 127.0.0.1:9 --from +4930901820", "--subscribers"),
        ("--server 127.0.0.1:9 --from +9998 --subscribers 3", "lower --subscribers"),
        ("--server 127.0.0.1:9 --duration 30", "with its unit"),
        ("--server 127.0.0.1:9 --duration 0s", "above zero"),
        ("--server 127.0.0.1:9 --think 8days", "7 days at most"),
        ("--server 127.0.0.1:9 --rate 0", "--rate"),
        ("--server 127.0.0.1:9 --expect {name}", "no placeholder"),
    ] {
        let (status, _, errors) =
            run(&Vec::from_iter(["load", "*135#"].into_iter().chain(arguments.split_whitespace())), "");
        assert!(status == 2 && errors.contains(words), "{arguments}: {errors}");
    }
}
