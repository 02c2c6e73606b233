//! Tests that the database and spool of `tests/data/format-1` come whole through the later migrations.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use sqlx::Row;

use super::fixture::{Fixture, without_tables};
use crate::store::database::with_pool;
use crate::store::{Database, Location, migrations};

const ORIGINALS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/format-1");
/// The statements with which the release writes, up to their values.
const INSERT_RECORD: &str = "INSERT INTO records (id, direction, subscriber, service_code, backend, started_at, duration_ms, steps, outcome, detail, call_id, icid)";
const INSERT_BINDING: &str = "INSERT INTO registrations (identity, contact, names, features, gruu, access, network_provided, visited_network, scscf, expires_at, updated_at)";

/// Returns a store as the release left it. For PostgreSQL, the first migration builds the tables, and the
/// rows are copied from the SQLite file.
async fn released_store() -> Fixture {
    let fixture = without_tables().await;
    drop(fixture.spool());
    let originals = Path::new(ORIGINALS);
    fs::copy(originals.join("ussid.db.spool/1.jsonl"), fixture.settings.spool_folder().join("1.jsonl"))
        .unwrap();
    let file = fixture.settings.folder.join("ussid.db");
    fs::copy(originals.join("ussid.db"), &file).unwrap();
    if let Database::Postgres(pool) = &fixture.database {
        let mut lease = pool.acquire().await.unwrap();
        migrations::postgres().run_to(1, &mut lease.connection).await.unwrap();
        let Database::Sqlite(original) = Database::new(&Location::Sqlite(file), false).unwrap() else {
            panic!()
        };
        let columns = INSERT_RECORD.split(['(', ')']).nth(1).unwrap().replace(", ", "), quote(");
        let select = sqlx::AssertSqlSafe(format!("SELECT concat_ws(', ', quote({columns})) FROM records"));
        for row in sqlx::query(select).fetch_all(&original).await.unwrap() {
            fixture.database.execute(format!("{INSERT_RECORD} VALUES ({})", row.get::<&str, _>(0))).await;
        }
    }
    fixture
}

/// Inserts a record and a binding with the release's statements. No two columns get the same value.
async fn write_as_released(database: &Database, n: u8) {
    let record = format!(
        "{INSERT_RECORD} VALUES ('01a2919f-0000-7000-8000-00000000000{n}', 'network-initiated', '+{n}', NULL, 'api', \
         11, 12, 13, 'busy', 'é', 'call', 'icid') ON CONFLICT DO NOTHING"
    );
    database.execute(record).await;
    let binding = format!(
        "{INSERT_BINDING} VALUES ('sip:{n}', 'contact', 'names', 'features', 'gruu', 'access', TRUE, 'visited', 'scscf', \
         9000000000000000, 21) ON CONFLICT (identity, contact) DO UPDATE SET updated_at = excluded.updated_at"
    );
    database.execute(binding).await;
}

fn released_record(n: u8) -> Value {
    json!({
        "id": format!("01a2919f-0000-7000-8000-00000000000{n}"), "direction": "network-initiated",
        "subscriber": format!("+{n}"), "service_code": null, "backend": "api", "started_at": 11, "duration_ms": 12,
        "steps": 13, "outcome": "busy", "detail": "é", "call_id": "call", "icid": "icid",
    })
}

fn released_binding(n: u8) -> Value {
    json!({
        "identity": format!("sip:{n}"), "contact": "contact", "names": "names", "features": "features", "gruu": "gruu",
        "access": "access", "network_provided": true, "visited_network": "visited", "scscf": "scscf",
        "expires_at": 9_000_000_000_000_000_i64, "updated_at": 21,
    })
}

/// Asserts that each item has every field of the expected item in the same place.
#[track_caller]
fn assert_fields(items: &[impl serde::Serialize], expected: &[Value]) {
    assert_eq!(items.len(), expected.len());
    for (item, expected) in items.iter().zip(expected) {
        let item = serde_json::to_value(item).unwrap();
        for (field, value) in expected.as_object().unwrap() {
            assert_eq!(&item[field], value, "{field} of {item}");
        }
    }
}

#[tokio::test]
async fn every_field_of_format_1_survives_and_a_released_server_can_still_write() {
    let fixture = released_store().await;
    write_as_released(&fixture.database, 1).await;
    let identity = fixture.database.identity().await.unwrap();
    // The command is used in place of a server, which would purge the fixture's rows as they age.
    let database = crate::store::open_for_export(&fixture.settings).await.unwrap();
    assert!(fixture.spool_files().is_empty());
    write_as_released(&fixture.database, 2).await;
    assert_eq!(database.identity().await.unwrap(), identity);
    let count = "SELECT count(*) FROM _sqlx_migrations";
    let applied: i64 =
        with_pool!(&database, pool => sqlx::query_scalar(count).fetch_one(pool).await.unwrap());
    assert!(applied > 1);

    let spool = fs::read_to_string(format!("{ORIGINALS}/ussid.db.spool/1.jsonl")).unwrap();
    let lines: Vec<Value> = spool.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let stored = json!({
        "id": "01a2919e-1ec1-7c5a-a909-ec1601d85974", "direction": "user-initiated", "subscriber": "+15550100001",
        "service_code": "*135#", "backend": "selfcare", "started_at": 1_797_739_388_609_772_i64, "duration_ms": 19,
        "steps": 2, "outcome": "completed", "detail": null, "call_id": "32ac8b05f75818486beddf8a4e4eda7e",
        "icid": "8f254896f1cc2e4bd1eccf7ae157fdf1",
    });
    let records = fixture.records().await;
    assert_fields(&records, &[released_record(2), released_record(1), lines[1]["record"].clone(), stored]);
    assert!(records.iter().all(|record| !record.in_doubt && record.client.is_none()));

    let mut bindings = Vec::new();
    let keep = |batch| {
        bindings.extend(batch);
        async {}
    };
    database.load_bindings(0, keep).await.unwrap();
    bindings.sort_by(|a, b| a.identity.cmp(&b.identity));
    // The spool's last line is the newer of its two versions of one binding.
    assert_fields(&bindings, &[lines[3]["binding"].clone(), released_binding(1), released_binding(2)]);
}
