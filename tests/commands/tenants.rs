//! Tests of tokens with names, of the scope `metrics`, and of what is logged about tokens.

use std::io::{BufRead, BufReader, Read};

use serde_json::{Value, json};

use crate::server::Server;
use crate::support::{eventually, run, template, ussid};

const TOKENS: &str = "tokens = [
    { name = 'bank', token = 'key-bank', scopes = ['push', 'read'] },
    { name = 'bank', token = 'key-rotated', scopes = ['push', 'read'] },
    { name = 'shop', token = 'key-shop', scopes = ['push', 'read'] },
    { token = 'key-unnamed', scopes = ['push', 'read'] },
    { name = 'noc', token = 'key-noc', scopes = ['admin'] },
    { token = 'key-scraper', scopes = ['metrics'] },
]
test_numbers = ['+15550100007']";

const ASK_PIN: &str = r#"{"kind": "request", "text": "PIN?", "keep_open": true}"#;
const XML_ASK_PIN: &str = r#"<dialog><unstructuredSSRequest_Request string="PIN?"/></dialog>"#;
const XML_START: &str = r#"<dialog><unstructuredSSRequest_Request string="Code 4242. Go on?"><msisdn nai="international_number" number="15550100001"/></unstructuredSSRequest_Request></dialog>"#;
const XML_END: &str = r#"<dialog prearrangedEnd="false"/>"#;

fn config() -> String {
    template().replace("# tokens = [\"env:USSID_TOKEN\"]", TOKENS)
}

/// Calls the API with the token `key-{who}`.
fn call(server: &Server, who: &str, request: &str, body: &str) -> (u16, Value) {
    server.call_with(request, &format!("Authorization: Bearer key-{who}\r\n"), body)
}

fn get(server: &Server, who: &str, path: &str) -> Value {
    call(server, who, &format!("GET {path}"), "").1
}

/// Posts to one of RestComm's routes with the cookie of dialogue `id`, and returns the whole response.
fn post_xml(server: &Server, who: &str, path: &str, id: &str, body: &str) -> String {
    let headers = format!("Authorization: Bearer key-{who}\r\nCookie: JSESSIONID={id}\r\n");
    let mut response = String::new();
    server.send(&format!("POST {path}"), &headers, body).read_to_string(&mut response).unwrap();
    response
}

/// Pushes a request to `number` and keeps the dialogue open. Returns its identifier, even if it is refused.
fn push(server: &Server, who: &str, number: &str) -> String {
    let body = json!({"to": number, "kind": "request", "text": "Code 4242. Go on?", "keep_open": true});
    call(server, who, "POST /v1/dialogues", &body.to_string()).1["id"].as_str().unwrap().to_owned()
}

/// Returns one field of each entry of a listing, as a JSON array.
fn column(entries: &Value, field: &str) -> Value {
    entries.as_array().unwrap().iter().map(|entry| entry[field].clone()).collect()
}

/// Asserts that no route lets `who` continue or release the dialogue.
fn assert_cannot_act(server: &Server, who: &str, id: &str) {
    for request in [format!("POST /v1/dialogues/{id}/messages"), format!("DELETE /v1/dialogues/{id}")] {
        let body = if request.starts_with("POST") { ASK_PIN } else { "" };
        assert_eq!(call(server, who, &request, body).1["code"], "unknown-dialogue", "{who}: {request}");
    }
    for path in ["/restcomm", "/mobicents"] {
        assert!(post_xml(server, who, path, id, XML_ASK_PIN).contains("unknown-dialogue"), "{who}");
        assert!(!post_xml(server, who, path, id, XML_START).contains(&format!("JSESSIONID={id}")), "{who}");
        assert!(post_xml(server, who, path, id, XML_END).starts_with("HTTP/1.1 200"), "{who}");
    }
    assert_eq!(get(server, "noc", &format!("/v1/dialogues/{id}"))["id"], id, "{who} released it");
}

#[test]
fn only_its_owner_or_an_admin_continues_or_releases_a_named_dialogue() {
    let server = Server::new(&config());
    let handset = server.handset(&["yes", "PIN-A", "PIN-B", "PIN-C", "--count", "1"]);
    let id = push(&server, "bank", "+15550100001");
    assert_cannot_act(&server, "shop", &id);
    assert_cannot_act(&server, "unnamed", &id);
    let next = format!("POST /v1/dialogues/{id}/messages");
    assert_eq!(call(&server, "rotated", &next, ASK_PIN).1["text"], "PIN-A");
    assert!(post_xml(&server, "bank", "/restcomm", &id, XML_ASK_PIN).contains("PIN-B"));
    assert_eq!(call(&server, "noc", &next, ASK_PIN).1["text"], "PIN-C");
    assert_eq!(call(&server, "bank", &format!("DELETE /v1/dialogues/{id}"), "").0, 204);
    assert!(handset.wait_with_output().unwrap().status.success());

    let log = server.daemon.stop();
    let count = |words: &str| log.lines().filter(|line| line.contains(words)).count();
    assert_eq!(count(&format!("does not own dialogue {id}")), 16, "{log}");
    assert_eq!((count("admin action"), count(&format!("continue dialogue {id}"))), (1, 1), "{log}");
    assert_eq!(count("PIN-") + count("key-"), 0, "{log}");
}

#[test]
fn a_push_through_restcomm_has_an_owner_too() {
    let server = Server::new(&config());
    let handset = server.handset(&["yes", "--count", "1"]);
    assert!(post_xml(&server, "bank", "/restcomm", "", XML_START).contains("yes"));
    let open = get(&server, "bank", "/v1/dialogues")["dialogues"][0].take();
    assert_eq!(open["client"], "bank");
    let id = open["id"].as_str().unwrap();
    assert_cannot_act(&server, "shop", id);
    post_xml(&server, "bank", "/restcomm", id, XML_END);
    assert!(handset.wait_with_output().unwrap().status.success());
}

#[test]
fn a_named_token_cannot_reach_a_dialogue_that_has_no_name_and_an_unnamed_token_can() {
    let server = Server::new(&config());
    let handset = server.handset(&["yes", "1234", "--count", "1"]);
    let pushed = push(&server, "unnamed", "+15550100001");
    assert_cannot_act(&server, "bank", &pushed);
    assert_eq!(
        call(&server, "unnamed", &format!("POST /v1/dialogues/{pushed}/messages"), ASK_PIN).1["text"],
        "1234"
    );
    assert_eq!(call(&server, "unnamed", &format!("DELETE /v1/dialogues/{pushed}"), "").0, 204);
    handset.wait_with_output().unwrap();

    let mut caller = ussid(&["dial", "*135#", "--server", &server.sip]).spawn().unwrap();
    let _stdin = caller.stdin.take();
    BufReader::new(caller.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    let dialled = get(&server, "unnamed", "/v1/dialogues")["dialogues"][0]["id"].take();
    let dialled = dialled.as_str().unwrap();
    assert_cannot_act(&server, "bank", dialled);
    assert_eq!(get(&server, "bank", "/v1/dialogues"), json!({"dialogues": [], "total": 0}));
    assert_eq!(get(&server, "bank", &format!("/v1/dialogues/{dialled}/steps")), json!({"steps": []}));
    assert_eq!(call(&server, "unnamed", &format!("DELETE /v1/dialogues/{dialled}"), "").0, 204);
    caller.wait().unwrap();
}

#[test]
fn a_named_token_sees_only_its_own_dialogues_steps_and_records() {
    let server = Server::new(&config());
    let handset = server.handset(&["yes", "--count", "1"]);
    let path = format!("/v1/dialogues/{}", push(&server, "bank", "+15550100001"));
    let viewers = [("bank", true), ("shop", false), ("unnamed", true), ("noc", true)];
    let sees_screen = |who| get(&server, who, &format!("{path}/steps")).to_string().contains("Code 4242");
    for (who, sees) in viewers {
        let listing = get(&server, who, "/v1/dialogues");
        assert_eq!(column(&listing["dialogues"], "client"), if sees { json!(["bank"]) } else { json!([]) });
        assert_eq!(listing["total"], u8::from(sees));
        assert_eq!(call(&server, who, &format!("GET {path}"), "").0, if sees { 200 } else { 404 });
        assert_eq!(sees_screen(who), sees, "{who}");
    }
    call(&server, "bank", &format!("DELETE {path}"), "");
    handset.wait_with_output().unwrap();
    for (who, sees) in viewers {
        assert_eq!(sees_screen(who), sees, "{who}, after the end");
    }

    // These pushes are refused, because nobody has registered the number.
    for who in ["shop", "unnamed", "rotated"] {
        push(&server, who, "+15550100009");
    }
    let clients =
        |who, query| column(&get(&server, who, &format!("/v1/records?{query}"))["records"], "client");
    eventually(|| clients("noc", "") == json!(["bank", null, "shop", "bank"]));
    assert_eq!(clients("unnamed", ""), clients("noc", ""));
    assert_eq!(clients("bank", ""), json!(["bank", "bank"]));
    assert_eq!(clients("shop", "client="), json!(["shop"]));
    assert_eq!(clients("shop", "client=shop"), json!(["shop"]));
    assert_eq!(clients("shop", "client=bank"), json!([]));
    assert_eq!(clients("shop", "subscriber=+15550100001"), json!([]));
    assert_eq!(clients("noc", "client=shop"), json!(["shop"]));
}

#[test]
fn the_scope_metrics_allows_nothing_else_and_read_still_scrapes() {
    let server = Server::new(&config());
    for who in ["scraper", "unnamed", "bank", "noc"] {
        assert_eq!(call(&server, who, "GET /metrics", "").0, 200, "{who}");
    }
    let (_, description) = server.get("/openapi.json");
    let paths = description["paths"].as_object().unwrap();
    for (path, operations) in paths.iter().filter(|(path, _)| path.starts_with("/v1") || *path == "/restcomm")
    {
        for method in operations.as_object().unwrap().keys() {
            let request = format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], ""));
            assert_eq!(call(&server, "scraper", &request, "").0, 403, "{request}");
        }
    }
}

#[test]
fn refusals_and_admin_actions_are_logged_at_a_bounded_rate_and_show_no_token() {
    let mut server = Server::new(&config());
    for _ in 0..200 {
        assert_eq!(call(&server, "wrong", "GET /v1/subscribers/key-in-path?token=key-in-query", "").0, 401);
    }
    call(&server, "scraper", "GET /v1/records", "");
    call(&server, "noc", "PUT /v1/trace", r#"{"subscribers": ["+15550100001"], "mask": false}"#);
    call(&server, "noc", "DELETE /v1/trace", "");
    call(&server, "noc", "POST /v1/phone", r#"{"number": "+15550100007"}"#);
    call(&server, "noc", "POST /v1/phone", r#"{"number": "+15550100007", "send": "*135*97531#"}"#);
    // A machine that is slow enough may need more than one summary.
    let mut omitted = 0;
    while omitted < 150 {
        omitted += server.daemon.await_log("topic=\"unknown-token\" omitted=").parse::<usize>().unwrap();
    }
    server.daemon.signal("INT");
    let log = server.daemon.wait();
    let count = |words: &str| log.lines().filter(|line| line.contains(words)).count();
    assert!((30..50).contains(&count("is not in http.tokens")), "{log}");
    for words in [
        r#"token_number=6 request="GET /v1/records" reason="this token lacks the scope `read`""#,
        r#"client="noc" token_number=5 request="PUT /v1/trace" action="trace 1 subscribers and 0 codes, with input unmasked""#,
        "stop tracing",
        "use the test phone",
    ] {
        assert_eq!(count(words), 1, "{words} in {log}");
    }
    assert!(count("from=127.0.0.1:") > 30, "{log}");
    assert_eq!(count("key-") + count("*97531") + count("15550100001"), 0, "{log}");
}

#[test]
fn a_bad_name_or_a_secret_with_two_names_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("ussid.toml");
    for (from, to, remedy) in [
        ("'shop'", "' '", "http.tokens.name: write from 1 to 64 characters"),
        ("'shop'", &*format!("'{}'", "x".repeat(65)), "from 1 to 64"),
        ("'shop'", "\"a\\nb\"", "on one line"),
        ("key-shop", "key-bank", "the same secret"),
        ("key-unnamed", "key-bank", "the same secret"),
    ] {
        std::fs::write(&file, config().replace(from, to)).unwrap();
        let (status, _, errors) = run(&["check", "--config", file.to_str().unwrap()], "");
        assert!(status == 2 && errors.contains(remedy) && !errors.contains("key-"), "{errors}");
    }
}
