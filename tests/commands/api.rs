//! Tests of the HTTP API, and of the commands `push`, `handset` and `records`.

use std::io::{BufRead, BufReader, Write};
use std::process::Child;

use serde_json::{Value, json};

use crate::server::Server;
use crate::support::{eventually, run, template};

/// Returns a valid body for `POST /v1/dialogues`.
fn push_body() -> Value {
    json!({"to": "+1 555-010 0001", "kind": "request", "text": "Pay?"})
}

/// Waits for a handset to exit, and returns the screens that it printed.
fn screens_of(handset: Child) -> String {
    String::from_utf8(handset.wait_with_output().unwrap().stdout).unwrap()
}

#[test]
fn push_and_handset_talk_and_the_record_holds_no_input() {
    let server = Server::new(&template());
    let push = |arguments: &[&str]| {
        run(
            &[&["push", "--server", &format!("http://{}", server.http), "0015550100001"], arguments].concat(),
            "",
        )
    };
    let (status, _, errors) = push(&["Hello"]);
    assert!(status == 1 && errors.contains("not-registered"), "{errors}");
    let handset = server.handset(&["SECRET", "--count", "2"]);
    assert_eq!(push(&["PIN?"]), (0, "SECRET\n".into(), String::new()));
    assert_eq!(push(&["--notify", "Paid <5>"]), (0, String::new(), String::new()));
    assert_eq!(screens_of(handset), "PIN?\nPaid <5>\n");
    assert_eq!(server.get("/v1/subscribers/+15550100001").0, 404, "the handset should have deregistered");

    let config = server.daemon.config.to_str().unwrap();
    eventually(|| run(&["records", "--config", config, "--json"], "").1.lines().count() == 3);
    let (_, csv, _) = run(&["records", "--config", config, "--outcome", "completed", "--limit", "1"], "");
    assert!(
        csv.starts_with("id,direction,subscriber,")
            && csv.contains(",\"network-initiated\",\"'+15550100001\","),
        "{csv}"
    );
    assert_eq!(csv.lines().count(), 2);
    let (_, first) = server.get("/v1/records?subscriber=+15550100001&limit=2&code=");
    let (_, second) = server.get(&format!("/v1/records?limit=2&after={}", first["next"].as_str().unwrap()));
    assert_eq!((&second["records"][0]["outcome"], &second["next"]), (&json!("not-registered"), &Value::Null));
    let folder = server.daemon.config.parent().unwrap();
    let files = [folder, &folder.join("ussid.db.spool")]
        .into_iter()
        .flat_map(|folder| folder.read_dir().unwrap())
        .collect::<Vec<_>>();
    let stored: Vec<u8> =
        files.into_iter().filter_map(|file| std::fs::read(file.unwrap().path()).ok()).flatten().collect();
    let stored = String::from_utf8_lossy(&stored);
    assert!(
        stored.contains("network-initiated")
            && !stored.contains("SECRET")
            && !server.daemon.stop().contains("SECRET")
    );
}

#[test]
fn records_are_searched_by_in_doubt_and_by_client() {
    let folder = tempfile::tempdir().unwrap();
    let records =
        [(false, None), (true, None), (true, Some("bank")), (false, Some("bank")), (true, Some("o'shop"))];
    let mut spool = "{\"ussid_spool\":2}\n".to_owned();
    let now = std::time::UNIX_EPOCH.elapsed().unwrap();
    for (number, (in_doubt, client)) in records.into_iter().enumerate() {
        let record = json!({
            "id": format!("{:012x}7000800000000000000{number}", now.as_millis()),
            "direction": "network-initiated", "subscriber": "+15550100001", "started_at": now.as_micros() as u64,
            "duration_ms": 2, "steps": 1, "outcome": "interrupted", "call_id": number.to_string(), "icid": "i",
            "in_doubt": in_doubt, "client": client,
        });
        spool += &format!("{}\n", json!({"record": record}));
    }
    std::fs::create_dir(folder.path().join("ussid.db.spool")).unwrap();
    std::fs::write(folder.path().join("ussid.db.spool/1.jsonl"), spool).unwrap();
    let store = format!("[store]\nurl = 'sqlite://{}/ussid.db'", folder.path().display());
    let server = Server::new(&template().replace("[store]", &store));

    // Each record's Call-ID is its number, so a result reads as the numbers of its records.
    let number = |record: &Value| record["call_id"].as_str().unwrap().to_owned();
    let search = |query: &str| -> String {
        server.get(&format!("/v1/records?{query}")).1["records"]
            .as_array()
            .unwrap()
            .iter()
            .map(number)
            .collect()
    };
    eventually(|| search("") == "43210");
    let export = |flags: &[&str]| {
        run(&[&["records", "--config", server.daemon.config.to_str().unwrap()], flags].concat(), "").1
    };
    for (query, flags, expected) in [
        ("in_doubt=true", &["--in-doubt"][..], "421"),
        ("client=bank", &["--client", "bank"], "32"),
        ("client=o%27shop", &["--client", "o'shop"], "4"),
        ("client=ban", &["--client", "ban"], ""),
        ("client=bank&in_doubt=true", &["--client", "bank", "--in-doubt"], "2"),
    ] {
        assert_eq!(search(query), expected, "{query}");
        let lines = export(&[flags, &["--json"]].concat());
        let exported: String =
            lines.lines().map(|line| number(&serde_json::from_str(line).unwrap())).collect();
        assert_eq!(exported, expected, "{flags:?}");
    }
    assert_eq!(search("in_doubt=false"), "30");
    let (_, page) = server.get("/v1/records?in_doubt=true&limit=2");
    assert_eq!(
        (&page["records"][1]["in_doubt"], &page["records"][1]["client"]),
        (&json!(true), &json!("bank"))
    );
    assert_eq!(search(&format!("in_doubt=true&after={}", page["next"].as_str().unwrap())), "1");
    let csv = export(&["--client", "bank", "--in-doubt"]);
    assert!(csv.contains(",in_doubt,client") && csv.contains(",\"true\",\"bank\""), "{csv}");
}

#[test]
fn a_dialogue_is_kept_open_listed_continued_and_released() {
    let server = Server::new(&template());
    let handset = server.handset(&["1", "--count", "1"]);
    let (_, subscriber) = server.get("/v1/subscribers/sip:+15550100001@ims.example.org");
    assert_eq!(
        (&subscriber["reachable"], &subscriber["contacts"][0]["capable"]),
        (&json!(true), &json!(true))
    );
    let (status, reply) = server.post(
        "/v1/dialogues",
        &json!({"to": "tel:+15550100001", "kind": "request", "text": "A", "keep_open": true}),
    );
    assert_eq!(
        (status, &reply),
        (200, &json!({"id": reply["id"], "outcome": "answered", "text": "1", "open": true}))
    );
    let path = format!("/v1/dialogues/{}", reply["id"].as_str().unwrap());
    assert_eq!(server.get("/v1/dialogues").1["dialogues"], json!([server.get(&path).1]));
    assert_eq!(server.get("/v1/subscribers/%2B15550100001").1["reason"], "busy");
    assert_eq!(server.post("/v1/dialogues", &push_body()).0, 409);
    let (_, next) =
        server.post(&format!("{path}/messages"), &json!({"kind": "notify", "text": "B", "keep_open": true}));
    assert_eq!(next, json!({"id": reply["id"], "outcome": "acknowledged", "open": true}));
    assert_eq!(server.call_with(&format!("DELETE {path}"), "", "").0, 204);
    assert_eq!(server.get(&path).1["code"], "unknown-dialogue");
    assert_eq!(screens_of(handset), "A\nB\n");
}

#[test]
fn a_client_that_disconnects_leaves_no_dialogue() {
    let server = Server::new(&template());
    let mut handset = server.handset(&["--count", "1"]);
    // Hold standard input open, so that the handset keeps waiting for an answer.
    let _stdin = handset.stdin.take();
    let mut client = server.send("POST /v1/dialogues", "", &push_body().to_string());
    // Some clients send a line break after the body, which Content-Length does not count.
    client.write_all(b"\r\n").unwrap();
    BufReader::new(handset.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    drop(client);
    assert!(handset.wait().unwrap().success());
    assert_eq!(server.get("/v1/dialogues").1["total"], 0);
    eventually(|| server.get("/v1/records").1["records"][0]["outcome"] == "cancelled");
}

#[test]
fn bad_input_gets_a_problem_that_names_the_field() {
    let server = Server::new(&template());
    for (field, value, words) in [
        ("to", json!("5550100001"), "ambiguous"),
        ("to", json!("sip:a@b\r\nRoute: x"), "SIP URI"),
        ("to", json!(15550100001u64), "string"),
        ("to", Value::Null, "required"),
        ("kind", json!("ask"), "request"),
        ("text", json!(" "), "blank"),
        ("language", json!("english"), "two or three"),
        ("alerting_pattern", json!(3), "4 to 8"),
        ("alerting_pattern", json!(-1), "-1"),
        ("keepopen", json!(true), "keep_open"),
    ] {
        let mut body = push_body();
        body[field] = value;
        let (status, problem) = server.post("/v1/dialogues", &body);
        assert_eq!(
            (status, &problem["code"], &problem["field"]),
            (400, &json!("invalid"), &json!(field)),
            "{problem}"
        );
        assert!(problem["detail"].as_str().unwrap().contains(words), "{problem}");
    }
    assert_eq!(server.post("/v1/dialogues", &json!({"to": "+1555", "text": "a"})).1["field"], "kind");
    assert_eq!(server.call_with("POST /v1/dialogues", "", "{").0, 400);
    assert_eq!(server.post("/v1/dialogues", &json!({"text": "x".repeat(66_000)})).1["code"], "too-large");
    for (query, field) in [
        ("limit=0", "limit"),
        ("since=yesterday", "since"),
        ("until=2026-01-31T09:00", "until"),
        ("after=1", "after"),
        ("before=1", "before"),
        (&format!("after={0}&before={0}", "0".repeat(32)), "before"),
        ("in_doubt=yes", "in_doubt"),
        ("subscriber=555", "subscriber"),
        ("x=1", "x"),
    ] {
        assert_eq!(server.get(&format!("/v1/records?{query}")).1["field"], field);
    }
    assert_eq!(server.get("/v1/routes?period=week").1["field"], "period");
    assert_eq!(server.get("/v1/history?period=day").1["field"], "period");
    assert_eq!((server.get("/v2").0, server.call_with("PUT /v1/records", "", "").0), (404, 405));
}

#[test]
fn without_tokens_foreign_hosts_and_origins_are_refused() {
    let server = Server::new(&template());
    let own_origin = format!("Origin: http://{}\r\n", server.http);
    for (headers, status) in [
        ("Host: localhost:8080\r\n", 200),
        (&*own_origin, 200),
        ("Host: rebound.example\r\n", 403),
        ("Host: 127.0.0.1.example\r\n", 403),
        ("Origin: http://localhost:3000\r\n", 403),
        ("Origin: null\r\n", 403),
    ] {
        assert_eq!(server.call_with("GET /v1/dialogues", headers, "").0, status, "{headers}");
    }
}

#[test]
fn with_tokens_every_route_in_the_description_needs_one() {
    let server =
        Server::new(&template().replace("# tokens = [\"env:USSID_TOKEN\"]", "tokens = ['first', 'second']"));
    let (_, description) = server.get("/openapi.json");
    let paths = description["paths"].as_object().unwrap();
    assert!(paths.len() >= 6);
    for (path, operations) in paths.iter().filter(|(path, _)| path.starts_with("/v1")) {
        for method in operations.as_object().unwrap().keys() {
            let request = format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], ""));
            for headers in ["", "Authorization: Bearer secon\r\n", "Authorization: Basic second\r\n"] {
                assert_eq!(server.call_with(&request, headers, "").1["code"], "unauthorized", "{request}");
            }
            let (_, answer) =
                server.call_with(&request, "Host: ussid.example\r\nAuthorization: bearer second\r\n", "");
            assert!(answer["code"] != "unauthorized" && answer["code"] != "not-found", "{request}: {answer}");
        }
    }
}
