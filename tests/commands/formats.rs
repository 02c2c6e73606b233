//! Tests that files written by an earlier release still open. The files in `tests/data/format-1` must never
//! be regenerated: a new format gets a new folder.

use serde_json::{Value, json};

use crate::support::run;

#[test]
fn the_database_spool_configuration_and_trace_of_format_1_open() {
    let originals = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/format-1");
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("ussid.db.spool")).unwrap();
    for name in ["ussid.toml", "ussid.db", "ussid.db.spool/1.jsonl"] {
        std::fs::copy(format!("{originals}/{name}"), folder.path().join(name)).unwrap();
    }
    let config = folder.path().join("ussid.toml").display().to_string();
    let (_, records, errors) = run(&["records", "--json", "--config", &config], "");
    let records: Vec<Value> = records.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let from_spool = json!({
        "id": "01a2919e-28d7-752f-b134-e3df52cfedfd", "direction": "user-initiated", "subscriber": "+15550100002",
        "service_code": "*135#", "backend": "selfcare", "started_at": "2026-12-20T04:03:11.191Z", "duration_ms": 16,
        "steps": 2, "outcome": "released", "detail": null, "call_id": "8faba0a9dd88a32e0fb8728ce2594c6f",
        "icid": "544d83d0a5a0aff1b76e9a834490ebee", "access": "ims", "in_doubt": false, "client": null,
    });
    let from_database = json!({
        "id": "01a2919e-1ec1-7c5a-a909-ec1601d85974", "direction": "user-initiated", "subscriber": "+15550100001",
        "service_code": "*135#", "backend": "selfcare", "started_at": "2026-12-20T04:03:08.609Z", "duration_ms": 19,
        "steps": 2, "outcome": "completed", "detail": null, "call_id": "32ac8b05f75818486beddf8a4e4eda7e",
        "icid": "8f254896f1cc2e4bd1eccf7ae157fdf1", "access": "ims", "in_doubt": false, "client": null,
    });
    assert_eq!(records, [from_spool, from_database], "{errors}");
    assert_eq!(run(&["replay", &format!("{originals}/trace.pcapng"), "--config", &config], "").0, 0);
}
