//! Each test runs on SQLite. With `USSID_TEST_POSTGRES` set to a server's URL, it runs there instead.

use std::path::Path;
use std::time::{Duration, Instant};

use super::*;
use crate::bridge::Direction;
use crate::ussi::registration::{Place, Registry};
use crate::util::clock::Clock;

const HOUR: i64 = 3_600_000_000;

struct Bench {
    settings: Settings,
    database: Database,
    _folder: TempDir,
}

async fn bench() -> Bench {
    let folder = tempfile::tempdir().unwrap();
    let mut settings = Settings::new(folder.path());
    if let Ok(url) = std::env::var("USSID_TEST_POSTGRES") {
        let (server, name) =
            (Location::parse(&url, Path::new("")).unwrap(), format!("test{}", rand::random::<u64>()));
        Database::new(&server, true).unwrap().execute(format!("CREATE DATABASE {name}")).await;
        let Location::Postgres(options) = server else { panic!("not a PostgreSQL URL") };
        settings.location = Location::Postgres(Box::new(options.database(&name)));
    }
    let database = Database::new(&settings.location, true).unwrap();
    database.migrate().await.unwrap();
    Bench { settings, database, _folder: folder }
}

impl Bench {
    async fn open(&self) -> Result<(Store, Vec<Binding>), Error> {
        let mut restored = Vec::new();
        let store = Store::open(&self.settings, &tokio::runtime::Handle::current(), |bindings| {
            restored.extend(bindings)
        })
        .await?;
        Ok((store, restored))
    }

    fn spool(&self) -> Spool {
        Spool::open(&self.settings.spool_folder(), self.settings.spool_limit).unwrap()
    }

    fn spool_files(&self) -> Vec<std::path::PathBuf> {
        std::fs::read_dir(self.settings.spool_folder()).unwrap().map(|file| file.unwrap().path()).collect()
    }

    async fn records(&self) -> Vec<Record> {
        self.database.records(&Filter::default(), 10_000).await.unwrap()
    }
}

fn record(started_at: i64, subscriber: &str) -> Record {
    Record {
        service_code: Some("*135#".into()),
        outcome: "completed".into(),
        call_id: "'); DROP TABLE records; --é".into(),
        ..Record::open(started_at, Direction::User, subscriber.into(), &mut rand::rng())
    }
}

fn recent_records(count: i64) -> Vec<Entry> {
    (0..count).map(|n| Entry::Record(record(Clock::now().micros() + n, "+15550100001"))).collect()
}

fn binding(user: u64, updated_at: i64) -> Binding {
    let identity = format!("sip:00101{user:010}@ims.mnc001.mcc001.3gppnetwork.org");
    Binding {
        names: format!(
            "sip:+1555{user:07}@ims.example.org tel:+1555{user:07} {identity} imsi:00101{user:010}"
        )
        .into(),
        identity: identity.into(),
        contact: format!("sip:{user:x}@[2001:db8::{:x}]:5060", user % 0xffff).into(),
        features: format!(
            "+sip.instance=\"<urn:gsma:imei:35000000-{user:06}-0>\";+g.3gpp.smsip;+g.3gpp.nw-init-ussi"
        )
        .into(),
        gruu: "".into(),
        absent_until: 0,
        place: Place {
            access: "3GPP-E-UTRAN".into(),
            network_provided: true,
            visited_network: "ims.example.org".into(),
        },
        scscf: "sip:scscf.ims.example.org:6060".into(),
        expires_at: Clock::now().micros() + HOUR,
        updated_at,
    }
}

#[tokio::test]
async fn records_come_back_whole_newest_first_filtered_and_paged() {
    let bench = bench().await;
    let other = Record {
        direction: Direction::Network,
        service_code: None,
        outcome: "busy".into(),
        ..record(HOUR + 1, "+2")
    };
    let all = [record(2 * HOUR, "+1"), other, record(HOUR, "+1")];
    bench.database.apply(&all.clone().map(Entry::Record)).await.unwrap();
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
    ] {
        let expected: Vec<Record> = expected.iter().map(|n| all[*n].clone()).collect();
        assert_eq!(bench.database.records(&filter, 10).await.unwrap(), expected, "{filter:?}");
    }
}

#[tokio::test]
async fn applying_again_or_out_of_order_changes_nothing() {
    let bench = bench().await;
    let (old, new) =
        (binding(1, 1), Binding { features: "+g.3gpp.ps-data-off=\"active\"".into(), ..binding(1, 2) });
    let odd = Entry::Record(Record { call_id: "a\0b".into(), ..record(Clock::now().micros(), "+1") });
    let entries =
        [recent_records(70), vec![odd, Entry::Binding(new.clone()), Entry::Binding(old.clone())]].concat();
    for entries in [&entries[..], &entries, &[Entry::Binding(old)]] {
        bench.database.apply(entries).await.unwrap();
    }
    assert_eq!((bench.records().await.len(), bench.open().await.unwrap().1), (71, vec![new]));
}

#[tokio::test]
async fn what_is_written_is_confirmed_and_outlives_the_store() {
    let bench = bench().await;
    let (mut store, _) = bench.open().await.unwrap();
    let (now, binding) = (Instant::now(), binding(1, 1));
    store.writer.add(now, Entry::Binding(binding.clone()));
    store.writer.confirm(now, 7);
    store.writer.flush(now);
    // PostgreSQL tells every server of a binding, and so its writer too.
    let mut news = store.writer.news().await;
    if matches!(&news, Some(News::Restored(echo)) if *echo == [binding.clone()]) {
        news = store.writer.news().await;
    }
    assert!(matches!(news, Some(News::Stored(7))));
    recent_records(3).into_iter().for_each(|entry| store.writer.add(now, entry));
    store.close().await;
    assert_eq!((bench.records().await.len(), bench.spool_files().len()), (3, 0));
    assert_eq!(bench.open().await.unwrap().1, [binding]);
}

#[tokio::test]
async fn a_dead_servers_spool_is_replayed_once_and_a_live_ones_is_left_alone() {
    let bench = bench().await;
    let (spool, entries, binding) = (bench.spool(), recent_records(9000), binding(1, 1));
    entries.chunks(3000).for_each(|batch| assert_eq!(spool.append(&mut batch.to_vec()).unwrap(), 0));
    spool.append(&mut vec![Entry::Binding(binding.clone())]).unwrap();
    assert_eq!(bench.spool().depth(), 0);
    // It dies after a commit that it had not yet noted, and in the middle of a line.
    bench.database.apply(&entries[..100]).await.unwrap();
    drop(spool);
    let last = bench.spool_files().into_iter().max().unwrap();
    std::fs::write(&last, [std::fs::read(&last).unwrap(), b"{\"record\":{\"id".to_vec()].concat()).unwrap();
    let (store, restored) = bench.open().await.unwrap();
    assert!(restored.contains(&binding));
    while !bench.spool_files().is_empty() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    store.close().await;
    assert_eq!(bench.records().await.len(), 9000);
}

#[tokio::test]
async fn a_damaged_spool_file_gives_up_what_it_can_and_is_kept() {
    let bench = bench().await;
    bench.spool().append(&mut recent_records(3)).unwrap();
    let file = bench.spool_files().remove(0);
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replacen("\"id\"", "\"??\"", 1)).unwrap();
    open_for_export(&bench.settings).await.unwrap();
    assert_eq!((bench.records().await.len(), bench.spool_files()), (2, vec![file.with_extension("damaged")]));
}

#[tokio::test]
async fn a_full_spool_drops_records_before_registrations() {
    let mut bench = bench().await;
    bench.settings.spool_limit = 100_000;
    let spool = bench.spool();
    assert!(spool.append(&mut recent_records(1000)).unwrap() > 500);
    assert_eq!(spool.append(&mut vec![Entry::Binding(binding(1, 1))]).unwrap(), 0);
    assert!(
        spool.append(&mut (0..100).map(|user| Entry::Binding(binding(user, 1))).collect::<Vec<_>>()).unwrap()
            > 50
    );
    assert!(spool.depth() <= 100_000);
}

#[tokio::test]
async fn a_newer_schema_or_spool_is_refused() {
    let bench = bench().await;
    drop(bench.spool());
    let file = bench.settings.spool_folder().join("1.jsonl");
    std::fs::write(&file, "{\"ussid_spool\":2}\n").unwrap();
    assert!(bench.open().await.err().unwrap().to_string().contains("written by a newer ussid"));
    std::fs::remove_file(file).unwrap();
    let newer = "INSERT INTO _sqlx_migrations SELECT 9999, description, installed_on, success, checksum, execution_time \
                 FROM _sqlx_migrations WHERE version = 1";
    bench.database.execute(newer.to_owned()).await;
    assert!(bench.open().await.err().unwrap().to_string().contains("made by a newer ussid"));
}

#[tokio::test]
async fn what_is_past_its_time_is_purged() {
    let (bench, now) = (bench().await, Clock::now().micros());
    let kept = record(now - HOUR, "+1");
    let gone = Binding { expires_at: now - 25 * HOUR, ..binding(2, 1) };
    let entries = [
        Entry::Record(kept.clone()),
        Entry::Record(record(now - 91 * 24 * HOUR, "+1")),
        Entry::Binding(gone),
        Entry::Binding(binding(1, 1)),
    ];
    bench.database.apply(&entries).await.unwrap();
    let _store = bench.open().await.unwrap();
    while bench.records().await.len() > 1 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    bench.database.purge(None, now - 24 * HOUR).await.unwrap();
    let mut left = 0;
    let count = |bindings: Vec<Binding>| {
        left += bindings.len();
        async {}
    };
    bench.database.load_bindings(0, count).await.unwrap();
    assert_eq!((bench.records().await, left), (vec![kept], 1));
}

#[tokio::test]
async fn a_version_1_spool_is_read() {
    let bench = bench().await;
    drop(bench.spool());
    std::fs::write(
        bench.settings.spool_folder().join("1.jsonl"),
        include_str!("../../tests/data/spool-1.jsonl"),
    )
    .unwrap();
    let mut entries = Vec::new();
    spool::read_all(&bench.settings.spool_folder(), |read| entries.extend(read)).unwrap();
    let [Entry::Binding(binding), Entry::Record(record)] = &entries[..] else { panic!("{entries:?}") };
    assert!(
        binding.is_capable()
            && binding.place.network_provided
            && binding.msisdn().unwrap().digits() == "15550100001"
    );
    assert_eq!((record.direction, &*record.outcome, record.steps), (Direction::Network, "completed", 1));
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

/// The method behind docs/performance.md.
#[tokio::test]
#[ignore = "a benchmark"]
async fn benchmark_a_million_registrations() {
    const COUNT: u64 = 1_000_000;
    let bench = bench().await;
    for first in (0..COUNT).step_by(10_000) {
        bench
            .database
            .apply(&(first..first + 10_000).map(|user| Entry::Binding(binding(user, 1))).collect::<Vec<_>>())
            .await
            .unwrap();
    }
    let (io, started, mut registry) =
        (crate::util::worker::Worker::start("io").unwrap(), Instant::now(), Registry::new(usize::MAX));
    let restore =
        |bindings: Vec<Binding>| bindings.into_iter().for_each(|binding| _ = registry.put(0, binding));
    let _store = Store::open(&bench.settings, &io.runtime, restore).await.unwrap();
    println!("start-up with {} contacts: {:.2?}", registry.len(), started.elapsed());
    let (policy, now) =
        (crate::config::Config::parse(Path::new(""), "").unwrap().policy, Clock::now().micros());
    let lookup = |_| {
        let subscriber = crate::ussi::identity::parse(
            &format!("+1555{:07}", rand::random_range(0..COUNT)),
            crate::ussd::Numbering::NONE,
        )
        .unwrap();
        let started = Instant::now();
        policy.reach(&registry, now, &subscriber).unwrap();
        started.elapsed()
    };
    let mut times: Vec<Duration> = (0..100_000).map(lookup).collect();
    times.sort();
    println!(
        "lookup: median {:.1?}, 99.9th percentile {:.1?}, slowest {:.1?}",
        times[50_000], times[99_900], times[99_999]
    );
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    println!("{}", status.lines().find(|line| line.starts_with("VmRSS")).unwrap_or_default());
}

#[tokio::test]
async fn a_spool_that_cannot_be_written_for_a_while_loses_nothing() {
    let bench = bench().await;
    let (mut store, _) = bench.open().await.unwrap();
    std::fs::remove_dir(bench.settings.spool_folder()).unwrap();
    recent_records(3).into_iter().for_each(|entry| store.writer.add(Instant::now(), entry));
    store.writer.flush(Instant::now() + Duration::from_secs(1));
    tokio::time::sleep(Duration::from_millis(300)).await;
    std::fs::create_dir(bench.settings.spool_folder()).unwrap();
    store.close().await;
    assert_eq!(bench.records().await.len(), 3);
}

#[tokio::test]
async fn entries_past_those_that_may_wait_for_the_spool_are_counted_as_lost() {
    let bench = bench().await;
    let ((mut store, _), entry) = (bench.open().await.unwrap(), Entry::Binding(binding(1, 1)));
    let spool = store.spool.clone();
    crate::util::bound::within_mib(6, || {
        (0..30_000).for_each(|_| store.writer.add(Instant::now(), entry.clone()))
    });
    store.close().await;
    assert_eq!(spool.lost(), 25_000);
}

#[tokio::test]
async fn records_that_come_fast_all_reach_the_database_while_it_runs() {
    let bench = bench().await;
    let (mut store, _) = bench.open().await.unwrap();
    for count in [1000, 777, 1] {
        recent_records(count).into_iter().for_each(|entry| store.writer.add(Instant::now(), entry));
        store.writer.flush(Instant::now() + Duration::from_secs(1));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let all_there = async {
        while bench.records().await.len() < 1778 {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(20), all_there).await.unwrap();
}

#[test]
fn a_line_longer_than_512_kib_counts_as_damage() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("1.jsonl"), vec![b'x'; 8 << 20]).unwrap();
    crate::util::bound::within_mib(1, || {
        assert!(Spool::open(folder.path(), 1 << 30).unwrap().peek().unwrap().unwrap().is_damaged)
    });
}

#[test]
fn a_postgresql_location_shows_all_but_its_password() {
    let location = Location::parse("postgres://user:secret@host:7/name", Path::new("")).unwrap();
    assert_eq!(format!("{location:?}"), "PostgreSQL at host:7/name as user");
}

#[test]
fn entries_kept_in_memory_and_those_read_back_each_come_once_and_in_order() {
    let (folder, entries) = (tempfile::tempdir().unwrap(), recent_records(4));
    let spool = Spool::open(folder.path(), 1 << 20).unwrap();
    let append = |n: usize| spool.append(&mut vec![entries[n].clone()]).unwrap();
    append(0);
    let unapplied = spool.peek().unwrap().unwrap();
    append(1);
    let again = spool.peek().unwrap().unwrap();
    append(2);
    spool.advance(&again);
    append(3);
    let last = spool.peek().unwrap().unwrap();
    spool.advance(&last);
    assert_eq!(
        [unapplied.entries, again.entries, last.entries],
        [&entries[..1], &entries[..2], &entries[2..]]
    );
    assert!(spool.peek().unwrap().is_none());
}

#[test]
fn a_large_append_is_applied_in_pieces() {
    let folder = tempfile::tempdir().unwrap();
    let spool = Spool::open(folder.path(), 1 << 30).unwrap();
    spool.append(&mut recent_records(10_000)).unwrap();
    assert!(spool.peek().unwrap().unwrap().entries.len() < 2500);
}
