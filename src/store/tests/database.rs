//! Tests of the database's migrations, writes, queries and exports.

use std::path::Path;
use std::time::Duration;

use sqlx::migrate::{Migration, Migrator};

use super::fixture::{HOUR, binding, fixture, recent_records, record};
use crate::bridge::{Direction, Record};
use crate::store::{Entry, Filter, Location, export, migrations, parse_time};
use crate::ussi::registration::Binding;
use crate::util::clock::Clock;

#[tokio::test]
async fn the_compiled_in_migrations_are_those_that_sqlx_reads_from_the_folders() {
    // `Migration`'s own `==` ignores the description and the checksum.
    let describe = |migrator: &Migrator| {
        migrator
            .iter()
            .map(|migration| {
                let Migration { version, description, migration_type, checksum, no_tx, .. } = migration;
                format!("{version} {description} {migration_type:?} {checksum:?} {no_tx}")
            })
            .collect::<Vec<_>>()
    };
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("migrations");
    for (folder, compiled_in) in [("sqlite", migrations::sqlite()), ("postgres", migrations::postgres())] {
        let on_disk = Migrator::new(root.join(folder)).await.unwrap();
        assert_eq!(describe(&compiled_in), describe(&on_disk));
    }
}

#[tokio::test]
async fn records_come_back_whole_newest_first_filtered_and_paged() {
    let fixture = fixture().await;
    let other = Record {
        direction: Direction::Network,
        service_code: None,
        outcome: "busy".into(),
        ..record(HOUR + 1, "+2")
    };
    let all = [record(2 * HOUR, "+1"), other, record(HOUR, "+1")];
    fixture.database.apply(&all.clone().map(Entry::Record)).await.unwrap();
    for (filter, expected) in [
        (Filter::default(), &[0, 1, 2][..]),
        (Filter { subscriber: Some("+1".into()), ..Filter::default() }, &[0, 2]),
        (Filter { subscriber: Some("' OR 1=1 --\0".into()), ..Filter::default() }, &[]),
        (Filter { service_code: Some(Filter::service_code("*135")), ..Filter::default() }, &[0, 2]),
        (Filter { outcome: Some("busy".into()), ..Filter::default() }, &[1]),
        (
            Filter {
                since: Some(parse_time("1970-01-01T02:00:00.000001+01:00").unwrap()),
                ..Filter::default()
            },
            &[0, 1],
        ),
        (Filter { after: Some(all[0].id), ..Filter::default() }, &[1, 2]),
        (Filter { until: Some(HOUR + 1), ..Filter::default() }, &[2]),
        (Filter { since: Some(HOUR + 1), until: Some(HOUR + 2), ..Filter::default() }, &[1]),
        (Filter { until: Some(HOUR + 1), after: Some(all[0].id), ..Filter::default() }, &[2]),
        (Filter { until: Some(3 * HOUR), after: Some(all[1].id), ..Filter::default() }, &[2]),
        (Filter { before: Some(all[2].id), ..Filter::default() }, &[0, 1]),
        (Filter { since: Some(0), before: Some(all[1].id), ..Filter::default() }, &[0]),
        (Filter { since: Some(2 * HOUR), before: Some(all[2].id), ..Filter::default() }, &[0]),
    ] {
        let expected: Vec<Record> = expected.iter().map(|n| all[*n].clone()).collect();
        assert_eq!(fixture.database.records(&filter, 10).await.unwrap(), expected, "{filter:?}");
    }
}

#[tokio::test]
async fn applying_again_or_out_of_order_changes_nothing() {
    let fixture = fixture().await;
    let old = binding(1, 1);
    let new = Binding { features: "+g.3gpp.ps-data-off=\"active\"".into(), ..binding(1, 2) };
    let with_nul = Entry::Record(Record { call_id: "a\0b".into(), ..record(Clock::now().micros(), "+1") });
    let entries =
        [recent_records(70), vec![with_nul, Entry::Binding(new.clone()), Entry::Binding(old.clone())]]
            .concat();
    for entries in [&entries[..], &entries, &[Entry::Binding(old)]] {
        fixture.database.apply(entries).await.unwrap();
    }
    assert_eq!((fixture.records().await.len(), fixture.open().await.unwrap().1), (71, vec![new]));
}

#[tokio::test]
async fn what_is_past_its_time_is_purged() {
    let fixture = fixture().await;
    let now = Clock::now().micros();
    let kept = record(now - HOUR, "+1");
    let gone = Binding { expires_at: now - 25 * HOUR, ..binding(2, 1) };
    let entries = [
        Entry::Record(kept.clone()),
        Entry::Record(record(now - 91 * 24 * HOUR, "+1")),
        Entry::Binding(gone),
        Entry::Binding(binding(1, 1)),
    ];
    fixture.database.apply(&entries).await.unwrap();
    let _store = fixture.open().await.unwrap();
    while fixture.records().await.len() > 1 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    fixture.database.purge(None, now - 24 * HOUR).await.unwrap();
    let mut left = 0;
    let count = |bindings: Vec<Binding>| {
        left += bindings.len();
        async {}
    };
    fixture.database.load_bindings(0, count).await.unwrap();
    assert_eq!((fixture.records().await, left), (vec![kept], 1));
}

#[test]
fn no_csv_cell_can_start_a_formula() {
    let record = Record {
        call_id: "=cmd|' /C calc'!A0".into(),
        icid: "a;@b,\"c\"\r\n-d".into(),
        ..record(0, "+15550100001")
    };
    let mut csv = Vec::new();
    export::write_csv(&mut csv, vec![record], true).unwrap();
    let row = csv::Reader::from_reader(&csv[..]).into_records().next().unwrap().unwrap();
    assert_eq!(
        [&row[2], &row[5], &row[10]],
        ["'+15550100001", "1970-01-01T00:00:00.000Z", "'=cmd|' /C calc'!A0"]
    );
    assert_eq!(&row[11], "a;'@b,\"c\"\u{fffd}\u{fffd}-d");
}

#[test]
fn a_postgresql_location_shows_all_but_its_password() {
    let location = Location::parse("postgres://user:secret@host:7/name", Path::new("")).unwrap();
    assert_eq!(format!("{location:?}"), "PostgreSQL at host:7/name as user");
}
