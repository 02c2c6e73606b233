//! Tests of operating a server: reloading, draining, API tokens, limits, the steps of a dialogue, and two
//! servers that share a node.

use std::io::{BufRead, BufReader, Write};
use std::process::Child;

use serde_json::json;

use crate::server::Server;
use crate::support::{Daemon, run, template, ussid};

/// Starts `ussid dial`, and returns the process once it is waiting at the prompt "Type now".
fn dial_until_prompt(server: &Server) -> Child {
    let mut handset = ussid(&["dial", "*135#", "2", "--server", &server.sip]).spawn().unwrap();
    BufReader::new(handset.stdout.as_mut().unwrap())
        .lines()
        .find(|line| line.as_ref().unwrap() == "Type now");
    handset
}

/// Answers the prompt with `input`, waits for the handset to exit, and returns its remaining output.
fn finish(mut handset: Child, input: &str) -> String {
    writeln!(handset.stdin.as_mut().unwrap(), "{input}").unwrap();
    String::from_utf8(handset.wait_with_output().unwrap().stdout).unwrap()
}

/// Runs a whole dialogue as a second subscriber. Returns standard output followed by standard error.
fn dial_as_another(server: &Server) -> String {
    let (_, output, errors) =
        run(&["dial", "*135#", "2", "hi", "--server", &server.sip, "--from", "+15550100002"], "");
    output + &errors
}

/// Replaces the configuration, sends SIGHUP, and waits for a log line that contains `expected`. Returns the
/// rest of that line.
fn reload(server: &mut Server, config: &str, expected: &str) -> String {
    std::fs::write(&server.daemon.config, config).unwrap();
    server.daemon.signal("HUP");
    server.daemon.await_log(expected)
}

#[test]
fn a_reload_changes_new_dialogues_and_a_bad_one_changes_nothing() {
    let mut server = Server::new(&template());
    let open = dial_until_prompt(&server);
    let changed = template().replace("You typed", "You said");
    assert!(reload(&mut server, &changed.replace("[timers]", "[timer]"), "not reloaded").contains("timers"));
    assert!(
        reload(&mut server, &changed.replace("ims.example.org", "other.example"), "not reloaded")
            .contains("sip.domain needs a restart")
    );
    assert!(dial_as_another(&server).contains("You typed hi"));
    let changed = changed.replace("# tokens = [\"env:USSID_TOKEN\"]", "tokens = 'new'");
    reload(&mut server, &changed, "is reloaded");
    assert!(dial_as_another(&server).contains("You said hi"));
    assert_eq!(server.get("/v1/dialogues").0, 401);
    assert_eq!(finish(open, "x"), "You typed x\n");
    reload(&mut server, &changed.replace("127.0.0.0/8", "192.0.2.1"), "is reloaded");
    assert!(dial_as_another(&server).contains("403"));
}

#[test]
fn a_draining_server_refuses_new_dialogues_and_finishes_open_ones() {
    let mut server = Server::new(&template());
    let open = dial_until_prompt(&server);
    assert_eq!(server.get("/readyz").0, 200);
    server.daemon.signal("TERM");
    server.daemon.await_log("draining");
    let (status, readiness) = server.get("/readyz");
    assert_eq!((status, &readiness["reasons"]), (503, &json!(["the server is draining"])));
    assert!(dial_as_another(&server).contains("503"));
    assert_eq!(finish(open, "x"), "You typed x\n");
    assert!(server.daemon.wait().contains("outcome=\"completed\""));
}

#[test]
fn tokens_have_scopes_and_rates() {
    let tokens =
        "tokens = ['all', { token = 'r', scopes = ['read'] }, { token = 'p', scopes = ['push'], rate = 1 }]";
    let server = Server::new(&template().replace("# tokens = [\"env:USSID_TOKEN\"]", tokens));
    let push = r#"{"to": "+15550100001", "kind": "notify", "text": "Hi"}"#;
    let status = |token, request, body| {
        server.call_with(request, &format!("Authorization: Bearer {token}\r\n"), body).0
    };
    for (token, expected) in [("all", [200, 404, 200]), ("r", [200, 403, 403]), ("p", [403, 404, 403])] {
        assert_eq!(
            [
                status(token, "GET /v1/status", ""),
                status(token, "POST /v1/dialogues", push),
                status(token, "PUT /v1/trace", "{}")
            ],
            expected
        );
        assert_eq!(["GET /v1/history", "GET /v1/routes"].map(|get| status(token, get, "")), [expected[0]; 2]);
    }
    assert!((0..3).any(|_| status("p", "POST /v1/dialogues", push) == 429));
    assert_eq!(status("all", "POST /v1/phone", r#"{"number": "+15550100001"}"#), 403);
}

#[test]
fn a_subscriber_has_a_limit_of_their_own() {
    let server = Server::new(&(template() + "\n[limits]\nper_subscriber = 1"));
    assert!(dial_as_another(&server).contains("You typed hi"));
    assert!(dial_as_another(&server).contains("486"));
    assert_eq!(finish(dial_until_prompt(&server), "x"), "You typed x\n");
}

#[test]
fn the_steps_of_a_dialogue_hold_no_input() {
    let server = Server::new(&template());
    let open = dial_until_prompt(&server);
    let id = server.get("/v1/dialogues").1["dialogues"][0]["id"].as_str().unwrap().to_owned();
    finish(open, "s3cr3t");
    let steps = server.get(&format!("/v1/dialogues/{id}/steps")).1["steps"].take();
    let last = steps.as_array().unwrap().last().unwrap();
    assert_eq!((&last["title"], &last["text"]), (&json!("BYE"), &json!("You typed xxxx")));
    assert!(!steps.to_string().contains("s3cr3t"));
}

#[test]
fn the_node_replies_to_each_of_two_servers() {
    let config = |code: u32, link: &str| {
        format!(
            "sip.listen = 'udp://127.0.0.1:0'\nroute = [{{ code = 'default', backend = 'core' }}]\n\
             backend.core = {{ kind = 'map', global_title = '15550109002' }}\n\
             ss7 = {{ point_code = {code}, global_title = '1555010{code}', link = [{{ address = '{link}', remote_point_code = 102 }}] }}"
        )
    };
    let mut node = Daemon::start("node", &config(101, "tcp://127.0.0.1:0"));
    let link = node.await_log("listening for M3UA on ");
    let mut servers = [103, 101].map(|code| Daemon::start("serve", &config(code, &link)));
    let addresses = servers.each_mut().map(|server| {
        let address = server.next_sip_listener();
        server.await_log("link is active");
        address
    });
    for address in [1, 1, 1, 1, 1, 1, 0, 1].map(|server| &addresses[server]) {
        assert!(
            run(&["dial", "*135#", "1", "--server", address, "--timeout", "5s"], "").1.contains("175.50")
        );
    }
}
