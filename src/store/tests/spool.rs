//! Tests of the spool's format and limits.

use super::fixture::{binding, fixture, recent_records};
use crate::bridge::Direction;
use crate::store::{Entry, Spool, open_for_export, spool};

#[tokio::test]
async fn a_damaged_spool_file_gives_up_what_it_can_and_is_kept() {
    let fixture = fixture().await;
    fixture.spool().append(&mut recent_records(3)).unwrap();
    let file = fixture.spool_files().remove(0);
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replacen("\"id\"", "\"??\"", 1)).unwrap();
    open_for_export(&fixture.settings).await.unwrap();
    assert_eq!(
        (fixture.records().await.len(), fixture.spool_files()),
        (2, vec![file.with_extension("damaged")])
    );
}

#[tokio::test]
async fn a_full_spool_drops_records_before_registrations() {
    let mut fixture = fixture().await;
    fixture.settings.spool_limit = 100_000;
    let spool = fixture.spool();
    assert!(spool.append(&mut recent_records(1000)).unwrap() > 500);
    assert_eq!(spool.append(&mut vec![Entry::Binding(binding(1, 1))]).unwrap(), 0);
    assert!(
        spool.append(&mut (0..100).map(|user| Entry::Binding(binding(user, 1))).collect::<Vec<_>>()).unwrap()
            > 50
    );
    assert!(spool.depth() <= 100_000);
}

#[tokio::test]
async fn a_version_1_spool_is_read() {
    let fixture = fixture().await;
    drop(fixture.spool());
    std::fs::write(
        fixture.settings.spool_folder().join("1.jsonl"),
        include_str!("../../../tests/data/spool-1.jsonl"),
    )
    .unwrap();
    let mut entries = Vec::new();
    spool::read_all(&fixture.settings.spool_folder(), |read| entries.extend(read)).unwrap();
    let [Entry::Binding(binding), Entry::Record(record)] = &entries[..] else { panic!("{entries:?}") };
    assert!(
        binding.is_capable()
            && binding.place.network_provided
            && binding.msisdn().unwrap().digits() == "15550100001"
    );
    assert_eq!((record.direction, &*record.outcome, record.steps), (Direction::Network, "completed", 1));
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
fn entries_kept_in_memory_and_those_read_back_each_come_once_and_in_order() {
    let folder = tempfile::tempdir().unwrap();
    let entries = recent_records(4);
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
