//! Tests that files written by an earlier release still open. The files in `tests/data/format-1` must never
//! be regenerated: a new format gets a new folder.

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
    let fields = |line| {
        let record: serde_json::Value = serde_json::from_str(line).unwrap();
        format!("{} {}", record["subscriber"], record["outcome"])
    };
    let expected = [r#""+15550100002" "released""#, r#""+15550100001" "completed""#];
    assert_eq!(records.lines().map(fields).collect::<Vec<_>>(), expected, "{errors}");
    assert_eq!(run(&["replay", &format!("{originals}/trace.pcapng"), "--config", &config], "").0, 0);
}
